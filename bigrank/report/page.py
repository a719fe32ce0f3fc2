"""Gathers the report's figures and fills in its template."""

import logging
import os
from collections.abc import Mapping
from contextlib import ExitStack, closing
from importlib.resources import files
from importlib.util import find_spec
from typing import Any

import numpy as np

from bigrank import __version__
from bigrank.budget import format_bytes, memory_budget
from bigrank.errors import InputError, require, warn
from bigrank.io import output_file, require_apart
from bigrank.io.chunk_cache import CHUNKS
from bigrank.io.scratch import ScratchFile
from bigrank.model.feedback import VALIDATION_TOP
from bigrank.report.measuring import Errors, fitted_entries, measure, ndcg_by_group, put_aside
from bigrank.serve import Model, load
from bigrank.serve.batching import cache_for_batches, release_memory
from bigrank.serve.evaluating import DEFAULT_TOP, MatchedEntries, check_top, reading_for
from bigrank.serve.ranking_metrics import Ranking, measure_lists, verdict
from bigrank.serve.training import files_behind, fitted_on, missing_text, training_store
from bigrank.store import Store

# Lists score every cell of the tested rows, and so many cells take some seconds.
_CHEAP_LISTS = 10**10
# What the process takes under the smallest budgets: Matplotlib and the kernels are most of it.
_LEAST_MEMORY, _LEAST_WITH_LISTS = 380 * 10**6, 430 * 10**6


def write_report(
    model: Model | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    test: Any = None,
    top: int | None = None,
    store: Any = None,
    memory: str | int | None = None,
    force: bool = False,
    **reading: Any,
) -> None:
    """Write one self-contained HTML page about `model`, a Model or its path.

    `test` has entries that the fit has not seen; without it the errors are training errors.
    `store` names the training entries if they have moved. Both take what `ingest` takes, with
    the options in `reading`. With `test`, the page also scores each row's `top` recommendations:
    by default 10, but none for an exact fit or for over 10^10 cells of ratings. A model of
    implicit feedback has those scores in place of the errors.
    """
    if top is not None and test is None:
        raise InputError("--top (top=) scores lists on test entries; give --test (test=) too")
    for module in ("jinja2", "matplotlib"):
        # They are loaded last, when the work has given its memory back.
        if find_spec(module) is None:
            require(module, "report", "the report")
    fitted = model if isinstance(model, Model) else load(model)
    reading = reading_for(fitted, reading)
    require_apart(path, files_behind(fitted), test, store)
    with output_file(os.fspath(path), force) as file, CHUNKS.within(memory):
        entries = training_store(fitted, store, reading, memory)
        if top is not None:
            top = check_top(fitted, top, entries)
        elif entries is not None and _gets_lists(fitted):
            top = DEFAULT_TOP
        _note_memory(memory, top is not None)
        training, held_out, ranking = _measured(fitted, entries, test, top, reading, memory)
        missing = None
        if entries is None and "entries" in fitted.data:
            what = "ranking metrics" if fitted.implicit else "training errors and the baseline"
            missing = f"{what} need {missing_text(fitted)}."
            warn(missing)
        release_memory()
        file.write(_render(fitted, training, held_out, ranking, missing).encode(errors="replace"))


def _measured(
    model: Model,
    entries: Store | None,
    test: Any,
    top: int | None,
    reading: dict[str, Any],
    memory: str | int | None,
) -> tuple[Errors | None, Errors | None, Ranking | None]:
    """The errors on the training `entries` and on the `test`, and the lists' scores.

    The test is read first, and put aside: the kernels, once loaded, leave less room for a reader.
    """
    baseline = training = waiting = pairs = None
    with ExitStack() as stack:
        if test is not None:
            lists = top is not None
            matched = stack.enter_context(MatchedEntries(model, test, reading, memory, lists))
            if not reading.get("implicit"):
                waiting = put_aside(matched, stack.enter_context(closing(ScratchFile())))
            pairs = matched.pairs() if lists else None
            release_memory()
        if entries is not None and not model.implicit:
            baseline = _baseline(entries, memory)
            stack.enter_context(cache_for_batches(model, memory))
            if entries.fingerprint == model.data.get("fingerprint"):
                training = measure(model, baseline, fitted_entries(model, entries))
            else:
                given = stack.enter_context(MatchedEntries(model, entries, {}, memory))
                training = measure(model, baseline, given)
        held_out = None if waiting is None else measure(model, baseline, waiting)
        if pairs is None or top is None:
            return training, held_out, None
        del baseline
        release_memory()
        return training, held_out, measure_lists(model, pairs, top, entries, memory, None)


def _note_memory(memory: str | int | None, lists: bool) -> None:
    if (least := _LEAST_WITH_LISTS if lists else _LEAST_MEMORY) > memory_budget(memory):
        logging.getLogger("bigrank").info(
            "Note: with its libraries the report may take about %s, which is past the budget.",
            format_bytes(least),
        )


