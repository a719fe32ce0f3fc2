"""A matrix with coordinates, on its way to a format for tables. `cubes/` has the others."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.impute.filling.entries import Memory
from bigrank.impute.table import ArrayTable, Part
from bigrank.impute.times import times_of
from bigrank.ingest.job import Job
from bigrank.ingest.labelled import Labelled
from bigrank.ingest.sources import positional_store


class LabelledTable(ArrayTable):
    """Its store has positions for ids, so that a repeated label merges nothing."""

    def __init__(self, matrix: Labelled, job: Job, reading: dict[str, Any], memory: Memory) -> None:
        self._matrix, self._rows, self._cols = matrix, matrix.ids(0, job), matrix.ids(1, job)
        super().__init__(positional_store(matrix, reading, memory), matrix.cells.dtype, memory)
        self.dims = tuple(map(str, matrix.row_dims + matrix.col_dims))
        if self._rows is not None and matrix.time_dim in matrix.row_dims:
            self.times, self.time_name = times_of(self._rows), self.dims[0]

    def runs(self) -> Iterator[Part]:
        top = 0
        for part in super().runs():
            stop = top + len(part.values)
            yield part if self._rows is None else part._replace(cells=[self._rows[top:stop]])
            top = stop

    def col_ids(self) -> pa.Array | None:
        return self._cols

    def names(self, part: Part) -> list[str]:
        labels = range(self.store.shape[1]) if self._cols is None else self._cols.to_pylist()
        return list(map(str, [*self._matrix.row_dims[: len(part.cells)], *labels]))

    def create_zarr(self, path: str, chunks: tuple[int, int]) -> tuple[Any, Any]:
        """A group, and in it the empty array, for a Zarr that is filled without xarray."""
        import zarr

        matrix = self._matrix
        group = zarr.create_group(path, attributes=matrix.attrs)
        return group, group.create_array(
            matrix.key or "values",
            shape=matrix.shape,
            chunks=chunks,
            dtype=self.dtype,
            fill_value=np.nan,
            dimension_names=matrix.row_dims + matrix.col_dims,
            attributes=matrix.cells.coding_apart()[0],
        )
