"""Splits a source into a training file and a test file. See docs/split.md."""

import logging
import os
from collections.abc import Iterator
from contextlib import closing
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.budget import memory_budget
from bigrank.errors import InputError, warn, whole
from bigrank.ingest import cuts
from bigrank.ingest.arrow import from_numpy, plain
from bigrank.ingest.batches import Timing, quoted
from bigrank.ingest.ids import changed_in_text
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.sources import check_reading
from bigrank.ingest.spool import Spool, Spooled
from bigrank.ingest.writing import format_of, write_tables
from bigrank.io import output_files, require_apart
from bigrank.io.overlap import are_nested
from bigrank.store.axes import require_line_memory
from bigrank.store.spelling import spelling
from bigrank.store.weights import unpacked

WAYS = ("entry", "row", "time")
# Lines whose ids are spelled out at once.
_STEP = 2**15
_LARGE = 20_000_000


def split(
    source: Any,
    train: str | os.PathLike[str],
    test: str | os.PathLike[str],
    *,
    fraction: float = 0.2,
    by: str | None = None,
    time_column: str | int | None = None,
    seed: int = 0,
    memory: str | int | None = None,
    force: bool = False,
    **reading: Any,
) -> dict[str, Any]:
    """Write the lines of `source` to two files, with `fraction` of them in `test`.

    `by` is "entry" for random pairs, "row" for that fraction of the rows with all their lines, or
    "time" for the latest lines. It is "time" if `time_column` is given, and otherwise "entry".
    `source` and `reading` are as for `ingest`. The files are CSV, TSV or Parquet by their names,
    and appear only when both are complete. Returns what `bigrank split --json` prints.
    """
    check_reading(reading)
    options, budget = ReadOptions(**reading), memory_budget(memory)
    by, seed = _way(by, time_column), whole("seed", seed, 0)
    if not isinstance(fraction, Real) or not 0 < fraction < 1:
        raise InputError(f"the fraction must be between 0 and 1, such as 0.2, not {fraction!r}")
    fraction, paths = float(fraction), [os.fspath(train), os.fspath(test)]
    _check_outputs(paths, source)
    timing = Timing(time_column) if by == "time" else None
    log = logging.getLogger("bigrank")
    with closing(Spool()) as spool, output_files(paths, force) as files:
        spool.fill(source, options, timing, budget)
        log.info("\n".join(spool.account))
        require_line_memory((len(spool.ids[0]), len(spool.ids[1])), budget)
        if spool.count > _LARGE:
            log.info(f"Splitting and writing {spool.count:,} lines...")
        if timing:
            cut = cuts.by_time(spool, fraction)
        else:
            cut = (cuts.by_row if by == "row" else cuts.by_entry)(spool, fraction, seed)
        training = _Part(paths[0], spool, timing)
        testing = _Part(paths[1], spool, timing, training)
        for part, file in zip((training, testing), files, strict=True):
            write_tables(part.tables(cut), file, part.format)
    share = testing.count / spool.count
    if by != "row" and abs(share - fraction) > max(
        min(fraction, 1 - fraction) / 4, 1 / spool.count
    ):
        warn(
            f"the test file has {share:.1%} of the lines instead of {fraction:.1%}, because the "
            f"lines of one {'time' if timing else 'pair'} stay together"
        )
    return {
        "by": by,
        "fraction": share,
        "seed": None if timing else seed,
        "time_column": timing.label.strip("'") if timing and timing.label else None,
        "train": training.summary(),
        "test": testing.summary() | {"unseen": testing.unseen},
        **({"weight_column": "weight"} if spool.weighted else {}),
    }


def _way(by: str | None, time_column: str | int | None) -> str:
    if by is None:
        return "entry" if time_column is None else "time"
    if by not in WAYS:
        raise InputError(f"by must be 'entry', 'row' or 'time', not {by!r}")
    if by != "time" and time_column is not None:
        raise InputError(f"--time-column is for a split by time, not by {by}")
    return by


def _check_outputs(paths: list[str], source: Any) -> None:
    for path in paths:
        if path == "-":
            raise InputError("--train and --test must name files, not standard output")
        format_of(path)
        require_apart(path, source)
    if are_nested(*paths):
        raise InputError(f"--train and --test must be two files, but both name {paths[0]}")


class _Part:
    """One of the two files, and what it holds. The test part knows the `training` part."""

    def __init__(
        self, path: str, spool: Spool, timing: Timing | None, training: "_Part | None" = None
    ) -> None:
        self._path, self._spool, self._timing, self._training = path, spool, timing, training
        self.format = format_of(path)
        self.count = self.unseen = 0
        self.present = [np.zeros(len(ids), bool) for ids in spool.ids]
        self._span: list[Any] = []
        self._first_ids: list[pa.Array | None] = [None, None]

    def tables(self, cut: cuts.Cut) -> Iterator[pa.Table]:
        for lines in self._spool:
            chosen = np.flatnonzero(cut(lines) == (self._training is not None))
            for start in range(0, len(chosen), _STEP):
                at = chosen[start : start + _STEP]
                some = Spooled._make(field if field is None else field[at] for field in lines)
                self._count(some)
                yield self._table(some)

    def _count(self, lines: Spooled) -> None:
        self.count += len(lines.rows)
        self.present[0][lines.rows] = self.present[1][lines.cols] = True
        if self._training:
            rows, cols = self._training.present
            self.unseen += int((~(rows[lines.rows] & cols[lines.cols])).sum())
        if lines.times is not None:
            ends = [*self._span, lines.times.min(), lines.times.max()]
            self._span = [min(ends), max(ends)]

    def _table(self, lines: Spooled) -> pa.Table:
        values, weights = unpacked(lines.values)
        columns = {
            "row": self._ids(0, lines.rows),
            "col": self._ids(1, lines.cols),
            "value": from_numpy(values.astype(np.float64)),
        }
        if weights is not None:
            columns["weight"] = from_numpy(weights.astype(np.float64))
        if self._timing and lines.times is not None:
            columns["time"] = self._times(lines.times, "zoned" in self._timing.kinds)
        return pa.Table.from_arrays(list(columns.values()), list(columns))

    def _ids(self, axis: int, positions: np.ndarray) -> pa.Array:
        ids = plain(self._spool.ids[axis].take(positions))
        if ids.type == pa.string() and self.format.delimiter:
            first = self._first_ids[axis] = self._first_ids[axis] or ids[:200]
            if (changed := changed_in_text(ids, first, self._spool.implicit)).any():
                raise InputError(
                    f"the id {quoted(ids[int(changed.argmax())])} would not read back the same "
                    f"from {self._path}; name .parquet files instead"
                )
        return ids

    def _times(self, times: np.ndarray, zoned: bool) -> pa.Array:
        if times.dtype.kind != "M":
            return from_numpy(times.astype(self._spool.time_type))
        import pyarrow.compute as pc

        instants = from_numpy(times.view(np.int64))
        if self.format.delimiter is None:
            return instants.cast(pa.timestamp("us", "UTC" if zoned else None))
        text = instants.cast(pa.timestamp("us")).cast(pa.string())
        return pc.replace_substring_regex(text, r"\.?0{0,6}$", "Z" * zoned)

    def summary(self) -> dict[str, Any]:
        rows, cols = (int(present.sum()) for present in self.present)
        summary = {"path": self._path, "lines": self.count, "rows": rows, "cols": cols}
        for key, time in zip(("first_time", "last_time"), self._span, strict=False):
            summary[key] = spelling(time) if time.dtype.kind == "M" else time.item()
        return summary
