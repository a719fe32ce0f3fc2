"""What every part of a model must satisfy."""

import json
from typing import Any

import numpy as np

from bigrank.errors import BigrankError


def check_shape(name: str, array: Any, shape: tuple[int, ...], kinds: str) -> None:
    """Refuse a wrong shape or type. Reads no values."""
    if array.shape != shape or array.dtype.kind not in kinds:
        raise BigrankError(
            f"the model's {name} is {array.dtype} of shape {array.shape}; expected shape {shape}"
        )


def check_array(name: str, array: Any, shape: tuple[int, ...], kinds: str = "fc") -> None:
    """Refuse a wrong shape or type, NaN and infinity. Makes no copy of `array`."""
    array = np.asarray(array)
    check_shape(name, array, shape, kinds)
    parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    # NaN and infinity both reach the minimum or the maximum.
    if array.size and not all(np.isfinite([part.min(), part.max()]).all() for part in parts):
        raise BigrankError(f"the model's {name} holds NaN or infinity")


def check_not_negative(name: str, array: Any, shape: tuple[int, ...], kinds: str = "f") -> None:
    """Refuse what `check_array` refuses, and any value below zero."""
    check_array(name, array, shape, kinds)
    if np.min(array, initial=0) < 0:
        raise BigrankError(f"the model's {name} holds a negative value")


def as_json(value: Any) -> Any:
    """`value` as it comes back from strict JSON: NaN is None, and a complex number a pair."""
    return json.loads(json.dumps(value, default=_encode), parse_constant=lambda _: None)


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return [value.real, value.imag] if isinstance(value, complex) else str(value)
