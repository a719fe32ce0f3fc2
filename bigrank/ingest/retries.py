"""Tells whether a source has been appended before, for rules under which it would count twice."""

import numpy as np

from bigrank.errors import InputError
from bigrank.ingest.files import REMEMBERED, File, marks_of
from bigrank.ingest.ingesting import Axes
from bigrank.io.contents import listed
from bigrank.io.group import digest
from bigrank.store import COLS, ROWS, Store, coding
from bigrank.store.executor import Executor
from bigrank.store.id_index import hashes_of
from bigrank.store.id_values import as_text
from bigrank.store.runs import Run
from bigrank.store.spill import Spill, segment
from bigrank.store.weights import unpacked


class Appended:
    """The hashes of a source's entries and of its files, beside those that a store remembers."""

    def __init__(
        self, store: Store, executor: Executor, runs: list[Run], axes: Axes, files: list[File]
    ) -> None:
        self._earlier = store.source.get("appended", {"sources": [], "files": []})
        self._files = dict(
            zip(marks_of(files), (file.name for file in files[-REMEMBERED:]), strict=True)
        )
        # A table's runs have codes for its names.
        names = [
            digest(piece.to_pylist())
            for ids in axes[:2]
            if ids is not None and ids.kind != "positions"
            for piece in ids.pieces()
        ]
        self._source = digest([sum(executor.map(_hashed, runs, executor.spill)) % 2**64, names])[
            :16
        ]

    def is_repeat(self) -> bool:
        """Whether these very entries have come before. Some of several files are an error."""
        if self._source in self._earlier["sources"]:
            return True
        seen = [self._files[mark] for mark in self._earlier["files"] if mark in self._files]
        if seen and len(self._files) > 1:
            raise InputError(
                f"{listed(seen)} is in the store already, and would count twice; name only the "
                "new files, or use --again (in Python, again=True)"
            )
        return False

    def record(self) -> dict[str, list[str]]:
        """For the store's `source`."""
        new = {"sources": [self._source], "files": list(self._files)}
        return {key: [*dict.fromkeys(self._earlier[key] + new[key])][-REMEMBERED:] for key in new}


def _hashed(run: Run, spill: Spill) -> int:
    """A task: the sum of a hash of each entry, which does not depend on their order or types."""
    *dictionaries, (*codes, records) = spill.read([segment(run["file"], n) for n in range(3)])
    hashes = np.zeros(run["entries"], np.uint64)
    for axis in (ROWS, COLS):
        ids = as_text(coding.from_vectors(dictionaries[axis][1:]))
        hashes = hashes_of(hashes ^ hashes_of(ids).take(codes[axis]))
    values, weights = unpacked(records)
    for part in (values.real, values.imag, *([] if weights is None else [weights])):
        hashes = hashes_of(hashes ^ part.astype(np.float64).view(np.uint64))
    return int(hashes.sum())
