"""A model in a few lines for people, and in one object for programs."""

from typing import Any

from bigrank.ingest.batches import counted
from bigrank.model import Result, Status
from bigrank.model.feedback import VALIDATION_TOP, Weights


def model_info(model: Result) -> dict[str, Any]:
    """What `bigrank info --json` prints. The data's figures are those of the fitted store."""
    return {
        "kind": "model",
        "rows": model.occupied[0],
        "cols": model.occupied[1],
        **{key: model.data.get(key) for key in ("entries", "min", "max", "mean")},
        "rank": model.rank,
        "method": model.method,
        "status": model.status.value,
        "iterations": model.iterations,
        "train_rmse": model.details.get("train_rmse"),
        "has_std": model.posterior is not None,
        "folded_rows": model.folded_lines[0],
        "folded_cols": model.folded_lines[1],
        "store": model.data.get("path"),
        "settings": model.settings,
        "details": model.details,
    }


def describe_model(model: Result) -> list[str]:
    """What was fitted, how well, and why the fit stopped."""
    (m, n), steps = model.occupied, model.iterations
    exact = ", exact" if model.settings.get("exact") else ""
    trials = model.details.get("trials")
    seconds = model.details.get("seconds")
    lines = [
        f"Model of {m:,} rows x {n:,} columns, rank {model.rank} ({model.method}{exact}).",
        f"{_outcome(model)} It took "
        + (f"{counted(trials, 'trial')}, " if trials else "")
        + counted(steps, "step")
        + ("." if seconds is None else f" and {seconds:,.1f} s."),
    ]
    lines += _describe_errors(model.details)
    if model.feedback is not None:
        lines += _describe_lists(model.feedback.weights, model.details)
    for noun, count in zip(("Rows", "Columns"), model.folded_lines, strict=True):
        if count:
            lines.append(f"{noun} folded in since the fit: {count:,}.")
    for noun, count in zip(("Rows", "Columns"), model.lines_from_features, strict=True):
        if count:
            lines.append(f"{noun} with features and no entries: {count:,}.")
    return lines


def _describe_errors(details: dict[str, Any]) -> list[str]:
    train, held = details.get("train_rmse"), details.get("holdout_rmse")
    if (biases := details.get("holdout_bias_rmse")) is None:
        pairs = (train, "training"), (held, "held-out")
        errors = [f"{rmse:.4g} on {name} entries" for rmse, name in pairs if rmse is not None]
        return [f"RMSE {', '.join(errors)}."] if errors else []
    return [
        f"RMSE {train:.4g} on training entries.",
        f"On unseen entries expect an RMSE of about {held:.4g}, against {biases:.4g} for biases "
        f"alone (from {details['holdout_entries']:,} held-out entries).",
    ]


def _describe_lists(weights: Weights, details: dict[str, Any]) -> list[str]:
    given = {name: details.get(name, x) for name, x in weights.options().items()}
    flags = " ".join(f"--{name.replace('_', '-')} {x:g}" for name, x in given.items())
    lines = [f"It ranks interactions, with the weights {flags}"]
    if "holdout_ndcg" in details:
        lines.append(
            f"NDCG@{VALIDATION_TOP} on held-out entries: {details['holdout_ndcg']:.3f}, against "
            f"{details['holdout_popular_ndcg']:.3f} for the most popular columns."
        )
    return lines


def _outcome(model: Result) -> str:
    """The status, with the opening words of each of the fit's warnings."""
    doubts = ", and ".join(text.partition(":")[0] for text in model.details.get("warnings", ()))
    if not doubts:
        return model.status.sentence
    if model.status == Status.CONVERGED:
        return f"The fit converged, but {doubts}."
    return f"{model.status.sentence} Also, {doubts}."


def describe_entries(model: Result) -> list[str]:
    """What the model was fitted on, unless that was measurements, and the fit's warnings."""
    from bigrank.serve.training import fitted_on

    data, place = model.data, fitted_on(model)
    warnings = [f"The fit warned that {text}." for text in model.details.get("warnings", ())]
    if "entries" not in data:
        return warnings
    values = "" if model.is_complex else f" with values from {data['min']:g} to {data['max']:g}"
    where = f", in {place}." if place else "."
    return [f"Fitted on {data['entries']:,} entries{values}{where}", *warnings]
