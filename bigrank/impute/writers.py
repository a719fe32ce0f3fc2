"""Writes a filled table in the format that the output's name asks for, a run of rows at a time."""

import datetime
import decimal
import gzip
import math
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain
from typing import IO, Any

import numpy as np
import pyarrow as pa

from bigrank.budget import format_bytes, memory_budget
from bigrank.errors import InputError, require, warn
from bigrank.impute.filling.layers import FILLS, Layer
from bigrank.impute.labelled import LabelledTable
from bigrank.impute.outputs import Outputs
from bigrank.impute.table import ArrayTable, Table, nullable
from bigrank.ingest.arrow import concatenated, from_text, is_text, plain
from bigrank.ingest.formulas import guard
from bigrank.io import Output, output_files
from bigrank.io.places import place
from bigrank.store.spelling import is_binary

_FORMATS = {"tab": "tsv", "pq": "parquet"} | dict.fromkeys(
    ("", "txt", "dat", "data", "psv"), "text"
)
_FORMATS |= {name: name for name in ("csv", "tsv", "parquet", "xlsx", "npy", "zarr")}
_WORKSHEET = (1_048_576, 16_384)
# Arrow's tables and writers keep kilobytes for each column.
_WIDE = 5000

Writer = Callable[[Table, Layer], None]


def claim(outputs: Outputs, force: bool, stack: ExitStack) -> dict[int, Writer]:
    """Refuse outputs that cannot be written, or give their writers. `stack` publishes them."""
    paths = {kind: path for kind, path in outputs.items() if path is not None}
    # A draw has the format of the fills, even if their name has no ending.
    formats = {kind: _format(paths[min(kind, FILLS)]) for kind in paths}
    writers: dict[int, Writer] = {}
    for kind in [kind for kind in paths if formats[kind] == "zarr"]:
        writers[kind] = partial(
            _zarr, stack.enter_context(Output(paths[kind], force, "table")).staging
        )
    # Claimed last, so that a file that fails as it is closed keeps the folders unpublished too.
    named = {kind: path for kind, path in paths.items() if kind not in writers and path != "-"}
    opened = stack.enter_context(output_files([*named.values()], force)) if named else []
    files = dict(zip(named, opened, strict=True))
    for kind in paths.keys() - writers.keys():
        write = _compressed if paths[kind].lower().endswith(".gz") else _write
        writers[kind] = partial(write, files.get(kind) or sys.stdout.buffer, formats[kind])
    return writers


def _format(path: str) -> str:
    name = os.path.basename(path.rstrip("/")).lower()
    format = _FORMATS.get(os.path.splitext(name.removesuffix(".gz"))[1][1:])
    if format is None or (name.endswith(".gz") and format not in ("csv", "tsv", "text")):
        raise InputError(
            f"cannot write {path}: name a .csv, .tsv, .txt (each may end in .gz), .parquet, "
            ".xlsx or .npy file, or a .zarr folder"
            + "; NetCDF is for a source with named dimensions"
            * name.endswith(".nc")
        )
    if format == "xlsx":
        require("openpyxl", "excel", f"writing {path}")
    return format


def _compressed(file: IO[bytes], format: str, table: Table, layer: Layer) -> None:
    packed: Any = gzip.GzipFile("", "wb", 4, file, mtime=0)
    with packed:
        _write(packed, format, table, layer)


def _write(file: IO[bytes], format: str, table: Table, layer: Layer) -> None:
    if table.rewrite(format, layer, file):
        return
    if format == "npy":
        _npy(file, table, layer)
        return
    delimiter = "\t" if format == "tsv" else ","
    is_wide = table.store.shape[1] > _WIDE and format not in ("parquet", "xlsx")
    if is_wide and isinstance(table, ArrayTable):
        file.writelines(_long_lines(table, layer, delimiter.encode()))
        return
    parts: Iterator[pa.Table] = map(table.arrow, table.parts(layer))
    first = next(parts)
    parts = chain([first], parts)
    if format == "parquet":
        import pyarrow.parquet as pq

        with pq.ParquetWriter(file, first.schema) as writer:
            for part in parts:
                writer.write_table(part)
    elif format == "xlsx":
        _workbook(file, parts, first.column_names, table.store.shape[0])
    else:
        _delimited(file, parts, first.column_names, delimiter)


def _long_lines(table: ArrayTable, layer: Layer, delimiter: bytes) -> Iterator[bytes]:
    """The text of `_delimited`, with each row written as one Arrow column."""
    for number, part in enumerate(table.parts(layer)):
        if not number:
            names = guard(from_text(table.names(part))).to_pylist()
            quoted = (b'"%s"' % name.encode().replace(b'"', b'""') for name in names)
            yield delimiter.join(quoted) + b"\n"
        for row, values in enumerate(part.values.astype(table.dtype)):
            name = [_lines_of(guard(plain(ids[row : row + 1]))) for ids in part.cells]
            numbers = _lines_of(nullable(values)).replace(b"\n", delimiter)
            yield delimiter.join([*name, numbers]) + b"\n"


def _lines_of(cells: pa.Array) -> bytes:
    import pyarrow.csv

    sink, options = pa.BufferOutputStream(), pyarrow.csv.WriteOptions(include_header=False)
    pyarrow.csv.write_csv(pa.Table.from_arrays([cells], [""]), sink, options)
    return sink.getvalue().to_pybytes()[:-1]


