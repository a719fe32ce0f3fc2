"""Arrays with the CF conventions' attributes: packed values, fill values and named dimensions."""

import base64
import struct
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from bigrank.errors import InputError, require

MARKS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
CODING = (*MARKS, *_PACKING)
# Where Zarr v2, which has no field for them, keeps the names of the dimensions.
_DIMENSIONS = "_ARRAY_DIMENSIONS"
# What netCDF leaves in the floats that were never written. xarray passes it on as a value.
_UNWRITTEN_FLOAT = 9.969209968386869e36
# Threads that changed the filters of warnings at once would leave them changed.
_QUIETING = threading.Lock()


class Shared(NamedTuple):
    """An array as any process can read it. `trial` raises in one that does not see the same."""

    array: Any
    trial: Callable[[], None]


class Decoder(NamedTuple):
    """Turns stored numbers into values, with NaN for gaps."""

    name: str
    # The attributes that change what the numbers mean.
    coding: dict[str, Any]
    unwritten: Any

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        values = cells
        if self.coding:
            purpose = f"{self.name} has the attributes {', '.join(self.coding)}; decoding them"
            values = _by_xarray(cells, None, self.coding, self.name, purpose).values
        if self.unwritten is None:
            return values
        values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
        gaps = cells == self.unwritten
        return np.where(gaps, np.nan, values) if gaps.any() else values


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
        for key in MARKS:
            if self.attrs.get(key) is not None and array.dtype.kind in "iuf":
                self.attrs[key] = self._mark(self.attrs[key], key)
        # A stored value that marks gaps though no attribute names it.
        wide = array.dtype.kind == "f" and array.dtype.itemsize > 2
        self.unwritten: Any = _UNWRITTEN_FLOAT if wide and self.dims else None
        self.shared: Shared | None = None

    def _read_zarr_attributes(self) -> None:
        array, attrs = self.array, self.attrs
        dims = attrs.pop(_DIMENSIONS, None)
        if array.metadata.zarr_format == 3:
            dims = array.metadata.dimension_names or dims
        elif dims and array.fill_value is not None and array.dtype.kind in "iuf":
            attrs.setdefault("_FillValue", array.fill_value)
        self.dims = tuple(dims) if dims and all(dims) and len(dims) == array.ndim else None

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
        listed = (np.ravel(self.attrs[key]) for key in MARKS if self.attrs.get(key) is not None)
        return [mark for marks in listed for mark in marks.tolist() if mark == mark]

    @cached_property
    def decoder(self) -> Decoder:
        keys = [*(MARKS if self.marks else ()), *_PACKING] if self.array.dtype.kind in "iuf" else []
        coding = {key: self.attrs[key] for key in keys if key in self.attrs}
        for key in coding.keys() & {"scale_factor", "add_offset"}:
            # JSON writes 2.0 as 2, and xarray gives the values the type of their scale.
            coding[key] = coding[key] * 1.0 if isinstance(coding[key], Integral) else coding[key]
        return Decoder(self.name, coding, self.unwritten)

    @cached_property
    def dtype(self) -> np.dtype:
        return self.decoded(np.zeros(0, self.array.dtype)).dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.decoded(np.asarray(self.array[key]))

    def decoded(self, cells: np.ndarray) -> np.ndarray:
        """Stored numbers as values, with NaN for gaps."""
        return self.decoder(cells)

    def index(self) -> Any:
        """A dimension's coordinate as a pandas index, decoded."""
        is_decoded = hasattr(self.array, "to_index") and self.array.dtype.kind not in "iuf"
        return (self.array if is_decoded else self.coordinate()).to_index()

    def coordinate(self) -> Any:
        """The whole as an xarray variable, with times decoded. Zarr's fill is no gap in it."""
        attrs = {key: value for key, value in self.attrs.items() if key not in MARKS}
        purpose = f"{self.name} has coordinates; reading them"
        stored = np.asarray(self.array[...])
        with suppress(InputError):
            return _by_xarray(stored, self.dims, attrs, self.name, purpose)
        # Units such as "months since 1960" make no dates, so the numbers stand.
        units = {"units": attrs.pop("units")} if "units" in attrs else {}
        numbers = _by_xarray(stored, self.dims, attrs, self.name, purpose)
        numbers.attrs |= units
        return numbers

    def coding_apart(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The attributes that still hold once the values are decoded, and the others."""
        coding = {key: self.attrs[key] for key in CODING if key in self.attrs}
        return {key: value for key, value in self.attrs.items() if key not in coding}, coding


def _by_xarray(cells: np.ndarray, dims: Any, attrs: dict[str, Any], name: str, purpose: str) -> Any:
    xarray = require("xarray", "xarray", purpose)
    stored = xarray.Variable(dims or [f"axis{n}" for n in range(cells.ndim)], cells, attrs)
    if cells.dtype.kind not in "iuf":
        return stored
    try:
        with _QUIETING, warnings.catch_warnings():
            warnings.simplefilter("ignore", xarray.SerializationWarning)
            dataset = xarray.Dataset({" cells": stored})
            dataset = xarray.decode_cf(dataset, concat_characters=False, decode_coords=False)
            return dataset.variables[" cells"].load()
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"xarray cannot decode {name}: {error}") from error


def _regular(chunks: list[Any]) -> tuple[int, ...] | None:
    return tuple(chunks) if all(isinstance(size, int) for size in chunks) else None
