"""The report's charts, drawn by Matplotlib as SVG. No text of the user's enters them."""

import base64
import io
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bigrank.report.measuring import Errors
from bigrank.serve import Model

_MODEL, _HELD_OUT, _BASELINE = "#1f66a8", "#d9730d", "#777777"
_LINES = (("model", _MODEL), ("biases only", _BASELINE))


def _axes(xlabel: str, ylabel: str) -> Any:
    axes = Figure(figsize=(5.4, 3.5), layout="constrained").subplots()
    axes.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e6e6e6")
    return axes


def _image(axes: Any) -> str:
    """The chart as a data URL."""
    if axes.get_legend_handles_labels()[0]:
        axes.figure.legend(loc="outside upper right", ncols=3, frameon=False, fontsize="small")
    file = io.BytesIO()
    # A fixed salt and no date: the same fit gives the same page.
    with matplotlib.rc_context({"svg.hashsalt": "bigrank", "svg.fonttype": "path"}):
        axes.figure.savefig(file, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()


def _log_if_wide(axes: Any, values: np.ndarray) -> None:
    positive = values[values > 0]
    if len(positive) and positive.max() > 100 * positive.min():
        axes.set_yscale("log")


def error_by_step(model: Model, baseline_rmse: float | None) -> str | None:
    axes, drawn = _axes("step", "RMSE"), []
    series = (("train_rmse", "training", _MODEL), ("holdout_rmse", "held out", _HELD_OUT))
    for key, label, color in series:
        errors = np.array([step.get(key) for step in model.history], float)
        if np.isfinite(errors).any():
            steps, marker = np.arange(1, len(errors) + 1), "o" if len(errors) <= 60 else None
            axes.plot(steps, errors, color=color, label=label, marker=marker, markersize=3)
            drawn.append(errors)
    if not drawn:
        return None
    if baseline_rmse is not None:
        axes.axhline(baseline_rmse, color=_BASELINE, linestyle="--", label="biases only, training")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _log_if_wide(axes, np.concatenate(drawn))
    return _image(axes)


def loss_by_step(model: Model) -> str | None:
    losses = [step["loss"] for step in model.history if "loss" in step]
    if not losses:
        return None
    axes = _axes("step", "loss")
    axes.plot(range(1, len(losses) + 1), losses, color=_MODEL, marker="o", markersize=3)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return _image(axes)


def spectrum(model: Model) -> str | None:
    if not model.rank:
        return None
    axes = _axes("component", "singular value")
    axes.bar(np.arange(1, model.rank + 1), model.s, color=_MODEL)
    axes.set_xlim(0.4, model.rank + 0.6)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _log_if_wide(axes, model.s)
    return _image(axes)


def residuals(errors: Errors) -> str:
    axes = _axes("observed minus predicted", "share of entries")
    reach = float(np.quantile(np.abs(errors.residuals), 0.999, axis=1).max()) or 1.0
    edges = np.linspace(-reach, reach, 62)
    for sample, (label, color) in zip(errors.residuals, _LINES, strict=False):
        shares = np.histogram(sample.clip(-reach, reach), edges)[0] / len(sample)
        filled = color == _MODEL
        axes.stairs(shares, edges, fill=filled, alpha=0.75, color=color, label=label, linewidth=1.5)
    return _image(axes)


def by_entries(groups: tuple[list[str], np.ndarray, np.ndarray], figure: str, baseline: str) -> str:
    """A figure for each group of rows: the model's, and the baseline's if there is one."""
    axes, (names, _, lines) = _axes("training entries in the row", figure), groups
    for line, label, color in zip(lines, ("model", baseline), (_MODEL, _BASELINE), strict=False):
        axes.plot(line, color=color, label=label, marker="o", markersize=4)
    axes.set_xticks(range(len(names)), names, rotation=30, ha="right", rotation_mode="anchor")
    return _image(axes)
