"""A source that is read in pieces, by tasks, gives what one reader of the whole gives."""

import csv
import gzip
import io
import json
import uuid
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bigrank.errors import BigrankWarning, InputError
from bigrank.ingest import Reading, ReadOptions, files, planning, read, spans
from bigrank.ingest.stored import store_entries
from bigrank.store import executor, numbering

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "user": RANDOM.integers(1, 120, 1500),
        "item": RANDOM.integers(1, 30, 1500),
        "rating": RANDOM.integers(1, 11, 1500) / 2,
    }
)
LINES = FRAME.to_csv(index=False).splitlines()


def changed(lines=LINES, **by_number):
    """The text, with the lines `n5="..."` replaced. They count from 1, as in messages."""
    return "".join(f"{by_number.get(f'n{n}', line)}\n" for n, line in enumerate(lines, 1))


def listed(store):
    return {
        pair: value
        for rows, cols, values in store_entries(store)
        for pair, value in zip(
            zip(store.row_ids[rows].tolist(), store.col_ids[cols].tolist(), strict=True),
            values.tolist(),
            strict=True,
        )
    }


@pytest.fixture
def both(store, monkeypatch):
    """Ingest a source whole and in pieces. All must be the same: gives the store or the error."""
    monkeypatch.setattr(files, "BLOCK", 1500)
    monkeypatch.setattr(files, "_HEAD", 1500)

    def outcome(source, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                made = store(source, **options)
                facts = made.fingerprint, made.info(), made.source
            except InputError as error:
                made = facts = str(error)
        return made, facts, [str(w.message) for w in caught if issubclass(w.category, UserWarning)]

    def both(source, least=5, **options):
        whole = outcome(source, **options)
        with monkeypatch.context() as patch:
            patch.setattr(planning, "LEAST_PIECE", 2000)
            reading = {key: value for key, value in options.items() if key != "duplicates"}
            plan = planning.plan_reading(Reading(source, ReadOptions(**reading), True, None, True))
            assert len(plan.pieces or ()) >= least
            in_pieces = outcome(source, **options)
        assert in_pieces[1:] == whole[1:]
        return in_pieces[0]

    return both


@pytest.mark.parametrize("rule", ["last", "mean", "sum"])
def test_repeats_are_merged_in_the_order_of_the_lines(write, both, rule):
    expected = FRAME.groupby(["user", "item"]).rating.agg(rule).to_dict()
    assert listed(both(write(changed()), duplicates=rule)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        changed().replace("\n", "\r\n"),
        "\ufeff" + changed().replace(",", "\t").rstrip("\n"),
        changed(LINES[1:]),
        changed(n700=LINES[0], n900="# a remark", n901="", n1200="5,5,"),
        changed(n1300="007,x,3"),
        changed(n20="Müller,5,3", n1300="é,5,3").encode("cp1252"),
        changed(n1300="é,5,3").encode("cp1252"),
        changed().replace(",", ";").replace(".", ","),
        "".join(json.dumps(record) + "\n" for record in FRAME.to_dict("records")),
    ],
    ids=["CRLF", "BOM", "no header", "remarks", "late text", "cp1252", "late cp1252", ";", "JSON"],
)
def test_any_text_is_read_alike(write, both, text):
    assert both(write(text)).entries > 1000


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("bad", ["5,5,many", "5,5", ",5,3"])
def test_the_first_bad_line_has_its_number(write, both, ending, bad):
    path = write(changed(n300='"a\nb",5,3', n1100=bad, n1400="6,6,x").replace("\n", ending))
    assert "line 1101: " in both(path)
    source = both(path, skip_bad_lines=True).source
    assert source["bad_lines"] == 2 and "line 1101: " in source["first_bad_line"]


