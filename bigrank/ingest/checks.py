"""Signs of a misreading that show only once all ids are known."""

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError, warn
from bigrank.ingest.arrow import from_numpy, matches, to_numpy
from bigrank.ingest.batches import counted, quoted
from bigrank.ingest.job import Job
from bigrank.ingest.layout import FLAGS
from bigrank.ingest.triples import ROLES
from bigrank.store import Ids, Store

# More ids than this were not typed by hand.
_TYPED = 100_000
_CHECKED_BYTES = 2**24
_ROUNDED = r"\d[.,]\d{1,5}E\+[1-3]\d"
# Ids that may have a plainer spelling, or a line break.
_UNUSUAL = rf"(?s:.*(?:[^ -~]|  ).*| .*|.* )|\d+\.0|{_ROUNDED}"
# What a reader does not see, or a program adds to a number.
_SPELLINGS = (
    (r"[\x{ad}\x{200b}\x{200e}\x{200f}\x{2060}\x{feff}]", ""),
    (r"\s+", " "),
    (r"^ | $", ""),
    (r"^(\d+)\.0$", r"\1"),
)


def check_ids(
    job: Job, row_ids: Ids, col_ids: Ids, rows: np.ndarray | None, cols: np.ndarray | None
) -> None:
    """`rows` and `cols` are the positions of a table's names, in the order that they were read."""
    if job.summary.layout == "table":
        _check_names(job, row_ids, rows, "row")
        if job.summary.file_count == 1:
            _check_names(job, col_ids, cols, "column")
    else:
        _check_guesses(job, row_ids, col_ids)
    for ids in (row_ids, col_ids):
        if ids.kind == "text":
            _check_text(ids)


def check_repeats(job: Job, store: Store, expected: bool) -> None:
    """Repeats are `expected` if the user or the format has said what becomes of them."""
    if job.implicit:
        return
    doubtful = job.guessed or (not expected and (job.guessed_ids or job.spare_columns))
    if job.summary.layout == "triples" and doubtful and store.repeated > max(store.entries, 20):
        table = ", or for a table --layout table" if job.guessed else ""
        warn(
            f"most lines of {job.summary.files[0]} repeat a pair; --duplicates says how to merge "
            f"them. If the columns are wrong, give --row-column and --col-column{table}"
        )


def _check_names(job: Job, ids: Ids, positions: np.ndarray | None, noun: str) -> None:
    if positions is None or len(positions) == len(ids):
        return
    example = quoted(ids.take([int(np.bincount(positions).argmax())])[0])
    repeats = (
        f"{counted(len(positions) - len(ids), f'{noun} name')} in the table, such as {example}"
    )
    if (
        job.guessed
        and noun == "row"
        and job.summary.file_count == 1
        and len(ids) < 0.8 * len(positions)
    ):
        raise InputError(
            f"{job.summary.files[0]} began like a table, but repeats {repeats}; give --layout "
            "triples, or --layout table to merge rows of one name"
        )
    hint = "; --skip-columns 1 numbers the rows instead" * (noun == "row" and not job.applied)
    warn(f"the input repeats {repeats}; {noun}s of one name are merged{hint}")


def _check_guesses(job: Job, row_ids: Ids, col_ids: Ids) -> None:
    """Ids come again. A column with a new value on every line is an index, a time or a name."""
    summary = job.summary
    name, lines = summary.files[0], summary.entries
    if lines + summary.empty_values <= 3:
        return
    for axis in job.guessed_ids:
        distinct = len((row_ids, col_ids)[axis])
        if lines < 10 or distinct < lines - lines // 20:
            continue
        doubt = (
            f"{'each' if distinct == lines else 'nearly each'} line of {name} has its own value in "
            f"{summary.columns[axis]}, so it is an index or a time rather than {ROLES[axis]}; "
            + "--skip-columns 1 leaves it out, and " * (not axis and job.spare_columns > 0)
            + f"{', '.join(FLAGS)} choose or confirm the columns"
            + ". For a table, give --layout table" * (not axis and job.guessed)
        )
        if distinct == lines and job.spare_columns and not axis:
            raise InputError(doubt)
        if axis or distinct < lines or not job.guessed or col_ids.kind != "int":
            job.warn(doubt, "lonely")
    if job.guessed and len(row_ids) == lines and col_ids.kind == "int":
        index = ", with --skip-columns 1 if that column is an index" if job.spare_columns else ""
        doubt = (
            f"each line of {name} has a row id of its own, so it may be a table rather than "
            f"triples; give --layout table or --layout triples{index}"
        )
        if job.header:
            raise InputError(doubt)
        job.warn(doubt, "lonely")


def _check_text(ids: Ids) -> None:
    text = _matching(ids, _UNUSUAL)
    twins = _twins(ids, text, False) if len(text) else None
    if twins is None and len(ids) <= _TYPED:
        # In codes, capitals often matter.
        twins = _twins(ids, _matching(ids, r"\D{3,}"), True)
    if twins:
        first, second = (ascii(twin[:80]) for twin in twins)
        warn(
            f"the ids {first} and {second} differ only in Unicode form, spaces, capitals or a "
            "closing point, and are kept apart; if they are one id, spell them alike"
        )
    if (broken := matches(text, r"(?s:.*\n.*)")).any():
        warn(f"the id {quoted(text[int(broken.argmax())])} spans lines; is a quote left open?")
    if (rounded := matches(text, _ROUNDED)).any():
        warn(
            f"the id {quoted(text[int(rounded.argmax())])} looks like a long number that a "
            "spreadsheet has rounded, so that different ids may have become one"
        )


def _matching(ids: Ids, pattern: str) -> pa.Array:
    """The first ids of this pattern, as many as are checked."""
    found, size = [], 0
    for piece in ids.pieces():
        found.append(piece.filter(from_numpy(matches(piece, pattern))))
        if (size := size + found[-1].nbytes) > _CHECKED_BYTES:
            break
    return pa.concat_arrays(found)


def _twins(ids: Ids, some: pa.Array, loosely: bool) -> tuple[str, str] | None:
    """Two ids with the same plain spelling, of which one or both are among `some`."""
    import pyarrow.compute as pc

    plain = pc.utf8_normalize(some, "NFKD")
    for pattern, replacement in _SPELLINGS:
        plain = pc.replace_substring_regex(plain, pattern, replacement)
    if loosely:
        plain = pc.utf8_rtrim(pc.utf8_lower(plain), ".")
    changed = pc.not_equal(plain, some)
    plain, some = plain.filter(changed), some.filter(changed)
    if not len(plain):
        return None
    found = ids.lookup(plain)
    if (known := (found >= 0) & (found != ids.lookup(some))).any():
        return plain[int(known.argmax())].as_py(), some[int(known.argmax())].as_py()
    firsts = to_numpy(pc.index_in(plain, plain))
    for later in np.flatnonzero(firsts != np.arange(len(plain)))[:1].tolist():
        return some[int(firsts[later])].as_py(), some[later].as_py()
    return None
