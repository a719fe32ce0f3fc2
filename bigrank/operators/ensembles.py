"""The nearly isometric ensembles of Recht, Fazel and Parrilo, drawn block by block from a seed."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from bigrank.budget import format_bytes, memory_budget
from bigrank.errors import InputError, whole
from bigrank.linalg.tall import row_blocks
from bigrank.operators.linear import BLOCK, Operator, design_of, double


class Random(Operator):
    """An operator that a seed fixes, scaled so that |A(X)|^2 is |X|^2 on average."""

    def __init__(
        self, shape: tuple[int, int], count: int, *, seed: int = 0, dtype: Any = float
    ) -> None:
        super().__init__(shape, count, double(dtype))
        self.seed = whole("seed", seed, 0)

    def _generator(self, block: int) -> np.random.Generator:
        # Apart from `default_rng(seed)`, from which the user may have drawn the matrix itself.
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(2**31, block)))

    def _check_orthogonal(self) -> None:
        if self.count > self._size:
            raise InputError(
                f"{type(self).__name__} has at most one measurement for each of the matrix's "
                f"{self._size:,} entries, not {self.count:,}"
            )


class Ensemble(Random):
    """Independent entries. Blocks within `memory` are kept; others are drawn again at each use."""

    def __init__(
        self,
        shape: tuple[int, int],
        count: int,
        *,
        seed: int = 0,
        dtype: Any = float,
        memory: str | int | None = None,
    ) -> None:
        super().__init__(shape, count, seed=seed, dtype=dtype)
        self._budget = memory_budget(memory) // (2 if memory is None else 1)
        self._rows = row_blocks(self.count, max(1, BLOCK // self._width))
        self._kept: dict[int, np.ndarray] = {}
        self._check()

    @property
    def _width(self) -> int:
        """The numbers drawn for each measurement."""
        return self._size

    def _check(self) -> None:
        """Refuse sizes that the ensemble cannot have."""

    def _draw(self, generator: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
        """Real numbers of mean 0 and variance 1."""
        raise NotImplementedError

    def _blocks(self, stop: int | None = None) -> Iterator[tuple[slice, np.ndarray]]:
        parts = self.dtype.itemsize // 8
        for number, rows in enumerate(self._rows[:stop]):
            if (block := self._kept.get(number)) is None:
                size = rows.stop - rows.start, parts * self._width
                block = self._draw(self._generator(number), size).view(self.dtype)
                block /= np.sqrt(parts * self.count)
                if rows.stop * block[0].nbytes <= self._budget:
                    self._kept[number] = block
            yield rows, block

    def _forward(self, columns: np.ndarray) -> np.ndarray:
        return np.vstack([block @ columns for _, block in self._blocks()])

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        total: Any = sum(columns[rows].conj().T @ block for rows, block in self._blocks())
        return total.conj().T

    def _design(self, axis: int, other: np.ndarray) -> np.ndarray:
        return np.vstack([design_of(block, self.shape, axis, other) for _, block in self._blocks()])

    def _matrix(self) -> np.ndarray:
        return np.vstack([block for _, block in self._blocks()])


class Gaussian(Ensemble):
    """`count` measurements whose weights are normal, with variance 1 / count."""

    def _draw(self, generator: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
        return generator.standard_normal(size)


class Bernoulli(Ensemble):
    """`count` measurements whose weights are +-sqrt(1 / count), with equal odds."""

    def _draw(self, generator: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
        return 2.0 * generator.integers(2, size=size, dtype=np.int8) - 1


class Ternary(Ensemble):
    """`count` measurements whose weights are 0 with odds 2/3, and else +-sqrt(3 / count)."""

    def _draw(self, generator: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
        faces = np.sqrt(3) * np.array([1, -1, 0, 0, 0, 0])
        return faces[generator.integers(6, size=size, dtype=np.int8)]


class Projection(Gaussian):
    """Coordinates in a uniformly random subspace of dimension `count`, times sqrt(mn / count).

    The rows are Gaussian ones made orthogonal by a count x count factor, which must fit in memory.
    """

    @cached_property
    def norm(self) -> float:
        return float(np.sqrt(self._size / self.count))

    def _check(self) -> None:
        self._check_orthogonal()
        needed = self.count**2 * self.dtype.itemsize
        if needed > self._budget:
            raise InputError(
                f"a projection of {self.count:,} measurements needs {format_bytes(needed)}; "
                "raise `memory`, or use Gaussian or Fourier"
            )
        self._budget -= needed

    @cached_property
    def _factor(self) -> np.ndarray:
        gram = np.zeros((self.count, self.count), self.dtype, order="F")
        for number, (rows, block) in enumerate(self._blocks()):
            for earlier, other in self._blocks(number + 1):
                gram[rows, earlier] = block @ other.conj().T / self.norm**2
        return cholesky(gram, lower=True, overwrite_a=True)

    def _whiten(self, columns: np.ndarray, trans: str = "N") -> np.ndarray:
        return solve_triangular(self._factor, columns, trans, lower=True, check_finite=False)

    def _forward(self, columns: np.ndarray) -> np.ndarray:
        return self._whiten(super()._forward(columns))

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        return super()._backward(self._whiten(columns, "C"))

    def _design(self, axis: int, other: np.ndarray) -> np.ndarray:
        return self._whiten(super()._design(axis, other))

    def _matrix(self) -> np.ndarray:
        return self._whiten(super()._matrix())
