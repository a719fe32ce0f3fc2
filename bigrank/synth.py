"""Synthetic stores of any size, made a stripe of rows at a time."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice, pairwise
from typing import Any

import numpy as np

from bigrank.budget import memory_budget
from bigrank.engine.executor import DaskExecutor
from bigrank.errors import InputError
from bigrank.io.overlap import are_nested
from bigrank.io.places import PathLike
from bigrank.store import Ids, Store, StoreWriter
from bigrank.store.axes import require_line_memory
from bigrank.store.resuming import finished, identify
from bigrank.store.runs import Run, RunWriter
from bigrank.store.spill import Spill
from bigrank.store.writer import SMALL

# The standard deviation of the noise of each kind, unless another is asked for.
NOISE = {"gaussian": 0.0, "ratings": 0.72}
# Each stripe has its own random streams, so these sizes are part of what a seed means.
_STRIPE_ENTRIES, _STRIPE_ROWS = 2**17, 2**15
_COLUMNS, _ROWS, _COUNTS, _MASK, _NOISE = range(5)
_TRAIN, _TEST = 0, 1
# A task draws this many stripes.
_STRIPES = 16

# Ratings: the mean, and the standard deviations of the biases and of the low-rank taste, in stars.
_MEAN, _ROW_BIAS, _COL_BIAS, _TASTE = 3.55, 0.42, 0.45, 0.55
# The standard deviations of the logarithms of row activity and column popularity.
_ROW_SKEW, _COL_SKEW = 1.1, 1.7


def synth(
    path: PathLike,
    rows: int,
    cols: int,
    entries: int,
    rank: int,
    kind: str = "gaussian",
    noise: float | None = None,
    seed: int = 0,
    memory: str | int | None = None,
    force: bool = False,
    shard_size: int | None = None,
    test: tuple[PathLike, int] | None = None,
    client: Any = None,
    resume: bool = False,
) -> Store:
    """Write a store of exactly `entries` distinct entries of a random low-rank matrix.

    "gaussian" is a product of two standard normal factors, sampled uniformly. "ratings" has
    long-tailed row and column popularity, biases, and half-star values from 0.5 to 5. `noise` is a
    standard deviation. `test=(path, count)` also writes further entries of the same matrix to a
    second store, and does not change the first. The result depends on neither `memory` nor
    the `client`. With `resume`, a killed run goes on.
    """
    outputs = [(path, entries), *([test] if test else [])]
    _check(rows, cols, rank, kind, noise, seed, outputs)
    budget = memory_budget(memory)
    # The column factor, the columns' popularity, and the longest possible row on each thread.
    require_line_memory((rows, cols), budget, (8 * rank + 40) * cols + 120 * min(cols, entries))
    noise = NOISE[kind] if noise is None else float(noise)
    recipe = {"kind": kind, "rank": rank, "noise": noise, "seed": seed}
    totals = [int(count) for _, count in outputs]
    given = int(rows), int(cols), kind, int(rank), noise, int(seed)
    with ExitStack() as stack:
        unfinished = []
        for part, (where, count) in enumerate(outputs):
            identity = identify(given, totals[: part + 1], shard_size)
            if resume and finished(where, identity):
                continue
            executor, resumed = DaskExecutor(memory, client), identity if resume else None
            writer = StoreWriter(
                where, None, "error", shard_size, force, executor=executor, resume=resumed
            )
            stack.enter_context(writer).expect(
                count, np.float32 if kind == "ratings" else np.float64
            )
            unfinished.append((part, writer, identity))
        sample = _Sample(_Matrix(*given), totals)
        for part, writer, identity in unfinished:
            if totals[part] > SMALL:
                writer.executor.start(identity=identity)
            _fill(writer, sample, part)
            source = {"synth": recipe, "identity": identity}
            writer.finish(Ids.positions(rows), Ids.positions(cols), source=source)
    return Store(path)


def _fill(writer: StoreWriter, sample: "_Sample", part: int) -> None:
    executor, stripes = writer.executor, sample.jobs(part)
    jobs = iter(lambda: list(islice(stripes, _STRIPES)), [])
    for runs in executor.map(_draw, jobs, sample, executor.spill, executor.room):
        writer.extend(runs)


def _draw(stripes: list[Any], sample: "_Sample", spill: Spill, room: int) -> list[Run]:
    writer = RunWriter(spill, room)
    for stripe in stripes:
        writer.add(*sample.draw(stripe))
    return writer.close()


class _Matrix:
    """The whole matrix. The column factor is held; a stripe's row factor is made on demand."""

    def __init__(self, rows: int, cols: int, kind: str, rank: int, noise: float, seed: int) -> None:
        self.rows, self.cols, self._noise, self._seed = rows, cols, noise, seed
        self.is_ratings = kind == "ratings"
        self._dtype: Any = np.float32 if self.is_ratings else np.float64
        random = self.random(_COLUMNS)
        self._right = random.standard_normal((cols, rank), self._dtype)
        self.activity, self.popularity = np.ones(rows), np.ones(cols, np.int64)
        if self.is_ratings:
            spectrum = 1 / np.sqrt(np.arange(1, rank + 1))
            self._right *= _TASTE * spectrum / np.linalg.norm(spectrum)
            fame, merit = random.standard_normal((2, cols))
            # Popular columns are rated a little higher. The shift centres the observed mean.
            bias = _COL_BIAS * (0.3 * (fame - _COL_SKEW) + 0.95 * merit)
            self._col_bias = (_MEAN + bias).astype(np.float32)
            self.activity = np.exp(_ROW_SKEW * random.standard_normal(rows))
            weights = np.exp(_COL_SKEW * np.minimum(fame, 3))
            tickets = max(4 * cols, min(32 * cols, 2**20))
            self.popularity = np.ceil(weights * (tickets / weights.sum())).astype(np.int64)

    def random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=stream))

    def values(
        self, stripe: range, rows: np.ndarray, cols: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """Noisy values at these places. `rows` count from the stripe's first."""
        shape = (len(stripe), self._right.shape[1] + 1)
        drawn = self.random(_ROWS, stripe.start).standard_normal(shape, self._dtype)
        left, row_bias = np.ascontiguousarray(drawn[:, 1:]), _ROW_BIAS * drawn[:, 0]
        values = np.empty(len(rows), self._dtype)
        step = max(1, 2**16 // shape[1])  # The gathered factors stay in the processor's cache.
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            pair = left.take(rows[part], 0), self._right.take(cols[part], 0)
            np.einsum("ij,ij->i", *pair, out=values[part])
        if self._noise:
            values += self._noise * random.standard_normal(len(values), self._dtype)
        if not self.is_ratings:
            return values
        values += row_bias[rows] + self._col_bias[cols]
        return np.clip(np.rint(2 * values) / 2, 0.5, 5)


class _Sample:
    """Which entries are observed. A place is a key: row in the stripe x columns + column."""

    def __init__(self, matrix: _Matrix, totals: list[int]) -> None:
        self._matrix = matrix
        # A column is drawn as often as it has tickets.
        self._tickets = np.arange(matrix.cols, dtype=np.min_scalar_type(matrix.cols))
        self._tickets = self._tickets.repeat(matrix.popularity)
        self._counts: list[np.ndarray] = []
        for part, total in enumerate(totals):
            room = np.full(matrix.rows, matrix.cols) - sum(self._counts)
            self._counts.append(self._share(total, room, matrix.random(_COUNTS, part)))

    def _share(self, total: int, room: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Share `total` entries among the rows, by their activity and within their room."""
        if not self._matrix.is_ratings and room.sum() < 10**9:  # NumPy's limit for the exact law.
            return random.multivariate_hypergeometric(room, total)
        counts = np.zeros_like(room)
        while missing := total - int(counts.sum()):
            weights = self._matrix.activity * (room - counts)
            counts = np.minimum(counts + random.multinomial(missing, weights / weights.sum()), room)
        return counts

    def jobs(self, part: int) -> Iterator[tuple[int, range, range]]:
        """(part, stripe, rows within the stripe), each of a bounded number of entries."""
        for first, stop in pairwise(
            _cut_lines(self._counts[_TRAIN], _STRIPE_ENTRIES, _STRIPE_ROWS)
        ):
            edges = _cut_lines(self._counts[part][first:stop], _STRIPE_ENTRIES)
            yield from ((part, range(first, stop), range(*pair)) for pair in pairwise(edges))

    def draw(self, job: tuple[int, range, range]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        part, stripe, within = job
        keys = self._keys(_TRAIN, stripe, range(len(stripe)), np.empty(0, np.int64))
        if part == _TEST:
            keys = self._keys(_TEST, stripe, within, taken=keys)
        rows, cols = np.divmod(keys, self._matrix.cols)
        random = self._matrix.random(_NOISE, part, stripe.start + within.start)
        return rows + stripe.start, cols, self._matrix.values(stripe, rows, cols, random)

    def _keys(self, part: int, stripe: range, within: range, taken: np.ndarray) -> np.ndarray:
        """The part's keys in some rows of a stripe, ascending, and none of them in `taken`."""
        width = self._matrix.cols
        random = self._matrix.random(_MASK, part, stripe.start + within.start)
        rows = np.arange(within.start, within.stop)
        missing = self._counts[part][stripe.start + rows]
        # Drawing and rejecting repeats is slow for a row that is filling up.
        crowded = sum(counts[stripe.start + rows] for counts in self._counts[: part + 1])
        crowded = (crowded > width // 8) & (missing > 0)
        found = [self._race(rows[crowded], missing[crowded], taken, random)]
        missing[crowded] = 0
        while missing.any():
            keys = (rows * width).repeat(missing)
            keys += self._tickets[random.integers(len(self._tickets), size=len(keys))]
            keys.sort()
            fresh = np.append(True, keys[1:] != keys[:-1])
            for earlier in (taken, *found[1:]):
                fresh &= ~_among(keys, earlier)
            found.append(keys[fresh])
            missing = np.bincount(keys[~fresh] // width - within.start, minlength=len(rows))
        return np.sort(np.concatenate(found), kind="stable")

    def _race(
        self, rows: np.ndarray, counts: np.ndarray, taken: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """Weighted sampling without replacement: the first columns to ring on random clocks."""
        width = self._matrix.cols
        if not len(rows):
            return np.empty(0, np.int64)
        clocks = random.standard_exponential((len(rows), width))
        clocks /= self._matrix.popularity
        taken_rows, taken_cols = np.divmod(taken[_among(taken // width, rows)], width)
        clocks[rows.searchsorted(taken_rows), taken_cols] = np.inf
        firsts = clocks.argsort(axis=1)[np.arange(width) < counts[:, None]]
        return np.sort((rows * width).repeat(counts) + firsts)


def _cut_lines(counts: np.ndarray, limit: int, most_lines: int | None = None) -> np.ndarray:
    """Edges of ranges of lines that each have at most `limit` entries, or else a single line."""
    ends = np.cumsum(counts)
    edges = [0]
    while (first := edges[-1]) < len(counts):
        stop = int(ends.searchsorted(ends[first] - counts[first] + limit, "right"))
        edges.append(min(max(stop, first + 1), first + (most_lines or limit)))
    return np.array(edges)


def _among(keys: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    if not len(ascending):
        return np.zeros(len(keys), bool)
    return ascending.take(ascending.searchsorted(keys), mode="clip") == keys


def _check(
    rows: int,
    cols: int,
    rank: int,
    kind: str,
    noise: float | None,
    seed: int,
    outputs: list[tuple[PathLike, int]],
) -> None:
    counts = dict(zip(("entries", "test entries"), (count for _, count in outputs), strict=False))
    for name, number in {"rows": rows, "cols": cols, "rank": rank, **counts}.items():
        if not isinstance(number, int | np.integer) or number < 1:
            raise InputError(f"{name} must be a positive integer, not {number!r}")
    if kind not in NOISE:
        raise InputError(f"kind must be one of {', '.join(NOISE)}, not {kind!r}")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed must be a non-negative integer, not {seed!r}")
    if noise is not None and not 0 <= noise < math.inf:
        raise InputError(f"noise must be zero or a positive number, not {noise!r}")
    size = f"a matrix of {rows:,} x {cols:,}"
    if rank > min(rows, cols):
        raise InputError(f"rank {rank} is above the size of {size}")
    if (total := sum(counts.values())) > int(rows) * int(cols):
        raise InputError(f"{size} does not have {total:,} distinct entries")
    if len(outputs) > 1 and are_nested(outputs[_TRAIN][0], outputs[_TEST][0]):
        raise InputError("the test entries need an output of their own, beside the other")
