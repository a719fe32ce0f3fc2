"""The numbers that a variable's type, packing, fill values and valid range allow for a fill."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bigrank.engine import Engine
from bigrank.errors import warn
from bigrank.ingest.variables import CODING, MARKS, Variable
from bigrank.store import ROWS, Store

VALID = ("valid_range", "valid_min", "valid_max")


@dataclass(frozen=True)
class Packing:
    """A value is stored as its *code*, (value - add_offset) / scale_factor, in `dtype`.

    xarray's own encoder is not public, and wraps a code that lies beyond its type.
    """

    dtype: np.dtype
    # The attributes in `CODING`.
    attrs: dict[str, Any] = field(default_factory=dict)
    # The least and the greatest value that the valid range allows.
    valid: tuple[float, float] = (-np.inf, np.inf)

    @property
    def scale(self) -> float:
        return float(np.ravel(self.attrs.get("scale_factor", 1))[0])

    @property
    def offset(self) -> float:
        return float(np.ravel(self.attrs.get("add_offset", 0))[0])

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    @property
    def code_type(self) -> np.dtype:
        """Classic NetCDF has only signed integers, and an attribute says when they are not."""
        kind = {"true": "u", "false": "i"}.get(str(self.attrs.get("_Unsigned")).lower())
        is_integer = self.dtype.kind in "iu"
        return np.dtype(f"{kind}{self.dtype.itemsize}") if kind and is_integer else self.dtype

    @property
    def marks(self) -> np.ndarray:
        """The codes, other than NaN, that stand for gaps."""
        marks = np.array([m for key in MARKS for m in np.ravel(self.attrs.get(key, []))])
        return marks[marks == marks].astype(self.code_type)

    @property
    def stored_attrs(self) -> dict[str, Any]:
        """The attributes for a file, which gives the marks the variable's own type."""
        marks = self.attrs.keys() & set(MARKS)
        return self.attrs | {k: np.asarray(self.attrs[k]).astype(self.dtype)[()] for k in marks}

    def values_of(self, codes: Any) -> np.ndarray:
        return np.asarray(codes, float) * self.scale + self.offset

    def limits(self) -> tuple[float, float]:
        """The least and the greatest fill."""
        if self.dtype.kind == "f":
            return self.valid
        low, high = self._code_range()
        # By convention, a fill value at an end of its type rules out what lies beyond it.
        for mark in sorted(self.marks.tolist()):
            low = mark + 1 if low <= mark <= low + 1 else low
        for mark in sorted(self.marks.tolist(), reverse=True):
            high = mark - 1 if high - 1 <= mark <= high else high
        least, greatest = sorted(self.values_of([low, high]))
        return max(least, self.valid[0]), min(greatest, self.valid[1])

    def excludes(self, values: np.ndarray) -> np.ndarray:
        """Which values are beyond the limits, or would be read as gaps."""
        low, high = self.limits()
        excluded = (values < low) | (values > high)
        for mark in self.marks:
            if low <= self.values_of(mark) <= high:
                excluded |= self._codes(values) == mark
        return excluded

    def confined(self, values: np.ndarray) -> np.ndarray:
        """The nearest values that are within the limits, and that would not be read as gaps."""
        low, high = self.limits()
        values, marks = values.clip(low, high), self.marks
        for mark in marks:
            hit = self._codes(values) == mark
            if hit.any():
                values[hit] = self._beside(mark, low, high)
        return values

    def encoded(self, values: np.ndarray) -> np.ndarray:
        """Doubles as they are stored, with the first of the marks for NaN."""
        gaps, codes, marks = np.isnan(values), self._codes(values), self.marks
        if self.dtype.kind != "f":
            codes = np.where(gaps, 0, codes).clip(*self._code_range())
        codes = codes.astype(self.code_type)
        if len(marks):
            codes[gaps] = marks[0]
        return codes.view(self.dtype)

    def _codes(self, values: np.ndarray) -> np.ndarray:
        codes = (values - self.offset) / self.scale if self.is_scaled else values
        return codes.astype(self.dtype) if self.dtype.kind == "f" else np.rint(codes)

    def _code_range(self) -> tuple[int, int]:
        """No further than doubles can count."""
        info = np.iinfo(self.code_type)
        return max(info.min, -(2**63 - 1024)), min(info.max, 2**63 - 1024)

    def _beside(self, mark: Any, low: float, high: float) -> float:
        """The value of the code nearest to a mark that is no mark, and is within the limits."""
        marks = self.marks
        if self.dtype.kind == "f":
            step = max(float(abs(np.spacing(mark))), float(np.finfo(self.dtype).tiny))
            step = max(step, float(np.spacing(abs(self.offset / self.scale))))
        else:
            step = 1
        codes = float(mark) + step * np.outer(np.arange(1, len(marks) + 1), [1, -1]).ravel()
        values = self.values_of(codes[~np.isin(codes, marks)])
        return float(values[np.argmax((values >= low) & (values <= high))])


