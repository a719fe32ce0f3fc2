"""JSON Lines: one object, or one array, a line."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import Any

import pyarrow as pa

from bigrank.errors import InputError
from bigrank.ingest import names
from bigrank.ingest.arrow import concatenated, from_text
from bigrank.ingest.batches import quoted
from bigrank.ingest.job import Job
from bigrank.ingest.options import MAX_COLUMNS
from bigrank.ingest.sheets import SAMPLE_ROWS, Chunk, Sheet, sample_size
from bigrank.ingest.text import Lines, encoding_of

START = re.compile(
    rb'\s*(?:(?:#|//|```)[^\n]*\n\s*)*(?:\{\s*["}]|\[\s*[\[{]|\[[^\n]*,[^\n]*\][ \t]*\n)'
)


class _Number(str):
    """A number as it was written, so that long ids stay exact."""


_DECODER = json.JSONDecoder(parse_int=_Number, parse_float=_Number, parse_constant=_Number)


def is_json(data: bytes) -> bool:
    """Whether a text starts as JSON does. A header such as [user],[item] does not."""
    start = START.match(data)
    if start is None or not start[0].rstrip().endswith(b"]"):
        return start is not None
    try:
        return isinstance(json.loads(start[0].strip().rpartition(b"\n")[2]), list)
    except (ValueError, RecursionError):
        return False


def refuse_document(head: bytes, name: str, job: Job) -> None:
    """Refuse a file that starts as one JSON document, however long and however indented."""
    if not re.match(rb"[\s\0\xef\xbb\xbf\xff\xfe]*[\[{]", head):
        return
    text = head.decode(encoding_of(head, name, job), "ignore").lstrip("\ufeff").strip()
    if _is_document(text, len(head) >= 2**16, job):
        raise InputError(
            f"{name} is one JSON document, but bigrank reads JSON Lines; write each record as an "
            "object on a line of its own, as pandas' to_json(orient='records', lines=True) does, "
            "or load it in Python and pass the list of records"
        )


def _is_document(text: str, goes_on: bool, job: Job) -> bool:
    if re.match(r"\[\s*[\[{]|\{[ \t]*[\r\n]", text):
        return True
    try:
        value, end = _DECODER.raw_decode(text)
    except RecursionError:
        return True
    except json.JSONDecodeError as error:
        # Sound up to where the text was cut, unlike a broken first line.
        cut = goes_on and (error.pos > len(text) - 20 or error.msg.startswith("Unterminated"))
        wraps = re.search(r'":\s*[\[{]|\n', text) is not None
        return (
            cut
            and wraps
            and not _is_entry(re.findall(r'"(\w+)":', re.split(r"[\[{]", text)[1]), job)
        )
    if "\n" in text[:end]:
        return True
    if end < len(text) or not isinstance(value, dict):
        return False
    nested = [
        key for key, v in value.items() if isinstance(v, list | dict) and _cell(v)[:1] in "[{"
    ]
    return bool(nested) and not _is_entry(list(value.keys() - nested), job)


def _is_entry(keys: list[str], job: Job) -> bool:
    """Whether these keys of plain values are those of an entry, rather than of a wrapper."""
    asked = sum(column in keys for column in job.options.columns)
    return names.roles_named(keys) + asked >= 2


def json_sheet(blocks: Iterator[Lines], name: str, job: Job) -> Sheet:
    """The keys of the first objects are the columns."""
    first = next(blocks)
    head = [first]
    while sum(block.data.count(b"\n") for block in head) < SAMPLE_ROWS and len(head) < 4:
        if (block := next(blocks, None)) is None:
            break
        head.append(block)
    decoded = (_decode(line) for block in head for _, line in _lines(block))
    records: list[Any] = [r for r in islice(decoded, SAMPLE_ROWS) if isinstance(r, dict | list)]
    keyed = not records or isinstance(records[0], dict)
    records = [_as_dict(r) for r in records if isinstance(r, dict) == keyed]
    keys = list(dict.fromkeys(key for record in records for key in record))
    if len(keys) > MAX_COLUMNS:
        raise InputError(f"{name} has more columns than the limit of {MAX_COLUMNS:,}")
    if not keys:
        list(_parse_slowly(first, [], keyed, name, job))

    sample = [[_cell(r.get(key)) for key in keys] for r in records[: sample_size(len(keys))]]
    header = [key.strip() for key in keys] if keyed else None
    fields = [_field(records, key) if keyed else None for key in keys]
    parse = partial(_parse, keys, fields, keyed, name)
    chunks = partial(parse, chain(head, blocks), job)
    return Sheet(name, "JSON Lines", len(keys), header, sample, chunks, untyped=True, parse=parse)


def _parse(
    keys: list[Any],
    fields: list[pa.Field | None],
    keyed: bool,
    name: str,
    blocks: Iterable[Lines],
    job: Job,
    columns: Sequence[int],
    types: Sequence[pa.DataType] = (),
) -> Iterator[Chunk]:
    wanted, typed = [keys[column] for column in columns], [fields[column] for column in columns]
    schema = None if any(field is None for field in typed) else pa.schema(typed)
    for block in blocks:
        chunk = _parse_quickly(block, schema, name) if schema else None
        yield from [chunk] if chunk else _parse_slowly(block, wanted, keyed, name, job)


def _lines(block: Lines) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(block.data.decode().split("\n"), block.first):
        if line.strip() and not line.lstrip().startswith(("#", "//", "```")):
            yield number, line


def _decode(line: str) -> Any:
    try:
        return _DECODER.decode(line)
    except (ValueError, RecursionError):
        return None


def _as_dict(record: Any) -> dict[Any, Any]:
    return record if isinstance(record, dict) else dict(enumerate(record))


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, dict) and len(value) == 1 and next(iter(value)).startswith("$"):
        # MongoDB exports wrap ids and numbers, as in {"$oid": "..."}.
        return _cell(next(iter(value.values())))
    return "" if value is None else str(value)


def _field(records: list[dict[str, Any]], key: str) -> pa.Field | None:
    """The type that the first records have, if Arrow can read it without loss."""
    values = [record[key] for record in records if record.get(key) is not None]
    if all(type(value) is str for value in values):
        return pa.field(key, pa.string())
    if all(type(value) is _Number for value in values):
        whole = all(value.lstrip("-").isdigit() for value in values)
        return pa.field(key, pa.int64() if whole else pa.float64())
    return None


def _parse_quickly(block: Lines, schema: pa.Schema, name: str) -> Chunk | None:
    from pyarrow import json as arrow_json

    try:
        table = arrow_json.read_json(
            pa.BufferReader(block.data),
            arrow_json.ReadOptions(use_threads=False, block_size=len(block.data) + 1),
            arrow_json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != block.data.count(b"\n"):
        return None
    columns = [concatenated(column) for column in table.columns]
    return Chunk(columns, lambda i: f"{name}, line {block.first + i}")


def _parse_slowly(
    block: Lines, keys: list[Any], keyed: bool, name: str, job: Job
) -> Iterator[Chunk]:
    numbers, rows = [], []
    for number, line in _lines(block):
        record = _decode(line)
        if not isinstance(record, dict if keyed else list) or (
            not keyed and len(record) <= max(keys, default=-1)
        ):
            kind = "object" if keyed else "array of enough cells"
            job.reject(f"{name}, line {number}: {quoted(line)} is not a JSON {kind}")
            continue
        record = _as_dict(record)
        numbers.append(number)
        rows.append([_cell(record.get(key)) for key in keys])
    if rows:
        columns = [from_text(column) for column in zip(*rows, strict=True)]
        yield Chunk(columns, lambda i: f"{name}, line {numbers[i]}")
