"""The parts of a fitted model."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from bigrank.errors import BigrankError
from bigrank.model.checks import as_json, check_array
from bigrank.model.feedback import Feedback
from bigrank.model.folded import FoldedEntries
from bigrank.model.lines import Lines, Source
from bigrank.model.posterior import Posterior
from bigrank.model.status import Status
from bigrank.store import Ids, Store


@dataclass(init=False, eq=False)
class SideFactors:
    """What a model has for each of its rows, or each of its columns: U or V, biases and counts.

    `from_features` is 1 for a line that has no entries, and was placed by its features instead.
    """

    factors: Lines
    bias: Lines
    counts: Lines | None
    from_features: Lines | None = None

    def __init__(
        self,
        factors: Source,
        bias: Source,
        counts: Source | None = None,
        from_features: Source | None = None,
    ) -> None:
        self.factors, self.bias = Lines.of(factors), Lines.of(bias)
        self.counts = None if counts is None else Lines.of(counts)
        if from_features is not None:
            self.from_features = Lines.of(from_features)

    def known(self, positions: np.ndarray) -> np.ndarray:
        """Replace by -1 the lines that the model has neither entries nor features for."""
        if self.counts is None:
            return positions
        known = self.counts.take(positions) > 0
        if self.from_features is not None:
            known |= self.are_from_features(positions)
        return np.where(known, positions, -1)

    def are_from_features(self, positions: np.ndarray) -> np.ndarray:
        """Which of these lines rest on their features alone. Position -1 does not."""
        if self.from_features is None:
            return np.zeros(positions.shape, bool)
        return self.from_features.take(positions) > 0

    def conjugated(self) -> "SideFactors":
        """With the conjugate of its factors. Real ones are not copied."""
        if self.factors.dtype.kind != "c":
            return self
        return replace(self, factors=Lines(self.factors.whole().conj()))

    def check(self, name: str, factor: str, lines: int, rank: int) -> None:
        self.factors.check(factor, (lines, rank), "fc")
        self.bias.check(f"{name} bias", (lines,), "fc")
        if self.counts is not None:
            self.counts.check("count of entries", (lines,), "iu", signed=False)
        if self.from_features is not None:
            self.from_features.check(f"mark of {name}s placed by features", (lines,), "u")


# The names, in the constructor and in the format, of each side's arrays.
SIDES = {
    f"{side}s": {factor: "factors"}
    | {f"{side}_{name}": name for name in ("bias", "counts", "from_features")}
    for side, factor in (("row", "U"), ("col", "V"))
}


@dataclass(kw_only=True, eq=False, repr=False)
class _Fields:
    """`U` and its like are not fields, so that `dataclasses.replace` does not read them."""

    rows: SideFactors
    cols: SideFactors
    s: np.ndarray
    mean: float | complex
    row_ids: Ids
    col_ids: Ids
    clip: tuple[float, float] | None = None
    data: dict[str, Any] = field(default_factory=dict)
    method: str
    status: Status
    iterations: int
    history: list[dict[str, Any]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    posterior: Posterior | None = None
    # Only a model of implicit feedback has this.
    feedback: Feedback | None = None
    # What turns the factors of exported vectors towards those of the model that it started from.
    frame: np.ndarray | None = None
    # The entries of rows and columns that were folded in, which no store holds.
    folded: FoldedEntries | None = None
    # Neither is saved: the store of the fit, and where the model was loaded from.
    store: Store | None = None
    path: str | None = None


class Result(_Fields):
    """A fitted m x n matrix: mean + row_bias[i] + col_bias[j] + (U @ diag(s) @ V^H)[i, j].

    `U` (m x r) and `V` (n x r) are orthonormal, and everything is in the data's units.
    Predictions are held within `clip`.

    The constructor takes `U`, `V`, `row_bias`, `col_bias`, `row_counts` and `col_counts` in memory
    or on disk. Those attributes read their array whole; `rows` and `cols` read parts of them.
    """

    def __init__(self, **parts: Any) -> None:
        for side, names in SIDES.items():
            given = {own: parts.pop(name) for name, own in names.items() if name in parts}
            parts[side] = replace(parts[side], **given) if side in parts else SideFactors(**given)
        super().__init__(**parts)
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
        check_array("s", self.s, (rank,), "f")
        check_array("mean", self.mean, ())
        self.rows.check("row", "U", m, rank)
        self.cols.check("column", "V", n, rank)
        if self.clip is not None:
            check_array("range", self.clip, (2,))
            if self.clip[0] > self.clip[1] or self.is_complex:
                raise BigrankError(f"the model's values cannot be clipped to {self.clip}")
        for part in (self.posterior, self.folded):
            if part is not None:
                part.check((m, n))
        if self.feedback is not None:
            self.feedback.check(rank)
        if self.frame is not None:
            parts = len(self.posterior.parts) if self.posterior else 0
            check_array("frame", self.frame, (parts or rank, self.frame.shape[-1]), "f")

    def with_parts(self, **parts: Any) -> "Result":
        """A model that shares all other fields. Unlike `replace`, it checks and copies nothing."""
        result = Result.__new__(Result)
        vars(result).update({part.name: getattr(self, part.name) for part in fields(self)} | parts)
        return result

    def transposed(self) -> "Result":
        """The model of the transposed matrix. Its `data` and `store` are still those of the fit."""
        return self.with_parts(
            rows=self.cols.conjugated(),
            cols=self.rows.conjugated(),
            row_ids=self.col_ids,
            col_ids=self.row_ids,
            posterior=self.posterior and self.posterior.transposed(),
            feedback=self.feedback and self.feedback.transposed(self.s),
            folded=self.folded and self.folded.transposed(),
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_ids), len(self.col_ids)

    @property
    def occupied(self) -> tuple[int, int]:
        """How many rows and columns have an id: the shape, less the vacant positions."""
        return self.row_ids.occupied, self.col_ids.occupied

    @property
    def on_disk(self) -> bool:
        """Whether the ids or the factors of either side are read a chunk at a time."""
        parts = self.row_ids, self.col_ids, self.rows.factors, self.cols.factors
        return any(part.on_disk for part in parts)

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def implicit(self) -> bool:
        """Whether its scores rank interactions, and do not predict values."""
        return self.feedback is not None

    @property
    def folded_lines(self) -> tuple[int, ...]:
        """How many rows, and how many columns, have been solved since the fit."""
        return tuple(len(side.solved) for side in self.folded.sides) if self.folded else (0, 0)

    @property
    def lines_from_features(self) -> tuple[int, ...]:
        """How many rows, and how many columns, have no entries and rest on their features."""
        marks = self.rows.from_features, self.cols.from_features
        return tuple(int(sum(map(np.count_nonzero, m.spans()))) if m else 0 for m in marks)

    @property
    def is_complex(self) -> bool:
        parts = (self.rows.factors, self.cols.factors, self.rows.bias, self.cols.bias)
        return isinstance(self.mean, complex) or any(part.dtype.kind == "c" for part in parts)

    @property
    def U(self) -> np.ndarray:
        return self.rows.factors.whole()

    @property
    def V(self) -> np.ndarray:
        return self.cols.factors.whole()

    @property
    def row_bias(self) -> np.ndarray:
        return self.rows.bias.whole()

    @property
    def col_bias(self) -> np.ndarray:
        return self.cols.bias.whole()

    @property
    def row_counts(self) -> np.ndarray | None:
        return None if self.rows.counts is None else self.rows.counts.whole()

    @property
    def col_counts(self) -> np.ndarray | None:
        return None if self.cols.counts is None else self.cols.counts.whole()

    def __getstate__(self) -> dict[str, Any]:
        # A scratch store ends with its process; any other is found again by its path.
        return {**self.__dict__, "store": None}