def _gets_lists(model: Model) -> bool:
    """Whether the page scores lists without being asked to."""
    m, n = model.shape
    plain = not model.is_complex and not model.settings.get("exact")
    return model.implicit or (plain and m * n <= _CHEAP_LISTS)


def _baseline(store: Store, memory: str | int | None) -> Model | None:
    """The mean and the biases alone, which can be fitted for real values only."""
    from bigrank.api import fit

    return None if store.is_complex else fit(store, rank=0, memory=memory)


def _render(
    model: Model,
    training: Errors | None,
    test: Errors | None,
    ranking: Ranking | None,
    missing: str | None,
) -> str:
    import jinja2

    from bigrank.report import figures

    errors = test or training
    grouped = errors.by_group() if errors and model.rows.counts is not None else None
    baseline_rmse = float(training.rmse[1]) if training and len(training.rmse) > 1 else None
    lists = ranking and ranking.summary()
    ranked = ndcg_by_group(ranking) if ranking and ranking.popular else None
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["number"] = _number
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        model=model,
        name=os.path.basename((model.path or "model").rstrip("/")),
        version=__version__,
        data=_data_facts(model),
        fit=_fit_facts(model),
        measured=[(n, e) for n, e in (("test", test), ("training", training)) if e is not None],
        kind="test" if test else "training",
        missing=missing,
        steps=figures.error_by_step(model, baseline_rmse),
        losses=figures.loss_by_step(model) if model.implicit else None,
        spectrum=figures.spectrum(model),
        residuals=errors and figures.residuals(errors),
        by_entries=grouped and figures.by_entries(grouped, "RMSE", "biases only"),
        groups=grouped and _lines(*grouped),
        lists=lists,
        verdict=lists and verdict(model, lists),
        ndcg_by_entries=ranked and figures.by_entries(ranked, "NDCG", "most popular"),
        ndcg_groups=ranked and _lines(*ranked),
    )


def _lines(names: list[str], counts: np.ndarray, figures: np.ndarray) -> list[Any]:
    return list(zip(names, counts.tolist(), figures.T, strict=True))


def _number(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _data_facts(model: Model) -> dict[str, Any]:
    (m, n), data = model.occupied, model.data
    facts: dict[str, Any] = {"Rows": m, "Columns": n, "Entries": data.get("entries")}
    facts |= {"Measurements": data.get("measurements"), "Operator": data.get("operator")}
    if model.rows.counts is not None:
        entries = sum(int(span.sum()) for span in model.rows.counts.spans())
        facts["Observed"] = f"{100 * entries / (m * n):.3g}%"
    if data.get("min") is not None and not model.is_complex:
        facts["Values"] = f"{_number(data['min'])} to {_number(data['max'])}"
    facts |= {"Mean": data.get("mean"), "Standard deviation": data.get("std")}
    sides = ("row", model.rows, model.row_ids), ("column", model.cols, model.col_ids)
    for name, side, ids in sides:
        if side.counts is not None:
            low, middle, high = _range_and_median(*side.counts.histogram(len(ids.vacant)))
            facts[f"Entries in a {name}"] = f"{low:,} to {high:,}, median {middle:,}"
    facts["Read from"] = fitted_on(model)
    return {name: value for name, value in facts.items() if value is not None}


def _range_and_median(values: np.ndarray, times: np.ndarray) -> tuple[int, int, int]:
    ends = np.cumsum(times)
    middle = np.searchsorted(ends, [(ends[-1] - 1) // 2, ends[-1] // 2], "right")
    return int(values[0]), int(values[middle].mean()), int(values[-1])


def _holdout_ndcg(details: Mapping[str, Any]) -> str | None:
    ours, popular = details.get("holdout_ndcg"), details.get("holdout_popular_ndcg")
    if ours is None or popular is None:
        return None
    return f"{ours:.4f}, against {popular:.4f} for the most popular columns"


def _fit_facts(model: Model) -> dict[str, Any]:
    asked = (
        f"{name} {_number(value)}"
        for name, value in model.settings.items()
        if value is not None and value is not False
    )
    facts = {
        "Method": model.method,
        "Rank": model.rank,
        "Status": model.status.value.replace("_", " "),
        "Steps": model.iterations,
        "Seconds": model.details.get("seconds"),
        "Regularisation": model.details.get("reg"),
        "Unobserved weight": model.details.get("unobserved_weight"),
        "Trials of the weights": model.details.get("trials") or None,
        f"NDCG@{VALIDATION_TOP} on the hold-out": _holdout_ndcg(model.details),
        "RMSE on the fit's hold-out": model.details.get("holdout_rmse"),
        "Rows folded in": model.folded_lines[0] or None,
        "Columns folded in": model.folded_lines[1] or None,
        "Rows placed by their features": model.lines_from_features[0] or None,
        "Columns placed by their features": model.lines_from_features[1] or None,
        "Settings": ", ".join(asked) or None,
    }
    return {name: value for name, value in facts.items() if value is not None}
