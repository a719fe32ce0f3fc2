"""The sampling operator: A(X) is the entries of X that a store has observed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bigrank.engine import Engine
from bigrank.kernels.products import entry_products, residual_product
from bigrank.kernels.regression import regress
from bigrank.kernels.tiles import AHEAD, new_table
from bigrank.linalg import Factored
from bigrank.linalg.tall import joined, row_blocks
from bigrank.sampling.spilled import Mixed, Spilled, write_block
from bigrank.sampling.view import (
    Entries,
    Holdout,
    View,
    plain,
    real_pairs,
    run_pass,
    table,
)
from bigrank.solver.measurements import Vector
from bigrank.store import COLS, ROWS

# A penalty that holds a coordinate at zero.
FIXED = 1e30
# A squared error below this many roundings for each entry gets a pass of its own.
_CANCELLED = 1e5


class Regression(NamedTuple):
    """The solved table of one side, and means over those of its lines that have entries."""

    table: np.ndarray
    error: float
    spread: float
    mean: np.ndarray
    square: np.ndarray
    variance: np.ndarray


class Sampling:
    """The `Measurements` of matrix completion. Every method is a pass over the store's blocks."""

    lipschitz = 1.0

    def __init__(self, engine: Engine, view: View) -> None:
        self.engine, self.view = engine, view
        self.shape, self.dtype, self.scale = view.store.shape, view.dtype, view.scale

    def but(self, **changes: Any) -> "Sampling":
        """The same store through a changed `View`."""
        return Sampling(self.engine, replace(self.view, **changes))

    def split(self, fraction: float, seed: int) -> tuple["Sampling", "Sampling"]:
        """The entries to train on, and those held out."""
        kept, held = (self.but(holdout=Holdout(fraction, seed, held)) for held in (False, True))
        return kept, held

    def run(
        self, axis: int, function: Callable[..., Any], own: np.ndarray | None, *shared: Any
    ) -> Iterator[tuple[slice, Any]]:
        return run_pass(self.engine, self.view, axis, function, own, *shared)

    def right_table(self, X: Factored, *more: np.ndarray) -> np.ndarray:
        """The table whose rows, times those of X.U, are the entries of X."""
        return table(self.dtype, X.V, *more, scales=X.s.conj())

    def counts(self, axis: int) -> np.ndarray:
        """How many entries each line has."""
        if self.view.holdout is None:
            return np.diff(self.view.store.offsets(axis))
        counts = np.zeros(self.shape[axis], np.int64)
        for lines, part in self.run(axis, _counts, None):
            counts[lines] += part
        return counts

    @cached_property
    def count(self) -> int:
        return int(self.counts(ROWS).sum()) if self.view.holdout else self.view.store.entries

    @cached_property
    def energy(self) -> float:
        return self.error(Factored.zero(self.shape, self.dtype))

    @property
    def gain(self) -> float:
        return self.count / (self.shape[0] * self.shape[1])

    def apply(self, X: Factored) -> np.ndarray:
        """A(X), in row order. Unlike every other result here, it is as long as the data."""
        parts = self.run(ROWS, _values, X.U, self.right_table(X))
        return np.concatenate([part for _, part in parts])

    def error(self, X: Factored, weight: float = 1.0) -> float:
        other = self.right_table(X)
        return sum(part for _, part in self.run(ROWS, _error, X.U, other, weight))

    def residual(self, X: Factored, weight: float = 1.0) -> "Residual":
        return Residual(self, X, weight)

    def survey(
        self, X: Factored, before: Factored, W: np.ndarray
    ) -> tuple[float, float, np.ndarray]:
        tables = self.right_table(X, W), self.right_table(before)
        out, error, change = np.zeros((len(X.U), W.shape[1]), self.dtype), 0.0, 0.0
        for lines, (part, missed, moved) in self.run(
            ROWS, _survey, joined(X.U, before.U), *tables, X.rank, W.shape[1]
        ):
            _place(out, lines, part)
            error, change = error + missed, change + moved
        return error, change, out

    def misfit(self, X: Factored) -> Vector:
        """Both orders are computed, since neither can be had from the other within a block."""
        spilled = Spilled() if self.view.store.blocks > 1 else None
        folder = spilled and spilled.folder
        blocks: tuple[list, list] = spilled.blocks if spilled else ([], [])
        for axis, side in ((ROWS, X), (COLS, X.H)):
            other = self.right_table(side)
            blocks[axis].extend(part for _, part in self.run(axis, _misfit, side.U, other, folder))
        return spilled or np.concatenate(blocks)

    def mixed(self, weight: float, vector: Vector, share: float) -> "Sampling":
        return Sampling(self.engine, Mixed.of(self.view, weight, vector, share))

    def atom_system(self, X: Factored) -> tuple[np.ndarray, np.ndarray]:
        parts = self.run(ROWS, _atom_system, X.U, np.ascontiguousarray(X.V.conj()), X.s)
        system: Any = sum(part for _, part in parts)
        return system[:, :-1], system[:, -1]

    def explicit(self) -> tuple[Any, np.ndarray]:
        """The sparse p x mn matrix of A, and b: for the dense methods, on small problems."""
        from scipy.sparse import csr_array

        parts = [part for _, part in self.run(ROWS, _cells, None, self.shape[1])]
        cells, b = (np.concatenate(side) for side in zip(*parts, strict=True))
        picks = np.ones(len(b)), cells, np.arange(len(b) + 1)
        return csr_array(picks, (len(b), self.shape[0] * self.shape[1])), b

    def solve(self, axis: int, other: np.ndarray, penalty: float) -> np.ndarray:
        return self._ridge(axis, other, penalty)[0]

    def fitted(self, left: np.ndarray, penalty: float) -> tuple[Factored, float]:
        right, error = self._ridge(COLS, left, penalty)
        X = Factored.product(left, right)
        # The regression's own error is a difference of sums of about 1 for each entry.
        sound = error > _CANCELLED * np.finfo(self.dtype).eps * self.count
        return X, error if sound else self.error(X)

    def _ridge(self, axis: int, other: np.ndarray, penalty: float) -> tuple[np.ndarray, float]:
        columns = real_pairs(other[:1]).shape[1]
        prior = np.array([[penalty] * columns + [FIXED], [0.0] * (columns + 1)])
        no_bias = np.zeros((len(other), 1), self.dtype)
        fit = self.regress(axis, table(self.dtype, other, no_bias), prior, 0.0)
        return fit.table[:, :columns].view(self.dtype), fit.error

    def regress(self, axis: int, other: np.ndarray, prior: np.ndarray, noise: float) -> Regression:
        """Solve each line on the table `other`, as `kernels.regression` defines."""
        whole = self.view.store.blocks == 1
        solved = new_table(self.shape[axis], other.shape[1], other.dtype)
        totals: Any = 0.0
        records: dict[int, np.ndarray] = {}
        for lines, (part, sums, edges) in self.run(
            axis, _regress, None, other, prior, noise, whole
        ):
            solved[lines], totals = part, totals + sums
            ends = dict.fromkeys((lines.start, lines.stop - 1))
            for line, record in zip(ends, edges, strict=False):
                records[line] = records.get(line, 0.0) + record.astype(np.float64)
        if not whole:
            # A block's first and last lines may go on in its neighbours.
            empty = np.zeros(len(records) + 1, np.int64), np.zeros(AHEAD, np.uint32), other[0, :0]
            joined = np.array(list(records.values()), other.dtype)
            solved[list(records)], sums, _ = regress(*empty, other, prior, noise, True, joined)
            totals += sums
        means = totals[3:].reshape(3, -1) / max(totals[0], 1)
        return Regression(solved, float(totals[1]), float(totals[2]), *means)