def test_a_decimal_mark_holds_for_the_pieces_after_it(write, both):
    whole = changed().replace(".0", "").replace(".5", "").replace(",", ";").splitlines()
    path = write(changed(whole, n500="1;99;2,5", n1400="2;99;1.250"))
    assert {key: value for key, value in listed(both(path)).items() if key[1] == 99} == {
        (1, 99): 2.5,
        (2, 99): 1250,
    }
    assert "line 1400: " in both(write(changed(whole, n500="1;99;2.5", n1400="2;99;1,25")))


def test_a_line_of_sizes_is_known_by_the_count_of_all_pieces(write, both):
    lines = [f"{i} {j} {int(2 * value)}" for i, j, value in FRAME.itertuples(index=False)]
    assert "could be the numbers of rows" in both(write(changed(["200 40 1500", *lines])))


def test_only_the_last_lines_of_all_can_be_totals(write, both):
    text = changed(**{f"n{n}": f"total,{n},3" for n in range(30, 1400, 7)}, n1501="Total,1,9")
    rows = [row for row, _ in listed(both(write(text), skip_bad_lines=True))]
    assert (rows.count("total"), rows.count("Total")) == (196, 0)


def test_cells_may_hold_lines_that_look_like_entries(write, both):
    reviews = np.where(FRAME.user % 2, 'Good,\n1,1,1,""\n"2",2,2,x\n' * 4 + "!", "")
    path = write(FRAME.assign(review=reviews).to_csv(index=False))
    assert listed(both(path)) == FRAME.groupby(["user", "item"]).rating.last().to_dict()


CELL = st.builds("{}{}{}".format, st.text('",\n', max_size=2), st.just("a"), st.text('a",\n'))


@given(st.lists(st.lists(st.sampled_from(["", "7"]) | CELL.map("x{}x".format), min_size=2)))
def test_a_boundary_is_the_start_of_a_record(records):
    text, starts = io.StringIO(), {0}
    for record in records:
        csv.writer(text, lineterminator="\n").writerow(record)
        starts.add(text.tell())
    raw = io.BytesIO(text.getvalue().encode())
    found = [spans.boundary(raw, offset, ",") for offset in range(max(starts))]
    assert set(found) <= starts
    assert found == sorted(found)


def test_files_of_several_kinds_keep_their_order(write, both, tmp_path):
    parts = [FRAME[start : start + 100] for start in range(0, 700, 100)] + [FRAME[700:]]
    write("", "in/part-0.csv")
    for n, part in enumerate(parts, 1):
        text = part.to_csv(index=False, header=n != 3).encode()
        write(
            gzip.compress(text) if n in (1, 5) else text, f"in/part-{n}.csv" + ".gz" * (n in (1, 5))
        )
    parts[1][["rating", "item", "user"]].to_parquet(tmp_path / "in/part-9.parquet", index=False)
    expected = pd.concat([FRAME, parts[1]]).groupby(["user", "item"]).rating.last()
    assert listed(both(tmp_path / "in")) == expected.to_dict()
    write("a,b,c,d,e\nx,1.5,2.5,,3.5\ny,,1.5,2.5,3.5\n", "in/part-10.csv")
    assert "part-10.csv" in both(tmp_path / "in")


def test_the_keys_of_partitions_reach_every_piece(write, both, tmp_path):
    for item in (7, 8):
        write(FRAME[["user", "rating"]].to_csv(index=False), f"lake/item={item}/0.csv")
    assert list(both(tmp_path / "lake").col_ids) == [7, 8]


def test_row_groups_of_parquet_are_pieces(both, tmp_path):
    frame, path = FRAME.assign(user=FRAME.user.map("u{}".format), w=FRAME.item), tmp_path / "a.pq"
    frame.to_parquet(path, row_group_size=100)
    assert listed(both(path)) == frame.groupby(["user", "item"]).rating.last().to_dict()
    assert both(path, weight_column="w").max_weight == 29
    frame.loc[1234, "rating"] = np.inf
    frame.to_parquet(path, row_group_size=100)
    assert "record 1235: " in both(path)


