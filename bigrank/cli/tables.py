"""Tables of results, streamed to stdout or to a CSV, TSV or Parquet file."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import chain, groupby
from typing import IO, TYPE_CHECKING, Any

import click

from bigrank.cli.console import note, printable
from bigrank.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

    from bigrank.serve.streaming import Tables

output_option = click.option(
    "-o",
    "--output",
    metavar="FILE",
    help="Write a .csv, .tsv, .csv.gz, .tsv.gz or .parquet file. Default: CSV on stdout.",
)

_DELIMITERS = {"csv": ",", "txt": ",", "tsv": "\t", "tab": "\t"}
# Lines in one group of a Parquet file.
_GROUP = 2**18


@contextmanager
def table_output(path: str | None, force: bool, *inputs: Any) -> Iterator[Callable[[Tables], None]]:
    """Claim an output that is none of `inputs`, then give a function that writes a table to it."""
    import gzip

    from bigrank.io import output_file, require_apart

    require_apart("-" if path is None else path, *inputs)
    if path is None or path == "-":
        yield _print
        return
    suffix, zipped = _format_of(path)
    count = 0

    def write(tables: Tables) -> None:
        nonlocal count
        with closing(tables):
            if suffix in _DELIMITERS:
                count = _write_text(tables, file.write, _DELIMITERS[suffix])
            else:
                count = _write_parquet(tables, file)

    with ExitStack() as stack:
        file: Any = stack.enter_context(output_file(path, force))
        if zipped:
            file = stack.enter_context(gzip.GzipFile("", "wb", 4, file, mtime=0))
        yield write
    note(f"Wrote {count:,} line{'' if count == 1 else 's'} to {path}.")


def _format_of(path: str) -> tuple[str, bool]:
    name = path.replace("\\", "/").rpartition("/")[2].lower()
    zipped, name = name.endswith(".gz"), name.removesuffix(".gz")
    suffix = name.rpartition(".")[2] if "." in name else "csv"
    if suffix not in _DELIMITERS and (zipped or suffix not in ("parquet", "pq")):
        raise InputError(
            f"cannot write {path}: name a .csv, .tsv, .csv.gz, .tsv.gz or .parquet file"
        )
    return suffix, zipped


def _print(tables: Tables) -> None:
    def to_terminal(data: bytes) -> None:
        sys.stdout.write(printable(data.decode()))

    with closing(tables):
        _write_text(tables, to_terminal if sys.stdout.isatty() else sys.stdout.buffer.write, ",")


def _write_text(tables: Tables, write: Callable[[bytes], Any], delimiter: str) -> int:
    import pyarrow as pa
    import pyarrow.csv

    from bigrank.ingest.formulas import guard

    # Arrow quotes all text and no numbers.
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter)
    first, count = next(tables), 0
    write(f"{delimiter.join(first.column_names)}\n".encode())
    for table in chain([first], tables):
        for batch in table.to_batches():
            columns = [guard(column) for column in batch.columns]
            sink = pa.BufferOutputStream()
            pyarrow.csv.write_csv(
                pa.RecordBatch.from_arrays(columns, table.column_names), sink, options
            )
            write(sink.getvalue().to_pybytes())
        count += len(table)
    return count


def _write_parquet(tables: Tables, file: IO[bytes]) -> int:
    """A file has one schema, and the last id may be the first that is text: so spool the parts."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    from bigrank.io import scratch_folder

    with scratch_folder() as folder:
        paths: list[str] = []
        schemas = []
        for schema, run in groupby(tables, lambda table: table.schema):
            paths.append(os.path.join(folder, str(len(paths))))
            schemas.append(schema)
            count = _write_groups(run, paths[-1], schema)
        if len(paths) == 1:
            with open(paths[0], "rb") as spooled:
                shutil.copyfileobj(spooled, file)
            return count
        common = pa.schema(
            fields[0] if len(set(fields)) == 1 else fields[0].with_type(pa.string())
            for fields in zip(*schemas, strict=True)
        )
        batches = (batch for path in paths for batch in pq.ParquetFile(path).iter_batches())
        return _write_groups(
            (pa.Table.from_batches([b.cast(common)]) for b in batches), file, common
        )


def _write_groups(tables: Iterator[pa.Table], target: Any, schema: pa.Schema) -> int:
    import pyarrow as pa
    import pyarrow.parquet as pq

    waiting: list[pa.Table] = []
    count = written = 0
    with pq.ParquetWriter(target, schema) as writer:
        for table in tables:
            if count - written >= _GROUP:
                writer.write_table(pa.concat_tables(waiting))
                waiting, written = [], count
            waiting.append(table)
            count += len(table)
        writer.write_table(pa.concat_tables(waiting))
    return count
