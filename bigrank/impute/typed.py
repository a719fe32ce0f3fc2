"""Tables whose columns have types: Parquet, Arrow, pandas and Polars."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.impute.columns import Columned, Keep
from bigrank.impute.filling.entries import Memory
from bigrank.impute.filling.layers import STD, Layer
from bigrank.impute.table import Part, nullable
from bigrank.impute.times import Ordered
from bigrank.ingest.arrow import concatenated, from_numpy
from bigrank.ingest.frames import as_column, typed_sheet
from bigrank.ingest.job import Job
from bigrank.ingest.sheets import SAMPLE_ROWS, Sheet
from bigrank.store import COLS

# Opens the table, and gives a function from a number of rows to its batches of about that size.
Opener = Callable[[], AbstractContextManager[Callable[[int], Any]]]


class Typed(Columned):
    """Every column keeps its type, unless that cannot hold what the layer puts there."""

    typed = True

    def __init__(self, name: str, schema: pa.Schema, opener: Opener, job: Job) -> None:
        super().__init__(job)
        self._name, self.schema, self._opener = name, schema, opener
        self._index = (schema.pandas_metadata or {}).get("index_columns", [])
        if self._index:
            self.index = [c for c, name in enumerate(schema.names) if name in self._index]

    @contextmanager
    def sheet(self) -> Iterator[Sheet]:
        with self._opener() as batches:

            def runs(wanted: Sequence[int], size: int) -> Iterator[list[Any]]:
                return ([concatenated(batch.column(c)) for c in wanted] for batch in batches(size))

            head = next(runs(range(len(self.schema)), SAMPLE_ROWS), [])
            yield typed_sheet(self._name, "Arrow", self.schema.names, head, runs)

    def holds_numbers(self, sheet: Sheet, column: int) -> bool:
        field, kinds = self.schema[column], pa.types
        tests = (kinds.is_integer, kinds.is_floating, kinds.is_decimal)
        return field.name not in self._index and any(test(field.type) for test in tests)

    def parts(self, layer: Layer) -> Iterator[Part]:
        columns, kinds = np.array(self.columns), pa.types
        if layer.kind == STD:
            self.changed = self.columns
            floats = {c for c in self.columns if self.schema[c].type != pa.float32()}
        else:
            counts = self.store.counts(COLS)
            gapped = (counts < self.records) & ((counts > 0) | self.fills_empty_columns)
            self.changed = columns[gapped].tolist()
            # Beyond 2^53 a float would change observed integers, so their fills are rounded.
            fractional = columns[gapped & ~layer.whole & self.is_exact].tolist()
            floats = {c for c in fractional if kinds.is_integer(self.schema[c].type)}
        self._written = _as_floats(self.schema, floats) if floats else self.schema
        return super().parts(layer)

    def column(self, part: Part, j: int) -> Any:
        import pyarrow.compute as pc

        kind, cells = self._written[self.columns[j]].type, part.cells[self.columns[j]]
        if self.layer.kind == STD:
            return nullable(part.values[:, j]).cast(kind, safe=False)
        if not part.filled[:, j].any():
            return cells.cast(kind)
        values = np.where(part.filled[:, j], part.values[:, j], 0.0)
        fills = nullable(_within(values.round(), kind) if pa.types.is_integer(kind) else values)
        try:
            fills = fills.cast(kind, safe=pa.types.is_decimal(kind))
        except pa.ArrowInvalid as error:
            raise InputError(
                f"a fill does not fit {self.head.label(self.columns[j])}: {error}"
            ) from None
        return pc.if_else(from_numpy(part.filled[:, j]), fills, cells.cast(kind))

    def arrow(self, part: Part) -> pa.Table:
        return pa.Table.from_arrays(super().arrow(part).columns, schema=self._written)


def _within(values: np.ndarray, integers: pa.DataType) -> np.ndarray:
    """A cast would wrap around. The greatest 64-bit integers are no doubles."""
    limits = np.iinfo(str(integers))
    return values.clip(limits.min, np.floor(np.nextafter(limits.max + 1.0, 0)))


def _as_floats(schema: pa.Schema, columns: set[int]) -> pa.Schema:
    """pandas keeps its own note of each type, and would cast the floats back."""
    fields = [f.with_type(pa.float64()) if c in columns else f for c, f in enumerate(schema)]
    schema, names = pa.schema(fields, schema.metadata), {fields[c].name for c in columns}
    if not (notes := schema.pandas_metadata):
        return schema
    for note in notes.get("columns", []):
        if note.get("field_name") in names:
            note.update(pandas_type="float64", numpy_type="float64")
    return schema.with_metadata({**schema.metadata, b"pandas": json.dumps(notes)})


class Frame(Typed):
    """An Arrow table or a Polars frame."""

    def __init__(self, source: Any, job: Job, table: pa.Table | None = None) -> None:
        if table is None:
            table = source.to_arrow() if hasattr(source, "to_arrow") else pa.table(source)

        @contextmanager
        def opener() -> Iterator[Callable[[int], Any]]:
            yield lambda size: (table.slice(at, size) for at in range(0, len(table), size))

        super().__init__("the data frame", table.schema, opener, job)
        self.source = source

    def result(self, layer: Layer) -> Any:
        table = super().result(layer)
        return type(self.source)(table) if hasattr(self.source, "to_arrow") else table


class PandasFrame(Frame):
    """Only columns with fills are replaced, so all others keep types that Arrow lacks."""

    def __init__(self, frame: Any, job: Job) -> None:
        index = frame.index
        plain = type(index).__name__ == "RangeIndex" and index.name is None
        levels = [] if plain else [index.get_level_values(n) for n in range(index.nlevels)]
        columns = [*(column for _, column in frame.items()), *levels]
        if any(column.dtype.kind == "c" for column in columns):
            raise InputError("a table of complex numbers cannot be filled; use `fit`")
        labels = [*map(str, frame.columns), *(str(level.name or "index") for level in levels)]
        super().__init__(frame, job, pa.Table.from_arrays(list(map(as_column, columns)), labels))
        self.index = list(range(frame.shape[1], len(columns)))

    def holds_numbers(self, sheet: Sheet, column: int) -> bool:
        return column < self.source.shape[1] and super().holds_numbers(sheet, column)

    def name_column(self, sheet: Sheet) -> int | None:
        width = self.source.shape[1]
        return width if sheet.width > width else super().name_column(sheet)

    def load(self, keep: Keep, ordered: Ordered, path: str, memory: Memory) -> None:
        super().load(keep, ordered, path, memory)
        width = self.source.shape[1]
        self.kept = self.kept[: width - len(self.columns)]

    def arrow(self, part: Part) -> pa.Table:
        """The index comes first, as in a file that pandas writes."""
        table, width = super().arrow(part), self.source.shape[1]
        return table.select([*range(width, table.num_columns), *range(width)])

    def result(self, layer: Layer) -> Any:
        table, frame = Typed.result(self, layer), self.source.copy()
        levels = table.num_columns - frame.shape[1]
        for column in self.changed:
            old, new = frame.dtypes.iloc[column], table.column(levels + column)
            series = new.to_pandas().set_axis(frame.index)
            if pa.types.is_floating(new.type) and old.kind in "iu":
                old = "float64" if isinstance(old, np.dtype) else "Float64"
            elif layer.kind == STD and (old.kind != "f" or old == np.float16):
                old = "float64"
            frame.isetitem(column, series.astype(old))
        return frame