@dataclass(frozen=True)
class Residual:
    """A*(weight * b - A(X)): a sparse matrix whose entries are computed as it multiplies."""

    data: Sampling
    X: Factored
    weight: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape

    def dot(self, W: np.ndarray) -> np.ndarray:
        return self._multiply(ROWS, self.X, W)

    def rdot(self, Z: np.ndarray) -> np.ndarray:
        return self._multiply(COLS, self.X.H, Z)

    def _multiply(self, axis: int, X: Factored, W: np.ndarray) -> np.ndarray:
        other = self.data.right_table(X, W)
        out = np.zeros((len(X.U), W.shape[1]), self.data.dtype)
        for lines, part in self.data.run(axis, _product, X.U, other, W.shape[1], self.weight):
            _place(out, lines, part)
        return out


def _place(out: np.ndarray, lines: slice, part: np.ndarray) -> None:
    """A block's first line may have begun in the block before."""
    out[lines.start] += part[0]
    out[lines.start + 1 : lines.stop] = part[1:]


def _counts(entries: Entries, _: None) -> np.ndarray:
    return np.diff(entries.offsets)


def _cells(entries: Entries, _: None, columns: int) -> tuple[np.ndarray, np.ndarray]:
    rows = np.repeat(np.arange(entries.first, entries.stop), np.diff(entries.offsets))
    return rows * columns + entries.indices[: len(rows)], entries.values


