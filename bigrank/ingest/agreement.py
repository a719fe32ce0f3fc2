"""Whether a source was read as the store's own entries were, and so may be added to them."""

from bigrank.errors import InputError, warn
from bigrank.ingest.files import File
from bigrank.ingest.job import Job
from bigrank.ingest.labelled import FORMATS, are_unlike
from bigrank.ingest.layout import FLAGS
from bigrank.store import COLS, ROWS, Store
from bigrank.store.growing import has_positions

_ROLES = ("rows", "columns", "values")
# What `split` calls them, whatever they were called in its source.
_OWN_LABELS = ("'row'", "'col'", "'value'")


def stacks(job: Job) -> bool:
    """Whether the source is a table or an array whose rows have no ids, and so go below others."""
    return job.summary.layout != "triples" and not job.summary.named[ROWS]


def check_agreement(store: Store, job: Job) -> None:
    """Refuse what cannot be added to the store, and warn of what may have been misread."""
    summary, name = job.summary, job.summary.files[0]
    if name == store.path:
        raise InputError(f"{name} cannot be appended to itself")
    if store.mean_weight and summary.weights is None:
        raise InputError(f"{store.path} has weights and {name} has none; give --weight-column")
    if summary.weights and not store.mean_weight:
        raise InputError(f"{name} has weights and {store.path} has none, so it takes none")
    _check_dimensions(store, job)
    for axis, ids in enumerate((store.row_ids, store.col_ids)):
        if not summary.named[axis] and not has_positions(ids):
            raise InputError(
                f"the {_ROLES[axis]} of {name} have no ids, and those of {store.path} have; "
                "give the entries with their ids"
            )
    unnamed = summary.layout != "triples" and not summary.named[COLS]
    if unnamed and job.shape[COLS] != store.shape[COLS]:
        raise InputError(
            f"{name} has {job.shape[COLS]:,} columns, but {store.path} has {store.shape[COLS]:,}"
        )
    layouts = {summary.layout, store.source.get("layout")}
    if layouts == {"triples"} and summary.named == (True, True):
        _check_columns(store, job)
    elif layouts == {"triples", "table"} and job.guessed:
        raise InputError(
            f"{name} looks like {summary.layout}, and {store.path} was read from "
            f"{store.source['layout']}; say which it is, with --layout"
        )


def _check_dimensions(store: Store, job: Job) -> None:
    before, now = store.source.get("columns", []), job.summary.columns
    if not job.applied or store.source.get("format") not in FORMATS or not are_unlike(before, now):
        return
    problem = (
        f"{store.path} was read as {' by '.join(before[:2])}, and {job.summary.files[0]} as "
        f"{' by '.join(now[:2])}"
    )
    if job.options.row_dims is None:
        raise InputError(f"{problem}; give --row-dims (row_dims=)")
    warn(problem)


def _check_columns(store: Store, job: Job) -> None:
    """A store does not keep the options that it was read with, so they may have been forgotten."""
    before, now = store.source.get("columns", []), job.summary.columns
    for role, label in enumerate(before):
        taken = now[role] if role < len(now) else "no column"
        if job.options.columns[role] is not None or taken in (label, _OWN_LABELS[role]):
            continue
        problem = (
            f"the {_ROLES[role]} of {store.path} came from {label}, and those of "
            f"{job.summary.files[0]} from {taken}"
        )
        if taken in before:
            raise InputError(f"{problem}; give {FLAGS[role]}")
        if role >= len(now) or job.summary.format == store.source.get("format"):
            warn(f"{problem}; {FLAGS[role]} chooses or confirms that")


def doubt_repeats(
    store: Store, read: int, repeats: int, chosen: str | None, files: list[File]
) -> None:
    """Warn if `repeats` of the entries `read` were merged otherwise than the user may expect."""
    source = store.source
    rule = chosen or source.get("duplicates")
    if not repeats or rule not in ("mean", "sum"):
        return
    # Weights add up under `mean`, which keeps it exact, and are averaged under `sum`.
    if store.repeated and (rule == "sum") == bool(store.mean_weight):
        warn(
            "a store does not keep how often each pair came, so the mean of a repeated pair's "
            f"{'weights' if store.mean_weight else 'values'} counts the stored one once, though "
            "it may be a mean itself; ingest everything again for exact means"
        )
    is_matrix = source.get("layout") == "triples" and source.get("named") == [False, False]
    if rule == "sum" and is_matrix and not (chosen or source.get("implicit")):
        warn(
            f"{store.path} was read from a sparse matrix, so values for the same pair are added; "
            "--duplicates last replaces them instead, and --duplicates sum confirms this"
        )
    namesakes = [file.name for file in files if file.name in source.get("files", ())]
    # A job may give each night's file one name, so after the first night only the whole counts.
    if namesakes and (
        repeats == read if source.get("appended", {}).get("sources") else 2 * repeats > read
    ):
        warn(
            f"{store.path} has read a file named {namesakes[0]}, and most of the new "
            "entries repeat its pairs; if that is the same file, it now counts twice"
        )
