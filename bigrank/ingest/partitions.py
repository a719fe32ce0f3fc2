"""Hive's partitions: a column that Spark and others move into folder names, as in store=7/."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np

from bigrank.errors import InputError
from bigrank.ingest import names
from bigrank.ingest.arrow import from_numpy, from_text
from bigrank.ingest.batches import Batch, Cursor, Grid, quoted
from bigrank.ingest.ids import IdParser
from bigrank.ingest.job import Job
from bigrank.ingest.records import read_sheet
from bigrank.ingest.sheets import Chunk, Part, Sheet

# Keys that usually say only when or how a file was written.
_BOOKKEEPING = r"year|month|week|day|hour|.*date|d[st]|part(ition)?|bucket|batch|shard|fold|split"


def named_folders(sources: Sequence[str]) -> set[str]:
    """The folders that every source spells out. A key in one tells no two files apart."""
    parts = [set(re.split(r"[/\\]", source)) for source in sources]
    return set.intersection(*parts) if parts else set()


def read_partition(sheet: Sheet, named: set[str], job: Job) -> Iterator[Batch | Grid]:
    """The entries of a sheet, with the keys in its path as further columns."""
    known = {names.simple(name) for name in sheet.header or ()}
    keys, below = {}, []
    for folder in re.split(r"[/\\]", sheet.name)[:-1]:
        key, equals, value = map(unquote, folder.partition("="))
        if key and equals and names.simple(key) not in known:
            keys[key] = "" if value == "__HIVE_DEFAULT_PARTITION__" else value
            below += [key] * (folder not in named and key not in below)
    if not keys or not sheet.sample:
        yield from read_sheet(sheet, job)
        return
    options, own = job.options, sheet.width
    added = _needed(sheet, list(keys), below, job)
    lacking = job.least_columns - (own - options.skip_columns)
    if added:
        _add_columns(sheet, {key: keys[key] for key in added}, job)
    _doubt_unused(sheet, [key for key in below if key not in added], job)
    try:
        if options.layout != "table" and 0 < lacking <= len(added):
            _assign(sheet, added, lacking, job)
        yield from read_sheet(sheet, job)
    finally:
        job.options = options


def _needed(sheet: Sheet, keys: list[str], below: list[str], job: Job) -> list[str]:
    """The keys that the options ask for, or without which the file is not whole triples."""
    options = job.options
    columns = (*options.columns, options.weight_column, job.timing and job.timing.column)
    wanted = {names.simple(str(column)) for column in columns if column is not None}
    asked = [key for key in keys if names.simple(key) in wanted]
    if options.layout == "table" or options.row_names is not None:
        return asked
    header = sheet.header or []
    open_roles = _open_roles(header, job)
    supplying = [
        key
        for key in keys
        if not names.is_vague(key) and _open_roles([*header, key], job) != open_roles
    ]
    lacking = job.least_columns - (sheet.width - options.skip_columns)
    if lacking > 0:
        chosen = {*asked, *below}
        chosen |= {*supplying} if len(chosen) < lacking else set()
    else:
        settled = _names_ids([*header, *supplying], job)
        chosen = {*asked, *(supplying if settled else ())}
    return [key for key in keys if key in chosen]


def _open_roles(header: Sequence[str], job: Job) -> list[int]:
    """The roles that neither a name nor an option settles."""
    fitting = names.candidates(header)
    return [role for role in range(3) if not fitting[role] and job.options.columns[role] is None]


def _names_ids(header: Sequence[str], job: Job) -> bool:
    return not {names.ROW, names.COL} & {*_open_roles(header, job)}


def _add_columns(sheet: Sheet, keys: dict[str, str], job: Job) -> None:
    own, texts = sheet.width, list(keys.values())
    constants = [from_text([text]) for text in texts]
    if not sheet.untyped:
        parsers = [IdParser(job, sheet.name, [text]) for text in texts]
        constants = [p.settled(p(c)[0]) for p, c in zip(parsers, constants, strict=True)]

    follows = job.header and len(job.header) == own + len(keys)
    unnamed = (
        job.header[:own] if follows and job.header else [f"column {c + 1}" for c in range(own)]
    )
    sheet.header = [*(sheet.header or unnamed), *keys]
    sheet.sample = [[*record, *texts] for record in sheet.sample]
    sheet.width, sheet.chunks = own + len(keys), partial(_widened, own, constants, sheet.chunks)
    sheet.numbers = sheet.numbers and partial(_widened, own, constants, sheet.numbers)
    if cut := sheet.parts:
        widened = partial(partial, _widened_part, own, constants)
        sheet.parts = lambda size: [Part(widened(part.read)) for part in cut(size) or ()]


def _widened(
    own: int, constants: list[Any], read: Any, columns: Sequence[int], *types: Sequence[Any]
) -> Iterator[Chunk]:
    """The chunks of `read`, which has `own` columns, with a further column for each constant."""
    inside = [n for n, column in enumerate(columns) if column < own]
    kinds = ([each[n] for n in inside if n < len(each)] for each in types)
    for chunk in read([columns[n] for n in inside] or [0], *kinds):
        first = from_numpy(np.zeros(len(chunk.columns[0]), np.int32))
        rest = iter(chunk.columns)
        cells = [next(rest) if c < own else constants[c - own].take(first) for c in columns]
        yield chunk._replace(columns=cells)


def _widened_part(
    own: int, constants: list[Any], read: Any, job: Job, cursor: Cursor, *wanted: Any
) -> Iterator[Chunk]:
    return _widened(own, constants, partial(read, job, cursor), *wanted)


def _assign(sheet: Sheet, keys: list[str], lacking: int, job: Job) -> None:
    """Give the ids that nothing names to the keys, since nobody partitions by the values."""
    asked = {
        names.simple(str(column)) for column in (*job.options.columns, job.options.weight_column)
    }
    free = [key for key in keys if names.simple(key) not in asked and not names.roles_named([key])]
    roles = [role for role in _open_roles(sheet.header or [], job) if role != names.VALUE]
    if roles and len(keys) > lacking:
        raise InputError(_question(sheet, keys))
    fields = ("row_column", "col_column")
    chosen: dict[str, Any] = {fields[role]: key for role, key in zip(roles, free, strict=False)}
    job.options = replace(job.options, layout="triples", **chosen)


def _doubt_unused(sheet: Sheet, unused: list[str], job: Job) -> None:
    """Columns that are taken by their order may have shifted into the place of a key."""
    table = job.options.layout == "table" or job.options.row_names is not None
    settled = job.options.row_column is not None if table else _names_ids(sheet.header or [], job)
    if not unused or settled:
        return
    if not table and not all(re.fullmatch(_BOOKKEEPING, names.simple(key)) for key in unused):
        raise InputError(f"{_question(sheet, unused)}, or for a table give --layout table")
    cure = "--row-column" if table else "--row-column and --col-column"
    job.warn(
        f"{sheet.name}: the partition key {quoted(unused[0])} is not read; to read it as ids, or "
        f"to confirm the other columns, give {cure}",
        "partition keys",
    )


def _question(sheet: Sheet, keys: list[str]) -> str:
    own = [sheet.label(c) for c in range(sheet.width) if sheet.label(c) not in map(quoted, keys)]
    return (
        f"{sheet.name}: the ids could be in the partition keys ({', '.join(map(quoted, keys))}) or "
        f"in the file's columns ({', '.join(own[:12])}); choose with --row-column, --col-column "
        "and --value-column"
    )
