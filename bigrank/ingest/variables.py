"""Arrays with the CF conventions' attributes: packed values, fill values and named dimensions."""

import base64
import struct
import warnings
from contextlib import suppress
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from bigrank.errors import InputError, require

_MASKS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
# Where Zarr v2, which has no field for them, keeps the names of the dimensions.
_DIMENSIONS = "_ARRAY_DIMENSIONS"


class Variable:
    """A Zarr, HDF5 or xarray array whose slices are read and decoded on demand, by xarray."""

    def __init__(self, array: Any, name: str) -> None:
        self.array, self.name, self.shape = array, name, tuple(array.shape)
        self.attrs = dict(array.attrs)
        self.chunks = getattr(array, "chunks", None)
        self.dims: tuple[Any, ...] | None = None
        if hasattr(array, "encoding"):
            self.dims = array.dims
            stored = array.encoding.get("preferred_chunks", {})
            if not self.chunks and set(stored) == set(array.dims):
                self.chunks = _regular([stored[dim] for dim in array.dims])
        elif hasattr(array, "metadata"):
            self._read_zarr_attributes()

    def _read_zarr_attributes(self) -> None:
        array, attrs = self.array, self.attrs
        dims = attrs.pop(_DIMENSIONS, None)
        if array.metadata.zarr_format == 3:
            dims = array.metadata.dimension_names or dims
        elif dims and array.fill_value is not None and array.dtype.kind in "iuf":
            attrs.setdefault("_FillValue", array.fill_value)
        self.dims = tuple(dims) if dims and all(dims) and len(dims) == array.ndim else None
        for key in _MASKS:
            if key in attrs and array.dtype.kind in "iuf":
                attrs[key] = self._mark(attrs[key], key)

    def _mark(self, mark: Any, key: str) -> np.ndarray:
        """JSON has no NaN, so xarray writes a float as its bytes in base 64."""
        if isinstance(mark, str) and mark.endswith("="):
            with suppress(ValueError, struct.error):
                (mark,) = struct.unpack("<d", base64.b64decode(mark))
        try:
            marks = np.asarray(float(mark) if isinstance(mark, str) else mark)
            # A float32 array holds -999.9 rounded.
            return marks.astype(self.array.dtype)[()] if self.array.dtype.kind == "f" else marks[()]
        except (ValueError, TypeError):
            raise InputError(f"{self.name}: its {key}, {mark!r}, is not a number") from None

    @property
    def marks(self) -> list[Any]:
        """The stored values, other than NaN, that stand for gaps."""
        listed = (np.ravel(self.attrs[key]) for key in _MASKS if self.attrs.get(key) is not None)
        return [mark for marks in listed for mark in marks.tolist() if mark == mark]

    @cached_property
    def _coding(self) -> list[str]:
        """The attributes that change what the stored numbers mean."""
        if self.array.dtype.kind not in "iuf":
            return []
        coding = [key for key in _MASKS if key in self.attrs] if self.marks else []
        return coding + [key for key in _PACKING if key in self.attrs]

    @cached_property
    def dtype(self) -> np.dtype:
        return self.decoded(np.zeros(0, self.array.dtype)).dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.decoded(np.asarray(self.array[key]))

    def decoded(self, cells: np.ndarray) -> np.ndarray:
        """Stored numbers as values, with NaN for gaps."""
        if not self._coding:
            return cells
        purpose = f"{self.name} has the attributes {', '.join(self._coding)}; decoding them"
        attrs = {key: self.attrs[key] for key in self._coding}
        for key in attrs.keys() & {"scale_factor", "add_offset"}:
            # JSON writes 2.0 as 2, and xarray gives the values the type of their scale.
            attrs[key] = attrs[key] * 1.0 if isinstance(attrs[key], Integral) else attrs[key]
        return self._by_xarray(cells, attrs, purpose).values

    def coordinate(self) -> Any:
        """The whole as an xarray variable, with times decoded. Zarr's fill is no gap in it."""
        attrs = {key: value for key, value in self.attrs.items() if key not in _MASKS}
        purpose = f"{self.name} has coordinates; reading them"
        return self._by_xarray(np.asarray(self.array[...]), attrs, purpose)

    def _by_xarray(self, cells: np.ndarray, attrs: dict[str, Any], purpose: str) -> Any:
        xarray = require("xarray", "xarray", purpose)
        dims = self.dims if cells.shape == self.shape else None
        stored = xarray.Variable(dims or [f"axis{n}" for n in range(cells.ndim)], cells, attrs)
        if cells.dtype.kind not in "iuf":
            return stored
        try:
            with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
                dataset = xarray.Dataset({" cells": stored})
                dataset = xarray.decode_cf(dataset, concat_characters=False, decode_coords=False)
                return dataset.variables[" cells"].load()
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError(f"xarray cannot decode {self.name}: {error}") from error

    def coding_apart(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The attributes that still hold once the values are decoded, and the others."""
        coding = {key: self.attrs[key] for key in (*_MASKS, *_PACKING) if key in self.attrs}
        return {key: value for key, value in self.attrs.items() if key not in coding}, coding


def _regular(chunks: list[Any]) -> tuple[int, ...] | None:
    return tuple(chunks) if all(isinstance(size, int) for size in chunks) else None