def _fused(
    entries: Entries, own: np.ndarray, other: np.ndarray, columns: int, weight: float
) -> tuple[np.ndarray, np.ndarray]:
    dtype = entries.values.dtype
    own, columns = real_pairs(plain(own, dtype)), columns * (1 + (dtype.kind == "c"))
    return residual_product(*entries.real(), own, other, columns, weight)


def _product(entries: Entries, *arguments: Any) -> np.ndarray:
    return np.ascontiguousarray(_fused(entries, *arguments)[0]).view(entries.values.dtype)


def _values(entries: Entries, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    return -_fused(entries, own, other, 0, 0.0)[1].view(entries.values.dtype)


def _misfit(entries: Entries, own: np.ndarray, other: np.ndarray, folder: Any) -> Any:
    values = _fused(entries, own, other, 0, 1.0)[1].view(entries.values.dtype)
    return values if folder is None else write_block(folder, values)


def _error(entries: Entries, own: np.ndarray, other: np.ndarray, weight: float) -> float:
    return _squared(_fused(entries, own, other, 0, weight)[1])


def _survey(
    entries: Entries, own: np.ndarray, other: np.ndarray, older: np.ndarray, rank: int, columns: int
) -> tuple[np.ndarray, float, float]:
    sums, residuals = _fused(entries, own[:, :rank], other, columns, 1.0)
    change = _fused(entries, own[:, rank:], older, 0, 1.0)[1]
    change -= residuals
    product = np.ascontiguousarray(sums).view(entries.values.dtype)
    return product, _squared(residuals), _squared(change)


def _squared(values: np.ndarray) -> float:
    """In short runs, since one long sum in single precision would lose digits."""
    runs, rest = values[len(values) % 1024 :].reshape(-1, 1024), values[: len(values) % 1024]
    return float(np.vecdot(runs, runs).sum(dtype=np.float64) + rest @ rest)


def _atom_system(entries: Entries, own: np.ndarray, other: np.ndarray, s: np.ndarray) -> np.ndarray:
    dtype = entries.values.dtype
    own, other = plain(own, dtype), plain(other, dtype)
    lines = np.repeat(np.arange(len(own), dtype=np.uint32), np.diff(entries.offsets))
    system = np.zeros((len(s), len(s) + 1), np.result_type(dtype, np.float64))
    buffer = np.empty((min(len(lines), 2048), len(s)), dtype)
    for part in row_blocks(len(lines), 2048):
        Z = buffer[: part.stop - part.start]
        entry_products(lines[part], entries.indices[part], own, other, Z)
        adjoint = Z.conj().T
        system[:, :-1] += adjoint @ Z
        system[:, -1] += adjoint @ (entries.values[part] - Z @ s)
    return system


def _regress(entries: Entries, _: None, other: np.ndarray, *settings: Any) -> Any:
    return regress(*entries.real(), other, *settings)
