"""A matrix with coordinates: a DataArray, a Dataset or their Zarr, given back as one."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.errors import require
from bigrank.impute.entries import Memory
from bigrank.impute.filler import Filler
from bigrank.impute.table import ArrayTable, Part
from bigrank.ingest.job import Job
from bigrank.ingest.labelled import Labelled
from bigrank.ingest.sources import as_store
from bigrank.store.spelling import spelling


class LabelledTable(ArrayTable):
    """Its store has positions for ids, so that a repeated label merges nothing."""

    def __init__(
        self, matrix: Labelled, source: Any, job: Job, reading: dict[str, Any], memory: Memory
    ) -> None:
        """`source` is the xarray object that has the matrix, or None for a Zarr."""
        self._matrix, self._source = matrix, source
        self._rows, self._cols = matrix.ids(0, job), matrix.ids(1, job)
        store = as_store(matrix.cells, {**reading, "layout": "table"}, memory)
        super().__init__(store, matrix.cells.dtype, memory)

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
        return list(map(str, [*self._matrix.dims[: len(part.cells)], *labels]))

    def result(self, filler: Filler) -> Any:
        values = np.concatenate([part.values.astype(self.dtype) for part in self.parts(filler)])
        source, key = self._source, self._matrix.key
        if source is None:
            return self._data_array(values) if self._matrix.coordinates else values
        filled = (source if key is None else source[key]).copy(data=values)
        filled.attrs, coding = self._matrix.cells.coding_apart()
        filled.encoding = _unpacked({**filled.encoding, **coding})
        return filled if key is None else source.assign({key: filled})

    def _data_array(self, values: Any) -> Any:
        xarray, matrix = require("xarray", "xarray", "a Zarr with coordinates"), self._matrix
        attrs = matrix.cells.coding_apart()[0]
        attrs.pop("coordinates", None)
        coordinates = {key: each.coordinate() for key, each in matrix.coordinates.items()}
        return xarray.DataArray(values, coordinates, matrix.dims, matrix.key or None, attrs)

    def create_zarr(self, path: str, chunks: tuple[int, int]) -> tuple[Any, Any]:
        """A group that xarray opens like the source, and in it the empty array for the values."""
        import zarr

        matrix = self._matrix
        attrs = matrix.cells.coding_apart()[0]
        attrs.pop("coordinates", None)
        if matrix.coordinates:
            coordinates = self._coordinates()
            coordinates.to_zarr(path, mode="a", zarr_format=3, consolidated=False)
            if others := [str(key) for key in coordinates.coords if key not in matrix.dims]:
                attrs["coordinates"] = " ".join(others)
        group = zarr.open_group(path, mode="a", zarr_format=3)
        group.attrs.update(_as_json(matrix.attrs))
        return group, group.create_array(
            str(matrix.key or getattr(self._source, "name", None) or "values"),
            shape=matrix.cells.shape,
            chunks=chunks,
            dtype=self.dtype,
            fill_value=np.nan,
            dimension_names=list(map(str, matrix.dims)),
            attributes=_as_json(attrs),
        )

    def _coordinates(self) -> Any:
        """A Dataset of the coordinates, in types that Zarr v3 has."""
        array, key = self._source, self._matrix.key
        if array is None:
            array = self._data_array(np.broadcast_to(np.nan, self.store.shape))
        elif key is not None:
            array = array[key]
        stacked = [dim for dim in array.dims if getattr(array.indexes.get(dim), "nlevels", 1) > 1]
        dataset = array.reset_index(stacked).coords.to_dataset().compute().drop_encoding()
        for name, each in list(dataset.coords.items()):
            if not isinstance(each.dtype, np.dtype) or each.dtype.kind in "SU":
                labels = each.to_index() if each.ndim == 1 else each.values.ravel()
                texts = np.array(list(map(spelling, labels)), object).reshape(each.shape)
                dataset = dataset.assign_coords({name: (each.dims, texts, each.attrs)})
        return dataset


def _unpacked(encoding: dict[str, Any]) -> dict[str, Any]:
    """Saving with the source's packing would wrap a fill that lies beyond its integers."""
    packed = np.dtype(encoding.get("dtype", float)).kind != "f" or "scale_factor" in encoding
    return {} if packed else encoding


def _as_json(attrs: dict[Any, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        is_array = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU"
        return value.tolist() if is_array else str(value)

    return json.loads(json.dumps({str(key): value for key, value in attrs.items()}, default=plain))
