"""The Zarr layout of observed entries, and the sort that writes it."""

from bigrank.store.ids import Ids
from bigrank.store.reader import Block, Store
from bigrank.store.shards import COLS, ROWS
from bigrank.store.writer import StoreWriter

__all__ = ["COLS", "ROWS", "Block", "Ids", "Store", "StoreWriter"]
