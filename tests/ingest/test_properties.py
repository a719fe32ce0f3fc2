"""Random matrices in random dialects, written by Python's csv module and read back."""

import csv
import io

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bigrank.ingest.dialect import split_records
from bigrank.ingest.regular import parse_regular
from bigrank.store import coding

NAMES = ["007", "NA", "a b", 'say "x"', "é", "a,b;c|d", "1.50", "-0", "it's", "two\nlines"]

dialects = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;|\t "),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "end": st.sampled_from(["\n", "\r\n", "\r"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "number": st.sampled_from(["{!r}", "{:.17e}"]),
        "noise": st.sampled_from(["", "\n", "# a comment\n", "% so, is; this\n"]),
        "comma": st.booleans(),
        "trailing": st.booleans(),
        "final": st.booleans(),
    }
)


def render(records, dialect, rng):
    def cell(value):
        if not isinstance(value, float):
            return value
        text = "NA" if np.isnan(value) else dialect["number"].format(value)
        return text.replace(".", ",") if dialect["comma"] else text

    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=dialect["delimiter"], quoting=dialect["quoting"], lineterminator="\n"
    )
    for record in records:
        text.write(dialect["noise"] if rng.random() < 0.2 else "")
        writer.writerow([*map(cell, record), *[""] * dialect["trailing"]])
    text = text.getvalue() if dialect["final"] else text.getvalue()[:-1]
    return text.replace("\n", dialect["end"]).encode(dialect["encoding"])


def as_text(entries):
    return [(str(row), str(col), value) for row, col, value in entries]


@settings(max_examples=60)
@given(dialects, st.integers(0, 2**32), st.booleans(), st.booleans())
def test_triples(write, entries, small_blocks, dialect, seed, header, text_ids):
    rng = np.random.default_rng(seed)
    pool = [*map(str, rng.integers(-5, 10**18, 8)), *NAMES * text_ids]
    triples = [
        (
            str(rng.choice(pool)),
            str(rng.choice(pool)),
            rng.normal() * 10.0 ** rng.integers(-9, 9).item(),
        )
        for _ in range(rng.integers(3, 60))
    ]
    order = rng.permutation(4) if header else range(4)
    records = [("User", "item_id", "SCORE", "time")] * header + [(*t, 99) for t in triples]
    path = write(render([[record[c] for c in order] for record in records], dialect, rng))
    assert as_text(entries(path)) == triples


@settings(max_examples=40)
@given(dialects, st.integers(0, 2**32))
def test_tables(write, entries, small_blocks, dialect, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(rng.integers(2, 11), rng.integers(2, 9)))
    matrix[1:][rng.random(matrix[1:].shape) < 0.4] = np.nan
    rows = rng.permutation(NAMES)[: len(matrix)].tolist()
    cols = [f"c {n}" for n in range(matrix.shape[1])]
    records = [["id", *cols]] + [[row, *v] for row, v in zip(rows, matrix.tolist(), strict=True)]
    expected = [(rows[i], cols[j], matrix[i, j]) for i, j in np.argwhere(~np.isnan(matrix))]
    assert as_text(entries(write(render(records, dialect, rng)))) == expected


@settings(max_examples=200)
@given(st.sampled_from([",", "\t", " ", "::"]), st.data())
def test_the_fast_route_agrees_with_the_careful_one(delimiter, data):
    pieces = ["a", "1", " ", "\t", "\xa0", '"', '"x"', '"x\n, y"', '""', "\\", ":"]
    cell = st.lists(st.sampled_from(pieces), max_size=2).map("".join)
    lines = data.draw(st.lists(st.tuples(cell, cell), min_size=1, max_size=3))
    text = "".join(delimiter.join(line) + "\n" for line in lines)
    columns = parse_regular(text.encode(), delimiter, 2, [0, 1])
    if columns is not None:
        quick = [list(row) for row in zip(*(c.to_pylist() for c in columns), strict=True)]
        assert quick == [record.cells for record in split_records(text, 1, delimiter)]


@pytest.mark.parametrize("place", [0, 1])
@pytest.mark.parametrize(
    "odd", ["007", "00", "-0", "-07", "+7", "0x7", "0X7", '"07"', " 07", "7.5", "9" * 19, "NA"]
)
@pytest.mark.parametrize("value", ["3", "3.05"])
def test_odd_ids_among_plain_numbers_stay_as_typed(write, entries, small_blocks, place, odd, value):
    lines = [[str(n), "-10", value] for n in range(230)]
    lines[220][place] = odd
    found = entries(write("".join(",".join(line) + "\n" for line in lines)))
    assert as_text(found) == [(r.strip('" '), c.strip('" '), float(v)) for r, c, v in lines]


@pytest.mark.parametrize("late", [[5], [-1, 10**18], ["x", "7"]])
@given(st.lists(st.lists(st.integers(0, 50) | st.integers(0, 10**6), min_size=1), min_size=1))
def test_codes_lead_back_to_their_ids(late, batches):
    batches = [*batches, late, batches[0]]
    ids, codes = coding.encode([coding.from_arrow(pa.array(batch)) for batch in batches])
    given_ids = [type(late[0])(one) for batch in batches for one in batch]
    assert ids.tolist() == sorted(set(given_ids))
    assert [ids.tolist()[code] for code in codes] == given_ids


@given(st.text("ab", max_size=9), st.lists(st.text("\0aé😀", max_size=12), min_size=1))
def test_text_ids_ascend_by_their_bytes(start, ends):
    texts = [start + end for end in ends]
    ids, codes = coding.encode([pa.array(texts)])
    assert ids.tolist() == sorted(set(texts), key=str.encode)
    assert ids.take(codes).tolist() == texts
