"""Features of a store's rows or columns, from a file or a frame. See docs/features.md."""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError, warn
from bigrank.ingest import names
from bigrank.ingest.arrow import from_numpy, matches, plain
from bigrank.ingest.batches import counted, quoted
from bigrank.ingest.features_columns import FeatureColumn, Tags
from bigrank.ingest.features_matrix import MAX_WIDTH, FeatureMatrix, are_present, encode
from bigrank.ingest.features_sheets import feature_sheets, id_column, id_parser, with_header
from bigrank.ingest.ids import as_integers
from bigrank.ingest.job import Job
from bigrank.ingest.margins import NAMED
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.sheets import Sheet
from bigrank.ingest.values import ValueParser
from bigrank.store import Ids, Store, coding

_NOUNS = ("row", "column")
# The options for reading the entries that hold for the features too.
_SHARED_OPTIONS = ("encoding", "decimal", "skip_bad_lines")
_LISTED = 12


@dataclass(frozen=True, eq=False)
class Features:
    """A float32 array of the store's lines x features, whose slices are made as they are asked for.

    Each feature has the mean 0 over the lines with entries, and a line without features is all 0.
    Numbers have the spread 1, and indicators a step of 1.
    """

    matrix: FeatureMatrix
    # The line of `matrix` for each of the store's lines, or -1.
    lines: np.ndarray
    # The lines that have features and no entries: their ids, and their lines of `matrix`.
    cold_ids: pa.Array
    cold_lines: np.ndarray
    # Changes with any id or value that is used, and not with the order of the lines.
    digest: str
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lines), self.matrix.width

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, positions: slice | np.ndarray) -> np.ndarray:
        return self.matrix.take(self.lines[positions])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


class _Table(NamedTuple):
    """What was read. Record i has the id at `lines[i]` of `ids`, or -1 if it is blank."""

    name: str
    id_label: str
    ids: Ids
    lines: np.ndarray
    columns: list[FeatureColumn]


def read_features(
    source: Any, store: Store, axis: int, reading: Mapping[str, Any] | None = None
) -> Features:
    """The features in a file or a frame, for the store's rows (`axis` 0) or columns (1).

    `reading` has the options with which the entries were read.
    """
    shared = {key: value for key, value in (reading or {}).items() if key in _SHARED_OPTIONS}
    # Like interactions, features may have no numbers by which to know a delimiter or a header.
    job = Job(ReadOptions(implicit=True, **shared))
    own, noun = (store.row_ids, store.col_ids)[axis], _NOUNS[axis]
    table = _read(source, own, _id_label(store, axis), job)
    positions, has_entries = own.lookup(table.ids), store.counts(axis) > 0
    fitted = (positions >= 0) & has_entries[positions]
    _check_ids(table, positions, fitted, own, noun)
    read = {c: _by_id(x, table) for c in table.columns if (x := c.finish()) is not None}
    filled = _any_present(list(read.values()), len(table.ids))
    matrix, widths, cut = encode(list(read.values()), fitted & filled) if read else (None, [], 0)
    used = {column: width for column, width in zip(read, widths, strict=True) if width}
    left_out = _left_out([column for column in table.columns if column not in used], cut)
    if matrix is None or not used:
        raise InputError(
            f"{table.name} has no column that can serve as {noun} features, beside the ids in "
            f"{table.id_label}{''.join(f'. {text}' for text in left_out)}"
        )
    lines, matched = np.full(len(own), -1, np.int32), np.flatnonzero(filled & (positions >= 0))
    lines[positions[matched]] = matched
    cold = np.flatnonzero(filled & ~fitted & ~_are_totals(table.ids, positions < 0, job))
    digest = _digest(table.ids, [read[column] for column in used])
    features = Features(matrix, lines, _like(table.ids.take(cold), own), cold, digest)
    gave = _listed([c.label + f" ({width})" * (width > 1) for c, width in used.items()])
    notes = [
        f"Read {counted(matrix.width, f'{noun} feature')} from {table.name}: {gave}, "
        f"for the ids in {table.id_label}.",
        *(f"{text}." for text in left_out),
        *([f"Kept {MAX_WIDTH} features: {cut:,} of the rarest are left out."] if cut else []),
        *job.summary.lines(),
    ]
    logging.getLogger("bigrank").info("\n".join(notes))
    _tell_lacking(table, np.flatnonzero(has_entries & (lines < 0)), own, noun)
    return features


def _id_label(store: Store, axis: int) -> str:
    """The name of the column that the store's ids came from, if it had one."""
    labels = store.source.get("columns", ())
    label = str(labels[axis]) if len(labels) > axis else ""
    return label[1:-1] if label.startswith(("'", '"')) else ""


