"""A model on disk: a Zarr group of plain arrays and JSON. See docs/model-format.md."""

import os
from dataclasses import asdict, fields
from typing import Any

from bigrank.budget import LIBRARIES
from bigrank.errors import BigrankError, InputError
from bigrank.io.arrays import Array, write_metadata
from bigrank.io.group import Group, kind_of, seal
from bigrank.io.places import place
from bigrank.model.feedback import Feedback
from bigrank.model.folded import EntryLists, FoldedEntries, FoldedSide
from bigrank.model.lines import Lines
from bigrank.model.lists import ColumnLists
from bigrank.model.posterior import OPTIONAL_LINES, Posterior, SidePosterior
from bigrank.model.result import SIDES, Result
from bigrank.store import Ids
from bigrank.store.fingerprint import is_of_version_1

VERSION = 2

_ARRAYS = ("U", "s", "V", "row_bias", "col_bias")
_OPTIONAL = ("row_counts", "col_counts", "row_from_features", "col_from_features", "frame")
# The arrays with a line for each row or column, which stay on disk if they are larger than this.
_LINES = {*SIDES["rows"], *SIDES["cols"]} | {
    f"{side}_{name}" for side in ("row", "col") for name in ("mean", "variance", *OPTIONAL_LINES)
}
_EAGER_BYTES = 16 * 10**6
# Ids that lack an index get one within this budget, which is the least that a process needs.
_INDEX_BUDGET = LIBRARIES
_ATTRS = {
    "method": str,
    "status": str,
    "iterations": int,
    "history": list,
    "settings": dict,
    "details": dict,
    "data": dict,
}
_FOLDED_SIDES = ("folded_row", "folded_col")
_SCALARS = ("offset", "scale", "noise")
# Those that a model of version 1 lacks.
_KINDS = {"robust": bool, "nonnegative": bool, "degrees": tuple}
# The names of the axes that arrays share.
_DIMENSIONS = {"U": ["row", "component"], "s": ["component"], "V": ["col", "component"]} | {
    f"{side}_{name}": dimensions
    for side in ("row", "col")
    for names, dimensions in [
        (("ids", "bias", "counts", "from_features", "level"), [side]),
        (("mean", "variance", "pull", "shift"), [side, "coordinate"]),
        (("prior_mean", "prior_variance"), ["coordinate"]),
        (("line_prior",), ["term", "coordinate"]),
    ]
    for name in names
}


def write_model(result: Result, path: str) -> None:
    """Write `result` in the staging folder of an `Output` that the caller holds.

    An array on disk is copied a chunk at a time. One that already lies at `path`/its name is only
    entered in the manifest; read the model again once the folder has been published.
    """
    result.check()
    attrs = {name: getattr(result, name) for name in _ATTRS}
    attrs |= {"shape": list(result.shape), "rank": result.rank, "status": result.status.value}
    attrs["mean"] = [result.mean.real, result.mean.imag] if result.is_complex else result.mean
    attrs["clip"] = result.clip and list(result.clip)
    attrs["posterior"] = None
    attrs["folded"] = result.folded is not None
    arrays: dict[str, Any] = {"s": result.s, "frame": result.frame}
    for side, names in SIDES.items():
        arrays |= {name: getattr(getattr(result, side), own) for name, own in names.items()}
    ids = {"row_ids": result.row_ids, "col_ids": result.col_ids}
    if (posterior := result.posterior) is not None:
        attrs["posterior"] = {name: float(getattr(posterior, name)) for name in _SCALARS}
        attrs["posterior"] |= {name: getattr(posterior, name) for name in _KINDS}
        arrays |= _flatten(posterior.rows, "row") | _flatten(posterior.cols, "col")
    if result.feedback is not None:
        attrs["feedback"], arrays["basis"] = asdict(result.feedback.weights), result.feedback.basis
    if result.folded is not None:
        arrays |= _flatten(result.folded, "folded")
        sides = dict(zip(_FOLDED_SIDES, arrays.pop("folded_sides"), strict=True))
        attrs["folded_sides"] = [
            {"unknown_ids": len(side.unknown_ids), "source": side.source} for side in sides.values()
        ]
        for prefix, part in sides.items():
            arrays |= {f"{prefix}_solved": part.solved, f"{prefix}_detached": part.detached}
            arrays |= _flatten(part.unknown, f"{prefix}_unknown")
            ids[f"{prefix}_unknown_ids"] = part.unknown_ids
    folder = place(path)
    present = {name: Lines.of(array) for name, array in arrays.items() if array is not None}
    records = {name: lines.write(folder / name) for name, lines in present.items()}
    for prefix, some in ids.items():
        records |= some.write(folder, prefix, _INDEX_BUDGET)
    for name in records.keys() & _DIMENSIONS.keys():
        write_metadata(folder / name, records[name], _DIMENSIONS[name])
    seal(folder, "model", VERSION, attrs, records)


