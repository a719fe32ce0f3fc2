"""Files on a disk or at a URL: checked Zarr groups, safe outputs, and scratch space."""

from bigrank.io.contents import remove_group
from bigrank.io.group import kind_of, read_attrs, read_group, write_group
from bigrank.io.output import Output, output_file, output_files
from bigrank.io.overlap import require_apart
from bigrank.io.scratch import scratch_folder
from bigrank.io.temporary import scratch_path

__all__ = [
    "Output",
    "kind_of",
    "output_file",
    "output_files",
    "read_attrs",
    "read_group",
    "remove_group",
    "require_apart",
    "scratch_folder",
    "scratch_path",
    "write_group",
]
