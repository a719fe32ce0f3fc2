"""`candidates` and `exclude`: some columns for all the queries of a search, or some for each."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.budget import format_bytes, memory_budget, spare
from bigrank.errors import InputError
from bigrank.ingest import ReadOptions
from bigrank.ingest.arrow import from_numpy
from bigrank.ingest.selection import read_selection, selected_fields
from bigrank.serve.pairs import Lists, packed, unpacked
from bigrank.serve.predicting import as_ids, such_as
from bigrank.serve.prepared import Prepared
from bigrank.store.spelling import spelling

# Pairs that fit any budget, and the bytes that each of more takes while they are put in order.
_FEW_PAIRS, _PAIR_BYTES = 2**20, 32


@dataclass(frozen=True)
class File:
    """A path or a URL, where a string could also be an id."""

    path: str

    def __fspath__(self) -> str:
        return self.path


class Selection:
    """Either the ascending columns for `everyone`, or lists for each owner, or neither.

    The owners are the model's rows, or with `of_columns` its columns. Unknown columns are dropped.
    """

    def __init__(
        self,
        name: str,
        given: Any,
        prepared: Prepared,
        reading: dict[str, Any],
        memory: str | int | None,
        of_columns: bool = False,
    ) -> None:
        self.everyone: np.ndarray | None = None
        self.is_file = False
        self._pairs: np.ndarray | None = None
        if given is None:
            return
        self._name, self._of_columns = f"--{name} ({name}=)", of_columns
        self._cols = prepared.model.col_ids
        self._owners = self._cols if of_columns else prepared.model.row_ids
        # Owners that the model does not know are numbered after those that it does.
        self._strangers: dict[str | None, int] = {}
        parts, count, unknown, example, paired = [np.empty(0, np.int64)], 0, 0, "", False
        for *owners, ids in self._batches(given, reading):
            cols, paired = self._cols.lookup(ids), bool(owners)
            parts.append((packed(self._numbers(*owners), cols) if paired else cols)[cols >= 0])
            count, unknown = count + len(cols), unknown + len(cols) - len(parts[-1])
            example = example or such_as(ids, cols < 0)
            if (
                count > _FEW_PAIRS
                and _PAIR_BYTES * count > spare(memory_budget(memory)) + 8 * count
            ):
                raise InputError(
                    f"{self._name} has at least {count:,} pairs, which take "
                    f"{format_bytes(_PAIR_BYTES * count)}; raise --memory (memory=), or give them "
                    "in parts"
                )
        found = np.concatenate(parts)
        parts.clear()
        found.sort()
        found = found[np.append(True, found[1:] != found[:-1])[: len(found)]]
        self.everyone, self._pairs = (None, found) if paired else (found, None)
        if self.is_file and not count and name == "candidates":
            prepared.warn("no candidates", f"{self._name} has no ids, so every list is empty")
        if unknown:
            message = f"{unknown:,} of the {count:,} columns in {self._name} are unknown{example}"
            if self.is_file and 2 * unknown > count:
                prepared.warn(name, f"{message}. Are these the ids that the model was fitted on?")
            else:
                prepared.tell(name, f"{message}, and are skipped")
        if self._strangers and 2 * len(self._strangers) > len(self._listed()) and self.is_file:
            prepared.warn(
                f"owners of {name}",
                f"most of the ids that have lists in {self._name} are unknown, such as "
                f"{next(iter(self._strangers))!r}. Are they in its first column?",
            )

    @property
    def is_paired(self) -> bool:
        return self._pairs is not None

    def owners(self) -> Any:
        """The ids that have a list: the model's in its order, and then the others."""
        numbers, known = self._listed(), len(self._owners)
        ids = self._owners.take(numbers[numbers < known])
        if not self._strangers:
            return ids
        return np.array([*ids.to_pylist(), *self._strangers], object)

    def lists(self, labels: pa.Array, positions: np.ndarray) -> Lists | None:
        """The lists of the owners with these ids and positions, if each owner has its own."""
        if (pairs := self._pairs) is None:
            return None
        if self._strangers and len(at := np.flatnonzero(positions < 0)):
            texts, positions = labels.to_pylist(), positions.copy()
            positions[at] = [self._strangers.get(spelling(texts[one]), -1) for one in at]
        starts, stops = (pairs.searchsorted(packed(positions + more, 0)) for more in (0, 1))
        whole = Lists.of(starts, stops - starts, pairs)

        def read(part: slice) -> tuple[np.ndarray, np.ndarray]:
            offsets, some = whole.read(part)
            return offsets, unpacked(some)[1]

        return Lists(whole.counts, read)

    def _listed(self) -> np.ndarray:
        if self._pairs is None:
            return np.empty(0, np.int64)
        owners = unpacked(self._pairs)[0]
        return owners[np.diff(owners, prepend=-1) > 0]

    def _numbers(self, ids: Any) -> np.ndarray:
        numbers = self._owners.lookup(ids)
        if len(at := np.flatnonzero(numbers < 0)):
            some = ids[at] if isinstance(ids, np.ndarray) else ids.take(from_numpy(at)).to_pylist()
            known, first = self._strangers, len(self._owners)
            numbers[at] = [known.setdefault(spelling(one), first + len(known)) for one in some]
        return numbers

    def _batches(self, given: Any, reading: dict[str, Any]) -> Iterator[list[Any]]:
        """Arrays of [column ids], or of [owners, column ids]."""
        if self._names_a_file(given):
            self.is_file = True
            are_columns = self._are_columns if self._of_columns else None
            yield from read_selection(os.fspath(given), ReadOptions(**reading), are_columns)
        elif isinstance(given, Mapping):
            lists = [self._ids(() if cols is None else cols) for cols in given.values()]
            owners = self._ids(list(given)).repeat([len(cols) for cols in lists])
            integers = all(cols.dtype.kind == "i" for cols in lists if len(cols))
            if integers and len(owners):
                yield [owners, np.concatenate([cols for cols in lists if len(cols)])]
            else:
                yield [owners, np.fromiter(chain.from_iterable(lists), object, len(owners))]
        elif hasattr(given, "columns"):
            labels = list(getattr(given, "column_names", given.columns))
            if not labels:
                return
            holds = (lambda at: self._are_columns(given[labels[at]])) if self._of_columns else None
            fields = selected_fields(list(map(str, labels)), holds)
            yield [self._ids(given[labels[at]]) for at in fields]
        elif hasattr(given, "tocoo"):
            yield list(given.nonzero())
        else:
            ids = as_ids(given)
            if ids.ndim > 2 or ids.shape[1:] > (2,):
                raise InputError(
                    f"{self._name} must be column ids, pairs of ids or a mapping, and not an array "
                    f"of shape {ids.shape}"
                )
            yield [self._ids(field) for field in (ids.T if ids.ndim == 2 and ids.size else [ids])]

    def _ids(self, given: Any) -> np.ndarray:
        ids = as_ids(given).ravel()
        if ids.dtype == bool and self._cols.kind != "text":
            raise InputError(f"{self._name} takes the ids of columns, and not a mask of them")
        return ids

    def _are_columns(self, ids: Any) -> bool:
        return not len(ids) or bool((self._cols.lookup(ids) >= 0).any())

    def _names_a_file(self, given: Any) -> bool:
        if not isinstance(given, str) or self._cols.lookup(given)[0] >= 0:
            return isinstance(given, os.PathLike)
        if not os.path.isfile(given):
            raise InputError(
                f"{self._name} is {given!r}, which is neither a column of the model nor a file; "
                "in a list, an unknown column is skipped"
            )
        return True
