"""Losses: what each entry weighs in its line's regression."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bigrank.sampling.entries import Entries


class Loss(Protocol):
    def weigh(self, entries: Entries, other: np.ndarray) -> Entries:
        """The entries with their targets as values and, unless all are 1, a field "weight".

        `other` is the table of the side that is held fixed.
        """


@dataclass(frozen=True)
class Squared:
    """The squared error, which takes the entries as they are."""

    def weigh(self, entries: Entries, other: np.ndarray) -> Entries:
        return entries


@dataclass(frozen=True, eq=False)
class ColumnNoise:
    """The squared error over a noise variance for each column."""

    variance: np.ndarray

    def weigh(self, entries: Entries, other: np.ndarray) -> Entries:
        weights = (1 / self.variance[entries.picks()]).astype(other.dtype)
        return entries._replace(fields={**entries.fields, "weight": weights}, key=None)


@dataclass(frozen=True, eq=False)
class Interactions:
    """Implicit feedback: an entry's value weighs a target of 1, and every cell has one of 0 too.

    The cells add one Gram matrix to every line's normal equations. The fixed side must be in the
    basis in which that is diagonal, and `gram` is the diagonal times the cells' weight.
    """

    gram: np.ndarray

    def weigh(self, entries: Entries, other: np.ndarray) -> Entries:
        ones = np.broadcast_to(other.dtype.type(1), entries.values.shape)
        return entries._replace(fields={"value": ones, "weight": entries.values}, key=None)
