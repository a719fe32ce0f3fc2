"""Which weights `ials` tries next: a climb on a grid, from a guess that the density gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from operator import contains, getitem

from bigrank.model.feedback import OPTIONS, Weights

# The steps from the first guess, in each of the `OPTIONS`.
Point = tuple[int, ...]

GUESS = (0,) * len(OPTIONS)
# At the first guess, all cells weigh so many times as much as the entries, and the regularisation
# removes a component below this share of the largest that chance would give.
_CELLS, _THRESHOLD = 20, 0.45
_CELLS_STEP, _THRESHOLD_STEP = 3, 1.5
# The values of the last three coordinates, by their steps.
_DAMPINGS = {0: 0.0, 1: 0.25, 2: 0.5}
_LEVELS = (_DAMPINGS, _DAMPINGS, {-1: 0.0, 0: 0.5, 1: 1.0})
# A coordinate and a direction, in the order in which they have most often paid.
_MOVES = ((0, 1), (0, -1), (4, -1), (2, 1), (3, 1), (1, 1), (1, -1), (4, 1), (2, -1), (3, -1))
# A smaller gain is not worth a move.
_GAIN = 1.002


@dataclass(frozen=True)
class Trial:
    point: Point
    ndcg: float


def chance_level(shape: tuple[int, int], density: float) -> float:
    """The norm of a random matrix of ones of this density, less its mean, over sqrt(m n)."""
    return density**0.5 * (shape[0] ** -0.5 + shape[1] ** -0.5)


@dataclass(frozen=True)
class Search:
    """`given` has the user's values, by the names in `OPTIONS`. Those are not searched."""

    shape: tuple[int, int]
    density: float
    given: Mapping[str, float]
    most_trials: int

    def weights(self, point: Point) -> Weights:
        cells = _CELLS * self.density * float(_CELLS_STEP) ** point[1]
        cells = self.given.get("unobserved_weight", cells)
        threshold = _THRESHOLD * _THRESHOLD_STEP ** point[0]
        reg = threshold * chance_level(self.shape, self.density) / (cells + self.density)
        chosen = reg, cells, *map(getitem, _LEVELS, point[2:])
        # Three digits, so that the figures that the user sees give this fit again.
        rounded = (float(f"{value:.3g}") for value in chosen)
        return Weights(**{**dict(zip(OPTIONS, rounded, strict=True)), **self.given})

    @property
    def is_needed(self) -> bool:
        return not {"reg", "unobserved_weight"} <= self.given.keys()

    def best(self, trials: tuple[Trial, ...]) -> Trial:
        return self._climb(trials)[-1]

    def next_point(self, trials: tuple[Trial, ...]) -> Point | None:
        """An untried neighbour of the best point, straight ahead if possible."""
        if not trials:
            return GUESS
        if not self.is_needed or len(trials) >= self.most_trials:
            return None
        *before, best = (trial.point for trial in self._climb(trials))
        ahead = [tuple(2 * b - a for a, b in zip(last, best, strict=True)) for last in before[-1:]]
        around = [
            tuple(value + step * (n == axis) for n, value in enumerate(best))
            for axis, step in _MOVES
            if OPTIONS[axis] not in self.given
        ]
        tried = {trial.point for trial in trials}
        allowed = (p for p in ahead + around if all(map(contains, _LEVELS, p[2:])))
        return next((point for point in allowed if point not in tried), None)

    def _climb(self, trials: tuple[Trial, ...]) -> list[Trial]:
        path = [trials[0]]
        for trial in trials:
            path += [trial] if trial.ndcg > _GAIN * path[-1].ndcg else []
        return path