def float_type(cells: Variable) -> np.dtype:
    """The type of the variable's values, once they are decoded and have fills."""
    return cells.dtype.newbyteorder("=") if cells.dtype.kind == "f" else np.dtype(np.float64)


def is_encoded(cells: Variable) -> bool:
    """Whether the array holds the codes themselves, and not values that xarray has decoded."""
    encoding = getattr(cells.array, "encoding", {})
    same = np.dtype(encoding.get("dtype", cells.array.dtype)) == cells.array.dtype
    return bool(same) and all(encoding.get(key) is None for key in CODING)


def packing_of(cells: Variable, store: Store, keeps_gaps: bool, engine: Engine) -> Packing:
    """The source's packing, or plain floats if that could not hold the filled values in `store`."""
    encoding = getattr(cells.array, "encoding", {})
    given = {**encoding, **cells.attrs}
    dtype = np.dtype(encoding.get("dtype", cells.array.dtype)).newbyteorder("=")
    own = Packing(dtype, {key: given[key] for key in CODING if given.get(key) is not None})
    if dtype.kind in "iu" and cells.unwritten is not None and not len(own.marks):
        own = replace(own, attrs=own.attrs | {"_FillValue": cells.unwritten})
    plain = Packing(float_type(cells))
    if dtype.kind not in "iuf":
        return plain
    packing = own
    if dtype.kind != "f" and not len(own.marks) and (keeps_gaps or not own.is_scaled):
        packing = plain
    elif not is_encoded(cells) and (own.is_scaled or len(own.marks) or dtype != plain.dtype):
        shards = range(len(store.shards[ROWS]))
        if not all(list(engine.map(_holds, shards, store, own, plain.dtype))):
            warn(
                f"the encoding of {cells.name} ({dtype}) would change its observed values, so the "
                f"result is plain {plain.dtype}"
            )
            packing = plain
    return replace(packing, valid=_valid(cells.attrs, own, store.mean))


def _holds(shard: int, store: Store, packing: Packing, dtype: np.dtype) -> bool:
    """Whether a shard's values have codes, to within the rounding of their type."""
    values = store.shard(ROWS, shard).values.astype(float)
    codes = packing.encoded(values).view(packing.code_type)
    slack = 2 * np.finfo(dtype).eps * (abs(values) + abs(packing.offset))
    same = abs(packing.values_of(codes) - values) <= slack
    return bool(same.all() and not np.isin(codes, packing.marks).any())


def _valid(attrs: Mapping[str, Any], packing: Packing, mean: float) -> tuple[float, float]:
    """The valid range as values. CF gives it in codes, but beside integers, floats are values."""

    def value(bound: Any, default: float) -> float:
        bound = np.asarray(bound)
        if bound.size != 1 or bound.dtype.kind not in "iuf" or np.isnan(bound):
            return default
        if bound.dtype.kind == "f" and packing.dtype.kind != "f":
            return float(bound.item())
        if packing.code_type != packing.dtype:
            bound = bound.astype(packing.code_type)
        return float(packing.values_of(bound).item())

    both = np.ravel(attrs.get("valid_range", []))
    first, last = both if len(both) == 2 else (attrs.get("valid_min"), attrs.get("valid_max"))
    endless = np.copysign(np.inf, packing.scale)
    low, high = sorted((value(first, -endless), value(last, endless)))
    # A range that the data lie outside of is in other units.
    return (low, high) if low <= mean <= high else (-np.inf, np.inf)


def is_reversible(cells: Variable, packing: Packing) -> bool:
    """Whether a decoded value tells its code. A float32 may have too few digits for that."""
    size = packing.dtype.itemsize
    bits = np.arange(2**16) if size <= 2 else np.random.default_rng(0).integers(2**63, size=2**16)
    codes = bits.astype(f"u{size}").view(packing.dtype)
    with np.errstate(all="ignore"):
        values = cells.decoded(codes).astype(float)
        return bool((packing.encoded(values) == codes)[np.isfinite(values)].all())
