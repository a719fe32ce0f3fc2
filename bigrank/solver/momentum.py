"""Nesterov's momentum on factored matrices, with O'Donoghue and Candès's adaptive restart."""

from dataclasses import dataclass, replace

from bigrank.linalg import Factored


@dataclass(frozen=True, eq=False)
class Momentum:
    """The iterate before the latest, its distance from it, and the steps since a restart."""

    previous: Factored | None = None
    moved: float = 0.0
    run: int = 0

    @property
    def weight(self) -> float:
        return self.run / (self.run + 3)

    def ahead(self, X: Factored) -> Factored:
        if self.previous is None or not self.run:
            return X
        return extrapolated(X, self.previous, self.weight)

    def after(self, old: Factored, new: Factored) -> "Momentum":
        """After a step from `ahead(old)` to `new`. It restarts if the step had to turn back."""
        moved = new.distance(old)
        if self.previous is None or not self.run:
            return Momentum(old, moved, 1)
        # The inner product of the last two moves, from the sides of their triangle.
        along = (new.distance(self.previous) ** 2 - moved**2 - self.moved**2) / 2
        return Momentum(old, moved, 0 if self.weight * along > moved**2 else self.run + 1)


def extrapolated(X: Factored, previous: Factored, weight: float) -> Factored:
    """X + weight * (X - previous), which has the components of both."""
    return replace(X, s=X.s * (1 + weight)) - replace(previous, s=previous.s * weight)