def _read(source: Any, own: Ids, label: str, job: Job) -> _Table:
    first: Sheet | None = None
    parts, blanks = [], []
    with closing(feature_sheets(source, job)) as sheets:
        for sheet in (with_header(sheet, own) for sheet in sheets if sheet.sample):
            if first is None:
                first, key = sheet, id_column(sheet, own, label)
                columns = _columns(sheet, key, job)
            elif (sheet.width, sheet.header or first.header) != (first.width, first.header):
                raise InputError(f"{sheet.name} does not have the columns of {first.name}")
            parser = id_parser(sheet, key, job)
            for chunk in sheet.chunks([key, *columns]):
                ids, blank = parser(chunk.columns[0])
                if not blank.all():
                    parts.append(coding.from_arrow(parser.settled(ids.filter(from_numpy(~blank)))))
                blanks.append(blank)
                for column, cells in zip(columns.values(), chunk.columns[1:], strict=True):
                    column.add(cells, chunk)
    if first is None or not parts:
        name = first.name if first else source if isinstance(source, str) else "the table"
        raise InputError(f"{name} has no features: it is empty, or has no ids")
    ids, positions = coding.encode(parts)
    named = ~np.concatenate(blanks)
    lines = np.full(len(named), -1, np.int32)
    lines[named] = positions
    if not named.all():
        job.note(f"Skipped {counted(int((~named).sum()), 'line')} with no id.")
    unnamed = first.header and not first.untyped and not first.header[key]
    id_label = "the index" if unnamed else first.label(key)
    return _Table(first.name, id_label, Ids(ids), lines, list(columns.values()))


def _columns(sheet: Sheet, key: int, job: Job) -> dict[int, FeatureColumn]:
    """All but the ids, and the index that pandas or R wrote."""
    parser, header = ValueParser(job, sheet.name, sheet.delimiter), sheet.header
    return {
        c: FeatureColumn(header[c] if header else "", sheet.label(c), parser, job)
        for c in range(sheet.width)
        if c != key and not (header and c == 0 and names.is_index(header[c]))
    }


def _check_ids(
    table: _Table, positions: np.ndarray, fitted: np.ndarray, own: Ids, noun: str
) -> None:
    if not fitted.any():
        raise InputError(
            f"no id in {table.id_label} of {table.name} is that of a {noun} with entries: it has "
            f"ids such as {quoted(table.ids[0])}, and the {noun}s such as "
            f"{quoted(own.first(1)[0])}. Put the ids first, and check that row and column "
            "features are not swapped"
        )
    repeated = np.bincount(table.lines[table.lines >= 0]) > 1
    # Two spellings of a time are one id.
    repeated |= (positions >= 0) & (np.bincount(positions + 1)[positions + 1] > 1)
    if repeated.any():
        raise InputError(
            f"{table.name} has more than one line for {counted(int(repeated.sum()), 'id')} in "
            f"{table.id_label}, such as {quoted(table.ids[int(repeated.argmax())])}; give each "
            f"{noun} one line, with | between its tags"
        )


def _by_id(column: np.ndarray | Tags, table: _Table) -> np.ndarray | Tags:
    """The column in the order of the ids, without the records that have none."""
    if isinstance(column, Tags):
        pairs = np.sort(table.lines[column.lines].astype(np.int64) << 32 | column.codes)
        pairs = pairs[pairs >= 0]
        return Tags((pairs >> 32).astype(np.int32), pairs.astype(np.int32))
    ordered = np.empty(len(table.ids) + 1)
    ordered[table.lines] = column
    return ordered[:-1]


def _any_present(columns: list[np.ndarray | Tags], lines: int) -> np.ndarray:
    filled = np.zeros(lines, bool)
    for column in columns:
        filled |= are_present(column, lines)
    return filled


def _are_totals(ids: Ids, unknown: np.ndarray, job: Job) -> np.ndarray:
    """A spreadsheet's line of totals is not a new row or column."""
    totals = np.zeros(len(ids), bool)
    if ids.kind == "text":
        totals[unknown] = matches(ids.take(np.flatnonzero(unknown)), NAMED)
    if totals.any():
        job.note(f"Left out the line {quoted(ids[int(totals.argmax())])}, as a summary.")
    return totals


def _like(labels: pa.Array, own: Ids) -> pa.Array:
    """Integers that came as text are integers beside a store's integers."""
    if own.kind == "text" or labels.type == pa.int64():
        return labels
    integers = as_integers(plain(labels))
    return labels if integers is None else integers


def _digest(ids: Ids, columns: list[np.ndarray | Tags]) -> str:
    """Of the values as they were read, which unlike their logarithms are alike on any machine."""
    digest = hashlib.sha256()
    for parts in (
        ids.to_arrays("").values(),
        *(c if isinstance(c, Tags) else [c] for c in columns),
    ):
        for array in parts:
            digest.update(len(array).to_bytes(8))
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16]


def _listed(labels: list[str]) -> str:
    more = len(labels) - _LISTED
    return ", ".join(labels[:_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def _left_out(columns: list[FeatureColumn], cut: int) -> list[str]:
    """A sentence for each reason, without its full stop."""
    labels = defaultdict(list)
    usual = "no room" if cut else "one value, or only rare ones"
    for column in columns:
        labels[column.left_out or usual].append(column.label)
    return [f"Left out {_listed(some)}, with {reason}" for reason, some in labels.items()]


def _tell_lacking(table: _Table, lacking: np.ndarray, own: Ids, noun: str) -> None:
    if not len(lacking):
        return
    text = (
        f"no features for {len(lacking):,} of the {own.occupied:,} {noun}s, such as "
        f"{quoted(own[int(lacking[0])])}, which count as average ones"
    )
    if 2 * len(lacking) > own.occupied:
        warn(f"{table.name} has {text}. Does {table.id_label} hold the ids of the {noun}s?")
    else:
        logging.getLogger("bigrank").info("There are %s.", text)
