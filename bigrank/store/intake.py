"""Gathers the entries for a store as runs, in their order of arrival."""

import logging
from collections.abc import Iterable
from typing import Any

import numpy as np

from bigrank.errors import InputError, warn
from bigrank.store.executor import Executor
from bigrank.store.runs import Run, RunWriter

# More entries than this are worth a word on progress.
_LARGE = 20_000_000


class Intake:
    """The `runs` so far, in the spill of an executor that has been opened."""

    def __init__(self, executor: Executor) -> None:
        self._own = RunWriter(executor.spill, executor.room)
        self.runs: list[Run] = []
        self.weighted: bool | None = None

    @property
    def is_complex(self) -> bool:
        return any(run["is_complex"] for run in self.runs)

    def append(self, rows: Any, cols: Any, values: Any) -> None:
        """Add entries. `rows` and `cols` are Arrow arrays of ids, or else codes, which are copied.

        `values` may be `packed` with positive weights, in every call or in none.
        """
        rows, cols, values = *map(_checked, (rows, cols)), np.asarray(values)
        if values.ndim != 1 or not len(rows) == len(cols) == len(values):
            raise InputError("rows, columns and values must be vectors of the same length")
        if len(values):
            self._require_weights(values.dtype.names is not None)
            self._own.add(rows, cols, values)

    def extend(self, runs: Iterable[Run]) -> None:
        """Add the entries that tasks have written to the executor's spill."""
        self.runs += self._own.close()
        for run in runs:
            self._require_weights(run["weighted"])
            self.runs.append(run)

    def close(self) -> int:
        """How many entries there are to sort."""
        self.extend(())
        if not (read := sum(run["entries"] for run in self.runs)):
            raise InputError("there are no entries to store")
        if any(run["rounded"] for run in self.runs):
            warn("integer values beyond 2**53 are rounded to double precision")
        if read > _LARGE:
            logging.getLogger("bigrank").info(f"Sorting and writing {read:,} entries...")
        return read

    def _require_weights(self, weighted: bool) -> None:
        if self.weighted not in (None, weighted):
            raise InputError("either all entries of a store have weights, or none has")
        self.weighted = weighted


def _checked(ids: Any) -> Any:
    if hasattr(ids, "__arrow_c_array__"):
        return ids
    codes = np.atleast_1d(ids)
    if len(codes) and (codes.ndim != 1 or codes.dtype.kind not in "iu" or codes.min() < 0):
        raise InputError("row and column codes must be non-negative integers")
    return codes
