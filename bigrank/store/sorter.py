"""Sorts any number of entries into row order and column order, within a memory budget."""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial

import numpy as np

from bigrank.budget import spare
from bigrank.io.scratch import require_scratch
from bigrank.store.ordering import (
    Repeated,
    Tally,
    Triples,
    compress,
    expand,
    in_orders,
    join,
    position_type,
)
from bigrank.store.reader import COLS, ROWS, Block
from bigrank.store.spill import THREADS, Spill, SpilledRun, cut_lines, in_order

# Sorting holds up to this many copies of its entries at once.
_COPIES = 5
# Whatever the budget, sorting may use this much; and more than this makes it no faster.
LEAST_BYTES = 16 << 20
_MOST_BYTES = 2 << 30

Positions = tuple[np.ndarray | None, np.ndarray | None]
Sink = Callable[[int, Block], None]


class Sorter:
    """Holds entries in memory while they fit, and on the scratch disk from then on."""

    def __init__(self, budget: int, policy: str) -> None:
        self._policy = policy
        # The other half is for whatever produces the entries, and for arrays of one item a line.
        self._allowance = min(max(spare(budget) // 2, LEAST_BYTES), _MOST_BYTES)
        self._held: list[Triples] = []
        self._held_count = 0
        self._entry_bytes = 12
        self._spills: list[Spill] = []
        self._counts = [np.zeros(0, np.int64), np.zeros(0, np.int64)]

    @property
    def bucket_size(self) -> int:
        """The entries in a run or a bucket, when one is in work on each thread and one is done."""
        return self._allowance // (self._entry_bytes * _COPIES * (THREADS + 1))

    def expect(self, entries: int, entry_bytes: int) -> None:
        """Fail now if this many entries will not fit on the scratch disk."""
        if entries * entry_bytes * _COPIES > self._allowance:
            require_scratch(2 * entries * entry_bytes)

    def add(self, entries: Triples) -> None:
        """Keep entries, at most `bucket_size` of them. Their arrays now belong to the sorter."""
        self._entry_bytes = max(self._entry_bytes, sum(part.itemsize for part in entries))
        self._held.append(entries)
        self._held_count += len(entries.values)
        if self._held_count > self.bucket_size * (1 if self._spills else THREADS + 1):
            self._spill(keep=1)

    def sort(
        self, shape: tuple[int, int], positions: Positions, sink: Sink, axes: list[int]
    ) -> None:
        """Call `sink(axis, block)` with consecutive pieces of row order, then of column order."""
        if self._spills:
            self._spill(keep=0)
            self._sort_on_disk(shape, positions, sink, COLS in axes)
            return
        by_row = compress(_placed(self._release(len(self._held)), positions))
        by_row, by_col = in_orders(by_row, self._policy, COLS in axes)
        sink(ROWS, by_row)
        if by_col is not None:
            sink(COLS, by_col)

    def close(self) -> None:
        self._held.clear()
        for spill in self._spills:
            spill.file.close()

    def _release(self, pieces: int) -> Triples:
        entries = join(self._held[:pieces])
        del self._held[:pieces]
        self._held_count -= len(entries.values)
        return entries

    def _spill(self, keep: int) -> None:
        """Write runs of at most a bucket's size, until no more than `keep` of them is held."""
        if not self._spills:
            self._spills.append(Spill())
        spill = self._spills[ROWS]
        while self._held_count > keep * self.bucket_size:
            ends = np.cumsum([len(piece.values) for piece in self._held])
            entries = self._release(max(1, int(ends.searchsorted(self.bucket_size, "right"))))
            spill.runs.append(spill.write(entries))
            for axis in (ROWS, COLS):
                self._counts[axis] = _count(self._counts[axis], entries[axis])

    def _sort_on_disk(
        self, shape: tuple[int, int], positions: Positions, sink: Sink, both: bool
    ) -> None:
        rows = self._spills[ROWS]
        require_scratch(rows.file.size * both)
        row_edges, col_edges = (self._edges(axis, shape, positions) for axis in (ROWS, COLS))
        _regroup(rows, row_edges, positions)
        cols = Spill()
        self._spills.append(cols)

        def sort_rows(load: Callable[[], Triples]) -> tuple[Block, SpilledRun | None]:
            by_row, by_col = in_orders(compress(load()), self._policy, both)
            if by_col is None:
                return by_row, None
            within = np.clip(col_edges - by_col.first, 0, len(by_col.offsets) - 1)
            return by_row, cols.write(expand(by_col), by_col.offsets[within])

        with closing(in_order(sort_rows, self._row_buckets(len(row_edges) - 1, shape))) as done:
            for by_row, run in done:
                sink(ROWS, by_row)
                cols.runs += [run] if run else []
        rows.file.close()
        # The runs ascend by row, so grouping by column is all that is left to do.
        loads = self._col_buckets(len(col_edges) - 1)
        with closing(in_order(lambda load: compress(load()), loads)) as blocks:
            for by_col in blocks:
                sink(COLS, by_col)

    def _edges(self, axis: int, shape: tuple[int, int], positions: Positions) -> np.ndarray:
        by_code, self._counts[axis] = self._counts[axis], np.zeros(0, np.int64)
        moves = positions[axis]
        if moves is None:
            return cut_lines(by_code[: shape[axis]], self.bucket_size)
        counts = np.zeros(shape[axis], np.int64)
        np.add.at(counts, moves[: len(by_code)], by_code[: len(moves)])
        return cut_lines(counts, self.bucket_size)

    def _row_buckets(self, buckets: int, shape: tuple[int, int]) -> Iterator[Callable[[], Triples]]:
        spill = self._spills[ROWS]
        for bucket in range(buckets):
            if spill.size(bucket) > self.bucket_size:
                yield from self._long_row(bucket, shape[COLS])
            elif runs := spill.holders(bucket):
                yield partial(spill.gather, bucket, runs)

    def _long_row(self, bucket: int, width: int) -> Iterator[Callable[[], Triples]]:
        """One row that overfills a bucket, merged in a slot for each column and cut in pieces."""
        spill = self._spills[ROWS]
        runs = spill.holders(bucket)
        tally = Tally(width, np.result_type(*{run.dtypes[2] for run in runs}), self._policy)
        for run in runs:
            rows, cols, values = spill.gather(bucket, [run])
            tally.add(cols, values)
        row = rows[:1].copy()
        if self._policy == "error" and tally.counts.max() > 1:
            raise Repeated(int(row[0]), int(tally.counts.argmax()))
        for first in range(0, width, self.bucket_size):
            cols = np.flatnonzero(tally.counts[first : first + self.bucket_size]) + first
            if len(cols):
                cols = cols.astype(position_type(width))
                yield partial(Triples, row.repeat(len(cols)), cols, tally.values(cols))

    def _col_buckets(self, buckets: int) -> Iterator[Callable[[], Triples]]:
        spill = self._spills[COLS]
        for bucket in range(buckets):
            runs = spill.holders(bucket)
            if spill.size(bucket) > self.bucket_size:  # One column, which is in order already.
                yield from (partial(spill.gather, bucket, [run]) for run in runs)
            elif runs:
                yield partial(spill.gather, bucket, runs)


def _regroup(spill: Spill, edges: np.ndarray, positions: Positions) -> None:
    numbers = np.arange(len(edges) - 1, dtype=np.min_scalar_type(len(edges)))
    buckets = numbers.repeat(np.diff(edges))
    convert = partial(_placed, positions=positions)
    for _ in in_order(lambda run: spill.regroup(run, edges, buckets, convert), spill.runs):
        pass


def _placed(entries: Triples, positions: Positions) -> Triples:
    """Replace codes with final positions."""
    rows, cols = (
        codes if moves is None else moves.take(codes)
        for codes, moves in zip(entries[:2], positions, strict=True)
    )
    return Triples(rows, cols, entries.values)


def _count(counts: np.ndarray, codes: np.ndarray) -> np.ndarray:
    needed = int(codes.max()) + 1
    if needed > len(counts):
        grown = np.zeros(needed + needed // 4, np.int64)
        grown[: len(counts)] = counts
        counts = grown
    np.add.at(counts, codes, 1)
    return counts
