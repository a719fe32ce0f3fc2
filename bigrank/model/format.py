"""A model on disk: a Zarr group of plain arrays and JSON. See docs/model-format.md."""

import os
from dataclasses import fields
from typing import Any

import numpy as np

from bigrank.errors import BigrankError, InputError
from bigrank.io import kind_of, read_group, write_group
from bigrank.model.lists import ColumnLists
from bigrank.model.posterior import Posterior, SidePosterior
from bigrank.model.result import Result
from bigrank.store import Ids

VERSION = 1

_ARRAYS = ("U", "s", "V", "row_bias", "col_bias")
_COUNTS = ("row_counts", "col_counts")
_ATTRS = {
    "method": str,
    "status": str,
    "iterations": int,
    "history": list,
    "settings": dict,
    "details": dict,
    "data": dict,
}
_SCALARS = ("offset", "scale", "noise")


def write_model(result: Result, path: str) -> None:
    """Write `result` in the staging folder of an `Output` that the caller holds."""
    result.check()
    attrs = {name: getattr(result, name) for name in _ATTRS}
    attrs |= {"shape": list(result.shape), "rank": result.rank, "status": result.status.value}
    attrs["mean"] = [result.mean.real, result.mean.imag] if result.is_complex else result.mean
    attrs["clip"] = result.clip and list(result.clip)
    attrs["posterior"] = None
    attrs["folded"] = result.folded is not None
    arrays = {name: getattr(result, name) for name in _ARRAYS + _COUNTS}
    arrays |= result.row_ids.to_arrays("row_ids") | result.col_ids.to_arrays("col_ids")
    if (posterior := result.posterior) is not None:
        attrs["posterior"] = {name: float(getattr(posterior, name)) for name in _SCALARS}
        arrays |= _flatten(posterior.rows, "row") | _flatten(posterior.cols, "col")
    if result.folded is not None:
        arrays |= _flatten(result.folded, "folded")
    present = {name: array for name, array in arrays.items() if array is not None}
    write_group(path, "model", VERSION, attrs, present)


def _flatten(part: SidePosterior | ColumnLists, prefix: str) -> dict[str, np.ndarray]:
    return {f"{prefix}_{field.name}": getattr(part, field.name) for field in fields(part)}


def _assemble(kind: Any, prefix: str, arrays: dict[str, np.ndarray]) -> Any:
    return kind(*(arrays[f"{prefix}_{field.name}"] for field in fields(kind)))


def read_model(path: str | os.PathLike[str]) -> Result:
    """Read a saved model. It needs nothing but its own folder to predict."""
    path = os.fspath(path)
    if kind_of(path) == "store":
        raise InputError(f"{path} is a store, not a model; `bigrank fit` makes a model from it")
    attrs, arrays = read_group(path, "model", VERSION)
    try:
        return _decode(attrs, arrays, path if "://" in path else os.path.abspath(path))
    except KeyError as error:
        raise InputError(f"the model {path} is damaged: it lacks {error}") from error
    except (BigrankError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the model {path} is damaged: {error}") from error


def _decode(attrs: dict[str, Any], arrays: dict[str, np.ndarray], path: str) -> Result:
    for name, kind in _ATTRS.items():
        if not isinstance(attrs[name], kind):
            raise TypeError(f"its {name} is not of type {kind.__name__}")
    if not all(isinstance(step, dict) for step in attrs["history"]):
        raise TypeError("its history is not a list of steps")
    posterior = None
    if attrs["posterior"] is not None:
        rows, cols = (
            _assemble(SidePosterior, "row", arrays),
            _assemble(SidePosterior, "col", arrays),
        )
        offset, scale, noise = (float(attrs["posterior"][name]) for name in _SCALARS)
        posterior = Posterior(offset, scale, noise, rows, cols)
    (m, n), mean = attrs["shape"], attrs["mean"]
    parts: dict[str, Any] = {name: arrays[name] for name in _ARRAYS}
    parts |= {name: arrays.get(name) for name in _COUNTS}
    parts |= {name: attrs[name] for name in _ATTRS}
    return Result(
        **parts,
        mean=complex(*mean) if isinstance(mean, list) else mean,
        clip=attrs["clip"],
        row_ids=Ids.from_arrays(arrays, "row_ids", m),
        col_ids=Ids.from_arrays(arrays, "col_ids", n),
        posterior=posterior,
        folded=_assemble(ColumnLists, "folded", arrays) if attrs["folded"] else None,
        path=path,
    )
