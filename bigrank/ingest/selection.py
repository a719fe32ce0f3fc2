"""A file that selects columns: a list of them for everyone, or pairs of an owner and a column."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import pyarrow as pa

from bigrank.errors import InputError, warn
from bigrank.ingest import names
from bigrank.ingest.arrow import from_numpy
from bigrank.ingest.ids import IdParser
from bigrank.ingest.job import Job
from bigrank.ingest.layout import FLAGS, find_column
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.plain import _open_sheet


def selected_fields(
    header: Sequence[str], holds_columns: Callable[[int], bool] | None
) -> list[int]:
    """The field of the column ids, or those of the owners and the column ids.

    Owners are rows, unless `holds_columns` is given: then they are columns too, so that names
    cannot tell the two apart, and it says whether a field has column ids. A field without a name
    has "?".
    """
    free = [at for at, name in enumerate(header) if at or not names.is_index(name)] or [0]
    rows, cols, _ = names.candidates(header)
    if len(free) == 1:
        if free == rows and not cols:
            warn(f"the only field, {header[free[0]]!r}, is named like rows, but is read as columns")
        return free
    if holds_columns is not None:
        return free[:2] if holds_columns(free[1]) else (cols or free)[:1]
    # A catalogue has more about each column, such as its title.
    described = names.simple(header[free[0]]) in ("id", "name", "title", "description")
    if cols and not rows and (cols[0] == free[0] or described):
        return cols[:1]
    row = (rows or [at for at in free if at not in cols[:1]])[0]
    return [row, (cols or [at for at in free if at != row])[0]]


def read_selection(
    source: Any, options: ReadOptions, are_columns: Callable[[list[str]], bool] | None
) -> Iterator[list[pa.Array]]:
    """Batches of [column ids] or of [owners, column ids]. An empty file has none.

    If the owners are columns, `are_columns` says whether some cells are column ids.
    """
    job = Job(options, values=False)
    job.one_column = True
    with ExitStack() as stack:
        try:
            sheet = stack.enter_context(_open_sheet(source, job))
        except InputError as error:
            if str(error).endswith(" is empty"):
                return
            raise
        # Trailing separators make fields that have nothing in them.
        filled = (at for at in range(sheet.width) if any(sheet.cells(at)))
        header = (sheet.header or ["?"] * sheet.width)[: 1 + max(filled, default=0)]
        holds = None if are_columns is None else lambda at: are_columns(sheet.cells(at))
        fields = selected_fields(header, holds)
        if len(header) > 1 and options.columns[:2] != (None, None):
            row, col = (
                None if wanted is None else find_column(sheet, wanted, flag)
                for wanted, flag in zip(options.columns[:2], FLAGS, strict=False)
            )
            col = next(at for at in (col, *fields[::-1], 0, 1) if at not in (None, row))
            owners = [at for at in fields if at != col] if len(fields) > 1 else []
            fields = [*(owners[:1] if row is None else [row]), col or 0]
        parsers = [
            IdParser(job, sheet.name, sheet.cells(at) if sheet.untyped else None) for at in fields
        ]
        for chunk in sheet.chunks(fields):
            parsed = [parse(cells) for parse, cells in zip(parsers, chunk.columns, strict=True)]
            keep = from_numpy(~(parsed[0][1] | parsed[-1][1]))
            yield [ids.filter(keep) for ids, _ in parsed]
