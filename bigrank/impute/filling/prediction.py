"""What every model of a table's rows offers, and the windows of rows that it works on."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

# A window has about this many cells, and its rows' covariances this many numbers.
CELLS, COVARIANCES = 2**20, 2**23
# Up to this many columns a table is narrow: the whole covariance of a row is cheap.
NARROW = 64

# Gives standard normal numbers in so many columns, with a row for each row of a window. Windows
# that overlap get the same ones there. With a number of rows too, all windows get the same.
Noise = Callable[..., np.ndarray]


class Window(NamedTuple):
    """Rows in transformed units, with NaN in their gaps."""

    rows: np.ndarray
    # Their positions among those that were fitted, if they were.
    positions: np.ndarray | None = None
    # If they are ordered, each one's distance from the one before it.
    steps: np.ndarray | None = None

    def part(self, at: slice) -> "Window":
        return Window(self.rows[at], *(None if part is None else part[at] for part in self[1:]))


class Prediction(NamedTuple):
    """`mean` is for all cells, and the rest for the wanted ones, in the order of the rows."""

    mean: np.ndarray
    # The logarithm of the model's own variance, and then whatever else may tell of the error.
    features: np.ndarray | None = None
    # Standard normal numbers, correlated as the errors are.
    deviates: np.ndarray | None = None


class Predictor(Protocol):
    @property
    def height(self) -> int:
        """The rows to predict at once: a multiple of any `halo`."""

    @property
    def halo(self) -> int:
        """The rows that those need on either side."""

    def predict(
        self, window: Window, wanted: np.ndarray | None = None, noise: Noise | None = None
    ) -> Prediction:
        """With features if some cells are `wanted`, and with deviates if there is `noise` too."""


def windows(
    predictor: Predictor, rows: int, numbers: range | None = None
) -> Iterator[tuple[slice, slice]]:
    """Each window's rows, and where those that it is for lie within it."""
    height, halo = predictor.height, predictor.halo
    for number in range(-(-rows // height)) if numbers is None else numbers:
        top, bottom = number * height, min((number + 1) * height, rows)
        start = max(top - halo, 0)
        yield slice(start, min(bottom + halo, rows)), slice(top - start, bottom - start)


def within(cells: np.ndarray, inner: slice) -> np.ndarray:
    """Those of a window's cells that are not in its halo."""
    kept = np.zeros(cells.shape, bool)
    kept[inner] = cells[inner]
    return kept


def predict_cells(predictor: Predictor, table: Window, wanted: np.ndarray) -> Prediction:
    """For a table of any height. Here `mean` too is for the wanted cells."""
    means, features = [], []
    for outer, inner in windows(predictor, len(wanted)):
        if (some := within(wanted[outer], inner)).any():
            found = predictor.predict(table.part(outer), some)
            assert found.features is not None
            means.append(found.mean[some])
            features.append(found.features)
    return Prediction(np.concatenate(means), np.hstack(features))