def test_the_partitions_of_a_dask_frame_are_pieces(both, store):
    frame = dd.from_pandas(FRAME, npartitions=6)
    assert both(frame).fingerprint == store(FRAME).fingerprint
    assert (
        both(frame.map_partitions(lambda part: part[part.index > 600])).fingerprint
        == store(FRAME[601:]).fingerprint
    )
    broken = FRAME.assign(rating=FRAME.rating / (FRAME.index != 1000))
    assert "record 1001: " in both(dd.from_pandas(broken, npartitions=6))


def test_a_table_is_one_stream(write, both):
    table = pd.DataFrame(RANDOM.random((200, 8)).round(3), columns=list("abcdefgh"))
    assert both(write(table.rename("r{}".format).to_csv()), least=0).shape == (200, 8)


@pytest.mark.parametrize("kind", ["UUIDs", "sparse integers", "integers and then text"])
def test_ids_are_merged_in_ranges_that_fit(store, monkeypatch, kind):
    numbers = RANDOM.integers(-(2**62), 2**62, 3000).tolist()
    ids = [str(uuid.UUID(int=abs(n) << 60)) for n in numbers] if kind == "UUIDs" else numbers
    frames = [
        pd.DataFrame({"user": RANDOM.choice(ids, 4000), "item": n, "rating": np.arange(4000.0)})
        for n in range(3)
    ]
    expected = pd.concat(frames)
    if kind == "integers and then text":
        frames[2] = frames[2].astype({"user": str})
        expected = expected.astype({"user": str})
    whole, merged, merge = store(frames), [], numbering._merge
    monkeypatch.setattr(executor, "MOST_BYTES", 100_000)
    monkeypatch.setattr(numbering, "_merge", lambda *given: merged.append(1) or merge(*given))
    spilled = store(frames)
    assert len(merged) > 4 and spilled.fingerprint == whole.fingerprint
    assert list(spilled.row_ids) == sorted(set(expected.user))
    assert listed(spilled) == expected.groupby(["user", "item"]).rating.last().to_dict()


def test_the_names_of_a_table_spill_and_keep_their_order(write, store, monkeypatch):
    names = [*RANDOM.permutation(3000).tolist(), 7, *(f"r{n}" for n in range(900, 0, -1)), "r5"]
    table = pd.DataFrame(RANDOM.random((len(names), 2)).round(2), names, ["a", "b"])
    path, made = write(table.rename_axis("name").to_csv()), []
    monkeypatch.setattr(files, "BLOCK", 5000)
    for most in (10**8, 100_000):
        monkeypatch.setattr(executor, "MOST_BYTES", most)
        with pytest.warns(BigrankWarning, match="repeats 2 row names"):
            made.append(store(path, layout="table", row_names=True))
    assert made[0].fingerprint == made[1].fingerprint
    assert list(made[1].row_ids) == list(dict.fromkeys(map(str, names)))
    assert listed(made[1]) == table.rename(str).groupby(level=0).last().stack().to_dict()


def test_a_long_id_in_a_dictionary_is_decoded_in_parts(tmp_path):
    ids = pa.DictionaryArray.from_arrays(np.arange(20_000, dtype="i4") // 19_999, ["x" * 5000, "y"])
    table = pa.table({"user": ids, "item": np.arange(20_000), "rating": np.ones(20_000)})
    pq.write_table(table, tmp_path / "a.parquet", store_schema=False)
    before = pa.total_allocated_bytes()
    held = [pa.total_allocated_bytes() - before for _ in read(tmp_path / "a.parquet")]
    assert len(held) > 5 and max(held) < 40e6


def test_an_id_has_a_longest_length(store):
    assert len(store((["x" * 2**16], [1], [1.0])).row_ids[0]) == 2**16
    with pytest.raises(InputError, match="an id of 65,537 bytes, and the limit is 65,536"):
        store((["x" * (2**16 + 1)], [1], [1.0]))
