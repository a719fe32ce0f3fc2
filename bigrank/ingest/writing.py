"""Writes Arrow tables as one CSV, TSV or Parquet file, in the format that its name asks for."""

import gzip
from collections.abc import Callable, Iterator
from itertools import chain
from typing import IO, Any, NamedTuple

import pyarrow as pa
import pyarrow.csv

from bigrank.errors import InputError
from bigrank.ingest.formulas import guard

_DELIMITERS = {"csv": ",", "txt": ",", "tsv": "\t", "tab": "\t"}
# Lines in one group of a Parquet file, and the most bytes that wait for one.
_GROUP, _GROUP_BYTES = 2**18, 2**24


class Format(NamedTuple):
    """Parquet has no `delimiter`."""

    delimiter: str | None
    zipped: bool


def format_of(path: str) -> Format:
    """The format that a file's name asks for. A name with no suffix is CSV."""
    name = path.replace("\\", "/").rpartition("/")[2].lower()
    zipped, name = name.endswith(".gz"), name.removesuffix(".gz")
    suffix = name.rpartition(".")[2] if "." in name else "csv"
    if suffix not in _DELIMITERS and (zipped or suffix not in ("parquet", "pq")):
        raise InputError(
            f"cannot write {path}: name a .csv, .tsv, .csv.gz, .tsv.gz or .parquet file"
        )
    return Format(_DELIMITERS.get(suffix), zipped)


def write_tables(tables: Iterator[pa.Table], file: IO[bytes], format: Format) -> int:
    """Write one table or more, of one schema if as Parquet. Returns the number of lines."""
    if format.delimiter is None:
        return write_parquet(tables, file)
    if not format.zipped:
        return write_text(tables, file.write, format.delimiter)
    with gzip.GzipFile("", "wb", 4, file, mtime=0) as zipped:
        return write_text(tables, zipped.write, format.delimiter)


def write_text(tables: Iterator[pa.Table], write: Callable[[bytes], Any], delimiter: str) -> int:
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


def write_parquet(tables: Iterator[pa.Table], target: Any) -> int:
    import pyarrow.parquet as pq

    first = next(tables)
    waiting: list[pa.Table] = []
    count = written = size = 0
    with pq.ParquetWriter(target, first.schema) as writer:
        for table in chain([first], tables):
            if count - written >= _GROUP or size >= _GROUP_BYTES:
                writer.write_table(pa.concat_tables(waiting))
                waiting, written, size = [], count, 0
            waiting.append(table)
            count, size = count + len(table), size + table.nbytes
        writer.write_table(pa.concat_tables(waiting))
    return count