def _flatten(part: SidePosterior | ColumnLists, prefix: str) -> dict[str, Any]:
    """The part's arrays by their names in the format, with none of them read."""
    return {f"{prefix}_{name.removesuffix('_lines')}": array for name, array in vars(part).items()}


def _assemble(kind: Any, prefix: str, arrays: dict[str, Any]) -> Any:
    """A field whose default is None may be absent."""
    names = {field.name: f"{prefix}_{field.name}" for field in fields(kind)}
    optional = {field.name for field in fields(kind) if field.default is None}
    return kind(*(arrays.get(key) if n in optional else arrays[key] for n, key in names.items()))


def read_model(path: str | os.PathLike[str]) -> Result:
    """Read a saved model. Its large arrays stay on disk, and are checked as they are read."""
    path = os.fspath(path)
    if kind_of(path) == "store":
        raise InputError(f"{path} is a store, not a model; `bigrank fit` makes a model from it")
    group = Group(path, "model", VERSION)
    arrays = {name: _open(group, name) for name in group.arrays}
    try:
        return _decode(group.attrs, arrays, path if "://" in path else os.path.abspath(path))
    except KeyError as error:
        raise InputError(f"the model {path} is damaged: it lacks {error}") from error
    except (BigrankError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the model {path} is damaged: {error}") from error


class _ModelArray(Array):
    """An array of a saved model, which may be replaced while it is in use."""

    def __init__(self, group: Group, name: str) -> None:
        super().__init__(group.arrays[name].folder, group.arrays[name].record)
        self._group, self._name = group, name

    def _why_gone(self) -> InputError | None:
        if self._group.is_current():
            return None
        return InputError(
            f"the model {self._group.path} was replaced, moved or deleted after it was "
            f"loaded, and its {self._name} was still on disk; load the model again"
        )


def _open(group: Group, name: str) -> Any:
    """Ids are left for `Ids.open`."""
    array = _ModelArray(group, name)
    if "_ids" in name:
        return array
    if name not in _LINES or array.nbytes <= _EAGER_BYTES:
        return array.read()
    array.keep_open()
    return Lines(array, group.path)


def _decode(attrs: dict[str, Any], arrays: dict[str, Any], path: str) -> Result:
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
        given = attrs["posterior"]
        kinds = {name: kind(given[name]) for name, kind in _KINDS.items() if name in given}
        posterior = Posterior(offset, scale, noise, rows, cols, **kinds)
    (m, n), mean = attrs["shape"], attrs["mean"]
    parts: dict[str, Any] = {name: arrays[name] for name in _ARRAYS}
    parts |= {name: arrays.get(name) for name in _OPTIONAL}
    parts |= {name: attrs[name] for name in _ATTRS}
    for name, length in (("row_ids", m), ("col_ids", n)):
        parts[name] = Ids.open(arrays, name, length)
        parts[name].ordinals = is_of_version_1(attrs["data"].get("fingerprint"))
    return Result(
        **parts,
        mean=complex(*mean) if isinstance(mean, list) else mean,
        clip=attrs["clip"],
        posterior=posterior,
        feedback=Feedback.of(attrs["feedback"], arrays["basis"]) if "feedback" in attrs else None,
        folded=_folded(attrs, arrays) if attrs["folded"] else None,
        path=path,
    )


def _folded(attrs: dict[str, Any], arrays: dict[str, Any]) -> FoldedEntries:
    if "folded_sides" not in attrs:
        return FoldedEntries.without_values(_assemble(ColumnLists, "folded", arrays))
    sides = tuple(
        FoldedSide(
            arrays[f"{prefix}_solved"],
            arrays[f"{prefix}_detached"],
            _assemble(EntryLists, f"{prefix}_unknown", arrays),
            Ids.open(arrays, f"{prefix}_unknown_ids", facts["unknown_ids"]),
            facts["source"],
        )
        for prefix, facts in zip(_FOLDED_SIDES, attrs["folded_sides"], strict=True)
    )
    return _assemble(FoldedEntries, "folded", arrays | {"folded_sides": sides})
