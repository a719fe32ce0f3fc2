"""How well a model does on test entries, which are read once."""

import logging
import math
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from bigrank.errors import InputError, warn, whole
from bigrank.ingest import ReadOptions, is_in_memory, read
from bigrank.ingest.sources import as_store, check_reading, is_store
from bigrank.io import scratch_path
from bigrank.model import Result
from bigrank.serve.batching import cache_for_batches, joined_batches
from bigrank.serve.pair_sorter import PairSorter
from bigrank.serve.predicting import Matcher, tell_read, values_at
from bigrank.serve.ranking_metrics import measure_lists
from bigrank.serve.training import latest_store, missing_text, training_store
from bigrank.store import Store

DEFAULT_TOP = 10
# Above this share of the test, a note becomes a warning.
_MANY = 0.1
# Row positions, column positions and values. An unknown line is -1.
Matched = tuple[np.ndarray, np.ndarray, np.ndarray]


def reading_for(model: Result, reading: dict[str, Any]) -> dict[str, Any]:
    """The options for reading entries that go with this model."""
    check_reading(reading)
    return {**reading, "implicit": True} if model.implicit else reading


class MatchedEntries(ExitStack):
    """A context in which to iterate once over (row positions, column positions, values).

    With `for_lists`, the pairs are also put aside. `pairs` sorts them into a scratch store, which
    has each row's pairs together and each pair once.
    """

    def __init__(
        self,
        model: Result,
        source: Any,
        reading: dict[str, Any],
        memory: str | int | None = None,
        for_lists: bool = False,
    ) -> None:
        super().__init__()
        self.match, self.not_positive = Matcher(model), 0
        self._model, self._source, self._memory = model, source, memory
        keep = for_lists and not is_store(source)
        self._sorter = self.enter_context(closing(PairSorter())) if keep else None
        self._batches = self.enter_context(closing(self._read(ReadOptions(**reading))))

    def __iter__(self) -> Iterator[Matched]:
        return self._batches

    def pairs(self) -> Store:
        """Read what is left, and give a store of the pairs, which lasts as long as the context."""
        for _ in self:
            pass
        if self._sorter is None:
            return as_store(self._source, {}, self._memory)
        path = self.enter_context(scratch_path(is_in_memory(self._source)))
        return self._sorter.sort(path, self._memory)

    def _read(self, options: ReadOptions) -> Generator[Matched, None, None]:
        reading = read(self._source, options)
        with cache_for_batches(self._model, self._memory):
            for batch in joined_batches(reading, self._model, self._memory):
                assert batch.values is not None
                self.not_positive += int(np.count_nonzero(batch.values.real <= 0))
                if self._sorter is not None:
                    self._sorter.add(batch)
                yield *self.match(batch.rows, batch.cols), batch.values
        if not is_store(self._source):
            tell_read(reading.summary)
        self.match.tell(counted=True)


def check_top(model: Result, top: int, entries: Store | None) -> int:
    """`top`, if the model can give lists without the columns that its rows have seen."""
    top = whole("top", top, 1)
    if model.is_complex:
        raise InputError("complex values have no order, so --top (top=) needs a real model")
    if entries is None and model.rows.counts is not None:
        raise InputError(f"the ranking metrics need {missing_text(model)}")
    return top


def evaluate(
    model: Result,
    source: Any,
    *,
    top: int | None,
    store: Any,
    memory: str | int | None,
    client: Any,
    reading: dict[str, Any],
) -> dict[str, Any]:
    """What `Model.evaluate` returns."""
    reading = reading_for(model, reading)
    implicit, entries = reading.get("implicit"), None
    if top is None and implicit:
        top = DEFAULT_TOP
    if top is not None:
        if store is None:
            with cache_for_batches(model, memory):
                entries = latest_store(model, memory)
        else:
            entries = training_store(model, store, reading, memory)
        top = check_top(model, top, entries)
    elif store is not None:
        raise InputError("--store (store=) is for the ranking metrics; give --top (top=) too")
    with MatchedEntries(model, source, reading, memory, top is not None) as test:
        errors = {} if implicit else _errors(model, test)
        lists = {}
        if top is not None:
            lists = measure_lists(model, test.pairs(), top, entries, memory, client).summary()
    counts = {key: getattr(test.match, key) for key in ("count", "unknown_rows", "unknown_cols")}
    if lists:
        _tell_of_pairs(model, test, lists["seen_pairs"])
    return errors | counts | lists


def _tell_of_pairs(model: Result, test: MatchedEntries, seen: int) -> None:
    total = test.match.count

    def tell(count: int, text: str, doubtful: bool) -> None:
        text = f"{count:,} {text}"
        if doubtful and count > _MANY * total:
            warn(text)
        elif count:
            logging.getLogger("bigrank").info("Note: %s.", text)

    tell(
        seen,
        "of the test pairs are training pairs too. Lists leave those out, so they count as misses "
        "for the model and for the most popular columns alike",
        doubtful=True,
    )
    tell(
        test.not_positive,
        "of the test values are 0 or less, and count as interactions like the others; "
        "leave them out of the test if they are not",
        doubtful=model.implicit,
    )


def _errors(model: Result, test: MatchedEntries) -> dict[str, Any]:
    norm = absolute = 0.0
    for rows, cols, values in test:
        errors = np.abs(values - values_at(model, rows, cols))
        norm = math.hypot(norm, _norm(errors))
        absolute += float(errors.sum())
    count, span = test.match.count, _training_span(model)
    mae = absolute / count
    return {"rmse": norm / math.sqrt(count), "mae": mae, "nmae": mae / span if span else None}


def _norm(errors: np.ndarray) -> float:
    """The Euclidean norm, even where the squares would overflow or vanish."""
    largest = float(errors.max(initial=0))
    return largest * float(np.linalg.norm(errors / largest)) if largest else 0.0


def _training_span(model: Result) -> float | None:
    low, high = model.data.get("min"), model.data.get("max")
    if model.is_complex or low is None or high is None:
        return None
    return float(high - low)
