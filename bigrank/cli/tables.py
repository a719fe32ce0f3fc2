"""Tables of results, streamed to stdout or to a CSV, TSV or Parquet file."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import chain, groupby
from typing import IO, TYPE_CHECKING, Any

import click

from bigrank.cli.console import note, printable

if TYPE_CHECKING:
    from bigrank.serve.streaming import Tables

output_option = click.option(
    "-o",
    "--output",
    metavar="FILE",
    help="Write a .csv, .tsv, .csv.gz, .tsv.gz or .parquet file. Default: CSV on stdout.",
)


@contextmanager
def table_output(path: str | None, force: bool, *inputs: Any) -> Iterator[Callable[[Tables], None]]:
    """Claim an output that is none of `inputs`, then give a function that writes a table to it."""
    from bigrank.io import output_file, require_apart

    require_apart("-" if path is None else path, *inputs)
    if path is None or path == "-":
        yield _print
        return
    from bigrank.ingest.writing import format_of, write_tables

    format, count = format_of(path), 0

    def write(tables: Tables) -> None:
        nonlocal count
        with closing(tables):
            if format.delimiter:
                count = write_tables(tables, file, format)
            else:
                count = _write_parquet(tables, file)

    with output_file(path, force) as file:
        yield write
    note(f"Wrote {count:,} line{'' if count == 1 else 's'} to {path}.")


def _print(tables: Tables) -> None:
    from bigrank.ingest.writing import write_text

    def to_terminal(data: bytes) -> None:
        sys.stdout.write(printable(data.decode()))

    with closing(tables):
        write_text(tables, to_terminal if sys.stdout.isatty() else sys.stdout.buffer.write, ",")


def _write_parquet(tables: Tables, file: IO[bytes]) -> int:
    """A file has one schema, and the last id may be the first that is text: so spool the parts."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    from bigrank.ingest.writing import write_parquet
    from bigrank.io import scratch_folder

    with scratch_folder() as folder:
        paths: list[str] = []
        schemas = []
        for schema, run in groupby(tables, lambda table: table.schema):
            paths.append(os.path.join(folder, str(len(paths))))
            schemas.append(schema)
            count = write_parquet(run, paths[-1])
        if len(paths) == 1:
            with open(paths[0], "rb") as spooled:
                shutil.copyfileobj(spooled, file)
            return count
        common = pa.schema(
            fields[0] if len(set(fields)) == 1 else fields[0].with_type(pa.string())
            for fields in zip(*schemas, strict=True)
        )
        batches = (batch for path in paths for batch in pq.ParquetFile(path).iter_batches())
        cast = (pa.Table.from_batches([batch.cast(common)]) for batch in batches)
        return write_parquet(chain([pa.Table.from_batches([], common)], cast), file)
