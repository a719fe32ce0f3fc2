"""The Zarr layout of observations, and the safe writing of every output."""

from bigrank.store.group import kind_of, read_attrs, read_group, remove_group, write_group
from bigrank.store.ids import Ids
from bigrank.store.output import Output, output_file
from bigrank.store.reader import COLS, ROWS, Block, Store
from bigrank.store.scratch import scratch_folder
from bigrank.store.temporary import scratch_path
from bigrank.store.writer import StoreWriter

__all__ = [
    "COLS",
    "ROWS",
    "Block",
    "Ids",
    "Output",
    "Store",
    "StoreWriter",
    "kind_of",
    "output_file",
    "read_attrs",
    "read_group",
    "remove_group",
    "scratch_folder",
    "scratch_path",
    "write_group",
]
