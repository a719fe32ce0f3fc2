"""The parts of a fitted model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigrank.errors import BigrankError
from bigrank.model.checks import as_json, check_array, check_not_negative
from bigrank.model.lists import ColumnLists
from bigrank.model.posterior import Posterior
from bigrank.model.status import Status
from bigrank.store import Ids, Store


@dataclass(kw_only=True, eq=False, repr=False)
class Result:
    """A fitted m x n matrix: mean + row_bias[i] + col_bias[j] + (U @ diag(s) @ V^H)[i, j].

    `U` (m x r) and `V` (n x r) are orthonormal, and everything is in the data's units.
    Predictions are held within `clip`.
    """

    U: np.ndarray
    s: np.ndarray
    V: np.ndarray
    mean: float | complex
    row_bias: np.ndarray
    col_bias: np.ndarray
    row_ids: Ids
    col_ids: Ids
    row_counts: np.ndarray | None = None
    col_counts: np.ndarray | None = None
    clip: tuple[float, float] | None = None
    data: dict[str, Any] = field(default_factory=dict)
    method: str
    status: Status
    iterations: int
    history: list[dict[str, Any]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    posterior: Posterior | None = None
    # The entries of rows that were folded in, which no store holds.
    folded: ColumnLists | None = None
    # Neither is saved: the store of the fit, and where the model was loaded from.
    store: Store | None = None
    path: str | None = None

    def __post_init__(self) -> None:
        self.mean = complex(self.mean) if np.iscomplexobj(self.mean) else float(self.mean.real)
        self.status, self.iterations = Status(self.status), int(self.iterations)
        if self.clip is not None:
            low, high = self.clip
            self.clip = (float(low), float(high))
        self.data, self.history = as_json(self.data), as_json(self.history)
        self.settings, self.details = as_json(self.settings), as_json(self.details)
        self.check()

    def check(self) -> None:
        """Refuse parts that do not fit each other, or that hold NaN or infinity."""
        (m, n), rank = self.shape, np.size(self.s)
        check_array("U", self.U, (m, rank))
        check_array("s", self.s, (rank,), "f")
        check_array("V", self.V, (n, rank))
        check_array("mean", self.mean, ())
        check_array("row bias", self.row_bias, (m,))
        check_array("column bias", self.col_bias, (n,))
        for counts, lines in ((self.row_counts, m), (self.col_counts, n)):
            if counts is not None:
                check_not_negative("count of entries", counts, (lines,), "iu")
        if self.clip is not None:
            check_array("range", self.clip, (2,))
            if self.clip[0] > self.clip[1] or self.is_complex:
                raise BigrankError(f"the model's values cannot be clipped to {self.clip}")
        for part in (self.posterior, self.folded):
            if part is not None:
                part.check((m, n))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_ids), len(self.col_ids)

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def is_complex(self) -> bool:
        return any(map(np.iscomplexobj, (self.U, self.V, self.mean, self.row_bias, self.col_bias)))

    def __getstate__(self) -> dict[str, Any]:
        # A scratch store ends with its process; any other is found again by its path.
        return {**self.__dict__, "store": None}
