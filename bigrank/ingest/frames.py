"""Sheets from typed columns: data frames, Arrow tables and plain arrays."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.ingest import names
from bigrank.ingest.arrow import concatenated, from_numpy, is_text, plain
from bigrank.ingest.batches import BATCH, Cursor
from bigrank.ingest.job import Job
from bigrank.ingest.sheets import SAMPLE_ROWS, Chunk, Part, Sheet, sample_size
from bigrank.store.spelling import each, is_binary, spelled, spelling

RUN_TEXT = 2**24
# Yields consecutive runs of the given columns, each run with about the given number of rows.
Runs = Callable[[Sequence[int], int], Iterable[list[Any]]]


def typed_sheet(
    name: str, format: str, header: list[str] | None, head: list[Any], runs: Runs
) -> Sheet:
    """A sheet whose columns start with `head`."""
    size = sample_size(len(head))
    sample = [list(record) for record in zip(*(_texts(c[:size]) for c in head), strict=True)]
    chunks = partial(typed_chunks, name, runs, Cursor())
    return Sheet(name, format, len(head), header, sample, chunks)


def typed_chunks(name: str, runs: Runs, cursor: Cursor, columns: Sequence[int]) -> Iterator[Chunk]:
    """The given columns, with their records numbered from the cursor's line."""
    size = max(64, 4 * BATCH // max(len(columns), 4))
    for run in chain.from_iterable(map(_halved, runs(columns, size))):
        if len(run[0]):
            yield Chunk(run, lambda i, first=cursor.line: f"{name}, record {first + i}")  # type: ignore[misc]
        cursor.line += len(run[0])


def _halved(run: list[Any]) -> Iterator[list[Any]]:
    """A run in parts whose text takes little memory, even once it is decoded."""
    half = len(run[0]) // 2
    if not half or sum(map(_text_bytes, run)) < RUN_TEXT:
        yield run
        return
    yield from _halved([column[:half] for column in run])
    yield from _halved([column[half:] for column in run])


def _text_bytes(column: Any) -> int:
    """About how much text a column has once it is decoded."""
    if isinstance(column, pa.DictionaryArray) and len(labels := column.dictionary):
        if labels.type not in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
            return len(column) * (_text_bytes(labels) // len(labels))
        import pyarrow.compute as pc

        return pc.sum(pc.binary_length(labels).take(column.indices)).as_py() or 0
    if isinstance(column, pa.StringViewArray):
        # Its `nbytes` is that of all the text that it was sliced from. A view starts with its size.
        views = np.frombuffer(column.buffers()[1] or b"", np.int32)
        return int(views[4 * column.offset :: 4][: len(column)].sum(dtype=np.int64))
    is_long = isinstance(column, pa.Array) and (is_text(column.type) or is_binary(column.type))
    return column.nbytes if is_long and column.type != pa.binary_view() else 0


def _texts(column: Any) -> list[str]:
    if isinstance(column, np.ndarray):
        return [str(abs(value)) for value in column]
    try:
        text = plain(column)
        text = text.cast(pa.uint8()) if text.type == pa.bool_() else text
        respelled = pa.types.is_decimal(text.type) or pa.types.is_duration(text.type)
        return plain(spelled(text) if respelled else text.cast(pa.string())).to_pylist()
    except pa.ArrowException:
        return [str(column.type)] * len(column)


def as_column(values: Any) -> Any:
    """A list, Series or one-dimensional array as Arrow; complex numbers stay in NumPy."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return concatenated(values)
    if hasattr(values, "compute"):
        values = values.compute()
    if hasattr(values, "to_arrow"):
        return concatenated(values.to_arrow())
    if hasattr(values, "sparse"):
        values = values.sparse.to_dense()
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind == "c":
        return np.ma.filled(values, np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    if type(values) is np.ndarray and kind in "biuf":
        return from_numpy(values.astype(np.float64) if values.itemsize > 8 else values)
    try:
        return concatenated(pa.array(values, from_pandas=True))
    except (pa.ArrowException, OverflowError, TypeError):
        if any(isinstance(value, complex) for value in values):
            return np.asarray(values, np.complex128)
        return each(values, _mixed_text)


def _mixed_text(value: Any) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    return str(value) if isinstance(value, bool) else spelling(value) or ""


def label_text(label: Any) -> str:
    """The label of a frame's column, spelled so that the label itself finds it again."""
    return (spelling(label) or "") if isinstance(label, bytes | Decimal) else str(label)


def _rows(column: Any, start: int, stop: int) -> Any:
    return as_column(getattr(column, "iloc", column)[start:stop])


def columns_sheet(name: str, format: str, header: list[str] | None, columns: list[Any]) -> Sheet:
    """Columns that can be sliced: arrays, lists, Series, and Zarr or Dask arrays."""
    shapes: list[Any] = [
        getattr(c, "shape", None) or (len(c),) if _is_column(c) else () for c in columns
    ]
    if len(set(shapes)) != 1 or len(shapes[0]) != 1:
        raise InputError(
            f"{name} must have one-dimensional columns of one length, not {shapes[:9]}"
        )

    def runs(wanted: Sequence[int], size: int) -> Iterator[list[Any]]:
        for start in range(0, shapes[0][0], size):
            yield [_rows(columns[c], start, start + size) for c in wanted]

    head = [_rows(column, 0, sample_size(len(columns))) for column in columns]
    return typed_sheet(name, format, header, head, runs)


def _is_column(value: Any) -> bool:
    if hasattr(value, "shape"):
        return len(value.shape) > 0
    return hasattr(value, "__len__") and not isinstance(value, str | bytes | Mapping | set)


def _pandas_columns(frame: Any, with_index: bool) -> tuple[list[str], list[Any]]:
    given = frame.columns
    # `pivot_table` puts the name of the values above every column.
    while given.nlevels > 1 and given.get_level_values(0).nunique() == 1:
        given = given.droplevel(0)
    header = [label_text(name).strip() for name in given]
    columns = [column for _, column in frame.items()]
    if not with_index:
        return header, columns
    levels = [frame.index.get_level_values(n) for n in range(frame.index.nlevels)]
    labels = ["" if level.name is None else str(level.name) for level in levels]
    return labels + header, levels + columns


def pandas_sheet(frame: Any, name: str, table: bool = False) -> Sheet:
    """A pandas frame. An index that says something is a column."""
    return _frame_sheet(_starter()(frame), [frame], name, table)[0]


def dask_sheet(frame: Any, name: str, table: bool) -> Sheet:
    """A Dask frame, each of whose partitions is a part. Only a sample leaves the first."""
    from dask import delayed

    partitions = frame.to_delayed()
    for partition in partitions:
        if len((start := delayed(_starter())(partition).compute())[0]):
            break
    sheet, with_index = _frame_sheet(start, (part.compute() for part in partitions), name, table)
    read = partial(_read_partition, name, with_index)
    sheet.parts = lambda _: [Part(read, partition) for partition in partitions]
    return sheet


def _starter() -> Callable[[Any], tuple[Any, bool]]:
    # Nested, so that it travels by value: the scheduler may have no bigrank.
    def start(frame: Any) -> tuple[Any, bool]:
        """A frame's first rows, and whether its index ascends to the last of its positions."""
        ascends = frame.index.is_monotonic_increasing
        return frame.iloc[:SAMPLE_ROWS], ascends and frame.index[-1:].tolist() == [len(frame) - 1]

    return start


def _frame_sheet(
    start: tuple[Any, bool], frames: Iterable[Any], name: str, table: bool
) -> tuple[Sheet, bool]:
    """The sheet, and whether it has the index among its columns."""
    first, ascends = start
    index = first.index
    labelled = any(level is not None for level in index.names) or index.dtype.kind not in "iu"
    counts = not labelled and (not len(index) or (ascends and index[0] == 0))
    with_index = labelled or (not counts and (table or _has_gaps(first)))
    header, columns = _pandas_columns(first, with_index)
    numbered = not with_index and header == [str(c) for c in range(len(header))]
    head = [_rows(column, 0, sample_size(len(columns))) for column in columns]
    runs = partial(_frame_runs, frames, with_index)
    return typed_sheet(name, "data frame", None if numbered else header, head, runs), with_index


def _frame_runs(
    frames: Iterable[Any], with_index: bool, wanted: Sequence[int], size: int
) -> Iterator[list[Any]]:
    for frame in frames:
        columns = _pandas_columns(frame, with_index)[1]
        for start in range(0, len(frame), size):
            yield [_rows(columns[c], start, start + size) for c in wanted]


def _read_partition(
    name: str, with_index: bool, frame: Any, job: Job, cursor: Cursor, columns: Sequence[int]
) -> Iterator[Chunk]:
    return typed_chunks(name, partial(_frame_runs, [frame], with_index), cursor, columns)


def _has_gaps(frame: Any) -> bool:
    """Whether a frame is a table by its look, so that an unnamed integer index names its rows."""
    if frame.shape[1] > 6:
        return True
    leading = frame.iloc[:200, :2].select_dtypes("floating")
    return bool((leading % 1 != 0).any(axis=None))


def batches_sheet(batches: Iterator[Any], name: str, format: str) -> Sheet:
    """A stream of Arrow record batches or tables."""
    first = next((batch for batch in batches if batch.num_rows), None)
    if first is None:
        return typed_sheet(name, format, None, [], lambda *_: ())
    order = index_first(first.schema)

    def runs(wanted: Sequence[int], size: int) -> Iterator[list[Any]]:
        for batch in chain([first], batches):
            for start in range(0, batch.num_rows, size):
                yield [concatenated(batch.column(order[c])[start : start + size]) for c in wanted]

    head = [concatenated(first.column(c)[: sample_size(len(order))]) for c in order]
    return typed_sheet(name, format, header_of(first.schema, order), head, runs)


def index_first(schema: pa.Schema) -> list[int]:
    """pandas stores its index as the last columns."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    labels = schema.names
    return sorted(range(len(labels)), key=lambda c: labels[c] not in index)


def header_of(schema: pa.Schema, order: list[int]) -> list[str]:
    labels = schema.names
    return ["" if names.is_index(labels[c]) else labels[c].strip() for c in order]