def _delimited(
    file: IO[bytes], parts: Iterator[pa.Table], names: list[str], delimiter: str
) -> None:
    import pyarrow.csv

    names = guard(from_text(names)).to_pylist()
    for number, part in enumerate(parts):
        options = pyarrow.csv.WriteOptions(include_header=not number, delimiter=delimiter)
        sink = pa.BufferOutputStream()
        try:
            columns = [guard(plain(concatenated(column))) for column in part.columns]
            pyarrow.csv.write_csv(pa.Table.from_arrays(columns, names), sink, options)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise InputError(
                f"this table cannot be written as text ({error}); use .parquet"
            ) from None
        file.write(sink.getvalue().to_pybytes())


def _workbook(file: IO[bytes], parts: Iterator[pa.Table], names: list[str], height: int) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    if height >= _WORKSHEET[0] or len(names) > _WORKSHEET[1]:
        raise InputError("the table is too large for a worksheet; write .csv, .parquet or .zarr")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        if value is None or value == "" or _fits_a_cell(value):
            return None if value == "" else value
        # A workbook's own escape for the control characters that XML lacks.
        text = re.sub(r"[\0-\b\v\f\x0e-\x1f]", lambda m: f"_x{ord(m[0]):04X}_", str(value))
        typed = WriteOnlyCell(sheet, text)
        typed.data_type = "s"  # Or openpyxl would make a formula of "=1+1".
        return typed

    sheet.append(list(map(cell, names)))
    for part in parts:
        for row in zip(*map(_as_cells, part.columns), strict=True):
            sheet.append(list(map(cell, row)))
    book.save(file)


def _as_cells(column: pa.ChunkedArray) -> list[Any]:
    spelled = is_binary(column.type) or isinstance(column.type, pa.BaseExtensionType)
    return (plain(concatenated(column)) if spelled else column).to_pylist()


def _fits_a_cell(value: Any) -> bool:
    if isinstance(value, datetime.date | datetime.time):
        return getattr(value, "tzinfo", None) is None
    if isinstance(value, int):
        return abs(value) < 10**15
    return isinstance(value, float | decimal.Decimal) and not math.isinf(value)


def _npy(file: IO[bytes], table: Table, layer: Layer) -> None:
    _tell_left_out(table.kept)
    header = {"descr": table.dtype.str, "fortran_order": False, "shape": table.store.shape}
    np.lib.format.write_array_header_1_0(file, header)
    for part in table.parts(layer):
        file.write(part.values.astype(table.dtype).tobytes())


def _tell_left_out(kept: tuple[str, ...]) -> None:
    if kept:
        warn(f"this format holds only numbers, so it lacks the columns {', '.join(kept[:20])}")


def _zarr(path: str, table: Table, layer: Layer) -> None:
    """An array, or a group of it and the names or coordinates of its rows and columns."""
    parts = table.parts(layer)
    first = next(parts)
    m, n = table.store.shape
    # Runs of a store are of one height, but the first run of a file may be any length.
    chunks = max(len(first.values), min(m, 2**16 // n)), min(n, 2**20)
    if isinstance(table, LabelledTable):
        (root, values), names = table.create_zarr(path, chunks), None
    else:
        root, values, names = _create_zarr(path, table, table.row_ids(first), chunks)
    top = 0
    for part in chain([first], parts):
        values[top : top + len(part.values)] = part.values.astype(table.dtype)
        if names is not None:
            names[top : top + len(part.values)] = _as_array(table.row_ids(part))
        top += len(part.values)
    # Last, since this is what marks the folder as complete and as bigrank's to replace.
    root.attrs["bigrank"] = {"kind": "table", "version": 1}


def _create_zarr(
    path: str, table: Table, rows: pa.Array | None, chunks: tuple[int, int]
) -> tuple[Any, Any, Any]:
    """The root, and the empty arrays for the values and, if the rows have names, `row_ids`."""
    import zarr

    (m, n), cols = table.store.shape, table.col_ids()
    _tell_left_out(table.kept if len(table.kept) > (rows is not None) else ())
    group = None if cols is None and rows is None else zarr.create_group(path)
    create: Any = partial(zarr.create_array, path) if group is None else group.create_array
    values = create(
        name=None if group is None else "values",
        shape=(m, n),
        chunks=chunks,
        dtype=table.dtype,
        fill_value=np.nan,
        dimension_names=("row", "col"),
    )

    def labels(name: str, ids: pa.Array, length: int, chunk: int) -> Any:
        kind = "int64" if ids.type == pa.int64() else str
        axes = [name.removesuffix("_ids")]
        return create(name=name, shape=(length,), chunks=(chunk,), dtype=kind, dimension_names=axes)

    if cols is not None:
        labels("col_ids", cols, n, n)[:] = _as_array(cols)
    names = None if rows is None else labels("row_ids", rows, m, chunks[0])
    return values if group is None else group, values, names


def _as_array(ids: Any) -> np.ndarray:
    if ids.type == pa.int64():
        return np.array(ids.fill_null(0).to_pylist())
    return np.array(plain(ids if is_text(ids.type) else ids.cast(pa.string())).to_pylist(), object)


def require_room(outputs: Outputs, table: Table) -> None:
    """Fills hardly compress, and a sparse matrix can be far larger than its user thinks."""
    size = len(outputs) * math.prod(table.store.shape) * table.dtype.itemsize
    path, what = outputs.get(FILLS), f"{len(outputs)} matrices take"
    if path is None:
        room = 2 * memory_budget(None)
    elif path == "-" or "://" in path or path.startswith("/dev/"):
        return
    else:
        room = 2 * shutil.disk_usage(os.path.dirname(place(path).path)).free
    if size > room:
        raise InputError(
            f"the {what if len(outputs) > 1 else 'filled matrix takes'} about "
            f"{format_bytes(size)}, which there is no room for"
            + (" in memory; give an `output`, or" if path is None else ";")
            + " use `fit` and `predict` the cells that you need"
        )
