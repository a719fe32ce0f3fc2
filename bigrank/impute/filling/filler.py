"""What is learned from a table's observed cells, and fills the gaps of any rows like its own."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from bigrank.engine import Engine, Needs
from bigrank.errors import InputError, warn
from bigrank.fitting.inspection import Names, inspect_entries
from bigrank.fitting.settings import check_rank
from bigrank.impute.filling.augmentation import Augmentation, suits
from bigrank.impute.filling.entries import store_rows
from bigrank.impute.filling.layers import Filler
from bigrank.impute.filling.learning import Learner, UnorderedLearner
from bigrank.impute.filling.limits import Limits, as_one_column, whole_columns
from bigrank.impute.filling.ordered_learning import OrderedLearner
from bigrank.impute.filling.request import Arrangement, Request
from bigrank.impute.filling.samples import thinned
from bigrank.impute.filling.transforms import LOG, candidates
from bigrank.impute.filling.unordered import Unordered
from bigrank.ingest.batches import quoted
from bigrank.io import scratch_path
from bigrank.sampling.columns import Columns, describe_columns
from bigrank.sampling.operator import Sampling
from bigrank.sampling.view import View
from bigrank.store import COLS, ROWS, Store

# Kept from the cache, for the dense samples of a table and for the libraries that read cubes.
_LEARNING_BYTES = 400 * 10**6


def fit_filler(
    store: Store,
    request: Request,
    names: Names | None = None,
    arrangement: Arrangement | None = None,
) -> Filler:
    """With `names` for its rows and columns, the table's outliers and blocks are pointed out."""
    if store.is_complex:
        raise InputError("a table of complex numbers cannot be filled; use `fit`, then `predict`")
    check_rank(request.rank, store.shape)
    arrangement = arrangement or Arrangement()
    arrangement = replace(arrangement, one_unit=arrangement.one_unit or arrangement.records == COLS)
    # A power of two, so that bounds and constants come back exactly.
    scale = float(np.ldexp(1.0, np.frexp(max(abs(store.min), abs(store.max)))[1] - 1))
    columns = _survey(store, scale, request, names, arrangement.one_unit)
    if arrangement.steps is not None:
        with _engine(request) as engine:
            given = engine, store, scale, request, arrangement, False
            if filler := _in_order(OrderedLearner(*given), columns):
                return filler
        arrangement = replace(arrangement, steps=None, assumed=None)
    with _engine(request) as engine, thinned(store, request.seed, request.memory) as sample:
        given = engine, sample, scale, request, arrangement, sample is store
        return _learned(UnorderedLearner(*given), store, columns)


def _in_order(learner: OrderedLearner, columns: Columns | None) -> Filler | None:
    """None if the order was only assumed, and is of no use."""
    store, arrangement = learner.store, learner.arrangement
    if arrangement.assumed is None:
        return _learned(learner, store, columns)
    if not learner.is_promising():
        return None
    filler = _learned(learner, store, columns)
    # Only the order can fill a record that has no values.
    if not learner.order_suits[filler.transform] and store.counts(arrangement.records).all():
        return None
    told = "Neighbours along %s are alike, and are used unless --ordered none."
    logging.getLogger("bigrank").info(told, quoted(arrangement.assumed))
    return filler


@contextmanager
def _engine(request: Request) -> Iterator[Engine]:
    with Engine(memory=request.memory) as engine:
        engine.reserve(Needs(_LEARNING_BYTES))
        yield engine


def _learned(learner: Learner, store: Store, columns: Columns | None) -> Filler:
    """`columns` are those of the store, unless they are all of one unit."""
    request, arrangement, scale = learner.request, learner.arrangement, learner.scale
    columns = columns or as_one_column(store, scale, learner.sample)
    whole = whole_columns(columns, scale, learner.sample)
    learned = learner.learn(columns, candidates(request.transform, columns, learner.sample))
    augmentation = None
    if isinstance(learned.predictor, Unordered) and request.uncertain and suits(learner.store):
        rows = learned.transform.forward(learner.study.rows)
        augmentation = Augmentation.of(learned.predictor, rows)
    n, series = store.shape[COLS], store.shape[1 - arrangement.records]
    rounded = np.broadcast_to(whole & request.whole_numbers, n)
    limits = Limits.of(columns, scale, rounded, learned.transform.kinds == LOG)
    counts = store.counts(COLS)
    if arrangement.records == ROWS:
        limits = replace(limits, low=np.where(counts > 0, limits.low, np.nan))
    fractional = whole & (not request.whole_numbers) & (counts > 0) & (counts < store.shape[ROWS])
    summary = {
        **learned.summary,
        "ordered": arrangement.steps is not None,
        "transforms": learned.transform.named(series),
        "whole": np.flatnonzero(fractional).tolist(),
    }
    spread = np.broadcast_to(columns.units()[1] * scale, n)
    given = learned.predictor, learned.transform, learned.calibration, limits, scale, spread
    return Filler(*given, arrangement, learner.is_whole, request.seed, summary, augmentation)


def _survey(
    store: Store, scale: float, request: Request, names: Names | None, one_unit: bool
) -> Columns | None:
    """The passes over all entries: on the cluster, if its workers can read the store."""
    client = request.client if len(store.shards[ROWS]) > 1 else None
    with Engine(client, memory=request.memory) as engine:
        try:
            engine.check(store.path, partial(store.offsets, ROWS, 0))
        except InputError:
            if client is None:
                raise
            return _survey(store, scale, replace(request, client=None), names, one_unit)
        # Nothing that these passes could cache is worth the memory that learning needs next.
        engine.reserve(Needs(engine.budget // 2))
        data = Sampling(engine, View(store, np.dtype(np.float64), 0.0, scale))
        for message in inspect_entries(data, table=True, names=names).warnings if names else ():
            warn(message)
        return None if one_unit else describe_columns(data)


def fit_rows(
    runs: Iterable[np.ndarray],
    name: str,
    request: Request,
    names: Names | None = None,
    one_unit: bool = False,
) -> Filler:
    """Fit rows that are in memory, with NaN in their gaps."""
    with scratch_path(True) as path:
        store = store_rows(runs, path, name, request.memory)
        return fit_filler(store, request, names, Arrangement(one_unit=one_unit))
