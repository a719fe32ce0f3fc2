"""What `ordered` makes of a table's times. The statistics are tested apart from this."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray

import bigrank
from bigrank import BigrankWarning, InputError
from bigrank.impute import job
from bigrank.store import COLS, ROWS

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")

INF = np.inf
DAYS = pd.to_datetime("2020-12-29") + pd.to_timedelta([0, 1, 2, 3, 6, 7], "D")
STEPS = [INF, 1, 1, 1, 3, 1]
VALUES = np.array([[1.5, 3, 9], [2.5, np.nan, 8], [3, 6.5, 8], [4, 7.5, 6], [7, 15, 3], [8, 16, 1]])
FRAME = pd.DataFrame(VALUES, columns=[*"abc"])


class Arranged(Exception):
    pass


@pytest.fixture
def arranged(monkeypatch):
    """Gives the arrangement that a call would fit."""

    def stop(store, request, names, arrangement):
        raise Arranged(arrangement)

    def arranged(source, ordered, **options):
        with pytest.raises(Arranged) as stopped:
            bigrank.complete(source, ordered=ordered, **options)
        return stopped.value.args[0]

    monkeypatch.setattr(job, "fit_filler", stop)
    return arranged


def text(frame, **options):
    return io.BytesIO(frame.to_csv(index=False, **options).encode())


TIMES = {
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Oslo"),
    "date objects": DAYS.date,
    "periods": DAYS.to_period("D"),
    "slashes": DAYS.strftime("%Y/%m/%d %H:%M"),
    "digits": DAYS.strftime("%Y%m%d").astype(int),
    "digits to the minute": DAYS.strftime("%Y%m%d%H%M").astype(int),
    "seconds": 1_600_000_000 + 60 * np.array([0, 1, 2, 3, 6, 7]),
    "depths": [0.5, 1, 1.5, 2, 3.5, 4],
    "descending": [9, 8, 7, 6, 3, 2],
}


@pytest.mark.parametrize("name", TIMES)
def test_a_column_gives_the_steps(arranged, name):
    frame = FRAME.assign(at=TIMES[name])
    for source, ordered in ((frame, "at"), (text(frame), 4), (frame.set_index("at"), "index")):
        found = arranged(source, ordered)
        assert (found.records, found.one_unit) == (ROWS, False)
        np.testing.assert_allclose(found.steps, STEPS)


def test_other_names_for_the_times(arranged, tmp_path):
    dated = FRAME.set_index(DAYS)
    dated.to_parquet(tmp_path / "in.parquet")
    dated.to_csv(tmp_path / "in.csv")
    for source in (dated, tmp_path / "in.parquet", tmp_path / "in.csv"):
        for ordered in ("time", "index"):
            assert arranged(source, ordered).steps.tolist() == STEPS
    levels = FRAME.assign(site="x", day=DAYS).set_index(["site", "day"])
    assert arranged(levels, "day").steps.tolist() == STEPS
    claimed = dated.assign(Time=range(6))
    for source, ordered in ((dated, "rows"), (FRAME, "index"), (claimed, "time"), (VALUES, "rows")):
        assert arranged(source, ordered).steps.tolist() == [INF, 1, 1, 1, 1, 1]


def test_totals_and_blank_lines_take_no_time(arranged):
    lines = text(FRAME.assign(day=DAYS)[["day", *"abc"]]).getvalue().decode().splitlines()
    lines = [*lines[:4], ",,,", *lines[4:], "Total,26,48,35", "Source: a survey,,,"]
    for ordered, fifth in (("day", 3), ("rows", 1)):
        with pytest.warns(BigrankWarning, match="'Total' is left out"):
            found = arranged(io.BytesIO("\n".join(lines).encode()), ordered)
        assert found.steps.tolist() == [INF, 1, 1, 0, 1, fifth, 1, 0, 0]


def test_stations_one_after_the_other_and_mixed(arranged):
    panel = pd.concat([FRAME.assign(day=DAYS, site=site) for site in "xy"], ignore_index=True)
    assert arranged(panel, "day").steps.tolist() == STEPS * 2
    with pytest.warns(BigrankWarning, match="6 rows have the time of the one before"):
        arranged(panel.sort_values("day"), "day")
    with pytest.raises(InputError, match=r"not in order.*line 4.*sort"):
        bigrank.complete(text(panel.iloc[[0, 4, 1, 5, 2, 9, 8, 10, 11]]), ordered="day")


@pytest.mark.parametrize(
    ("header", "steps"),
    [([2001, 2002, 2003, 2004, 2007, 2008], STEPS), (DAYS, STEPS), ([*"uvwxyz"], [INF] + [1] * 5)],
)
def test_a_header_gives_the_steps(arranged, header, steps):
    frame = pd.DataFrame(VALUES.T, pd.Index([*"abc"], name="site"), header)
    for source in (frame, text(frame.reset_index())):
        found = arranged(source, "columns")
        assert (found.records, found.one_unit, found.steps.tolist()) == (COLS, True, steps)


def test_entries_need_ids_that_are_in_order(arranged, tmp_path):
    entries = FRAME.set_index(DAYS.strftime("%F")).stack().dropna().reset_index()
    entries.columns = ["row", "col", "value"]
    assert arranged(entries, "rows", layout="triples").steps.tolist() == STEPS
    with pytest.raises(InputError, match=r"columns have no order.*not numbers or dates"):
        bigrank.complete(entries, ordered="columns", layout="triples")
    store = bigrank.ingest(FRAME.set_axis(DAYS[[0, 2, 1, 3, 4, 5]]), tmp_path / "s", layout="table")
    with pytest.raises(InputError, match=r"rows have no order.*not sorted"):
        bigrank.complete(store, ordered="rows")


def test_the_dimensions_of_a_matrix_written_as_a_table(arranged, tmp_path):
    array = xarray.DataArray(VALUES, {"day": DAYS, "site": [*"abc"]})
    array.to_netcdf(path := tmp_path / "in.nc")
    for source, options, axis in (
        (array, {}, ROWS),
        (array.T, {}, COLS),
        (path, {"row_dims": "site"}, COLS),
    ):
        found = arranged(source, "day", output=tmp_path / "out.csv", **options)
        assert (found.records, found.steps.tolist()) == (axis, STEPS)


@pytest.mark.parametrize(
    ("cell", "problem"),
    [("", "line 4: the time is missing"), ("31/12/2020", "line 4: the time '31/12/2020' is not")],
)
def test_a_bad_time_is_named(cell, problem):
    days = [*DAYS.strftime("%F")]
    days[2] = cell
    with pytest.raises(InputError, match=f"{problem}.*--ordered rows$"):
        bigrank.complete(text(FRAME.assign(day=days)), ordered="day", skip_bad_lines=True)


@pytest.mark.parametrize(
    ("source", "ordered", "problem"),
    [
        (FRAME, "time", "no column 'time'.*'rows' or 'columns'"),
        (FRAME.assign(start=DAYS, end=DAYS), "time", "may be 'start' or 'end'"),
        (VALUES, "time", "must be 'rows' or 'columns'"),
        (FRAME, True, "ordered must be"),
    ],
)
def test_an_order_that_is_not_there(source, ordered, problem):
    with pytest.raises(InputError, match=problem):
        bigrank.complete(source, ordered=ordered)


def test_empty_rows_are_pointed_out_unless_they_are_ordered():
    frame = FRAME.assign(depth=TIMES["depths"])
    frame.loc[[2, 4], [*"abc"]] = np.nan
    with pytest.warns(BigrankWarning, match=r"line 4: a row with no .*like 1 more.*--ordered"):
        bigrank.complete(text(frame), keep="depth")
    with pytest.warns(BigrankWarning, match=r"row number 3: a row with no values"):
        bigrank.complete(frame.to_numpy()[:, :3])
    filled = bigrank.complete(frame, ordered="depth")
    assert filled.notna().all(axis=None) and filled["depth"].equals(frame["depth"])


def test_ordered_columns_are_filled_and_empty_rows_are_not(tmp_path):
    years = np.outer(np.arange(10, 18), 10 + np.arange(6)) + np.eye(8, 6)
    frame = pd.DataFrame(years, [*"abcdefgh"], range(2001, 2007)).astype("Int64")
    frame.loc["c"] = frame.loc[:, 2003] = None
    with pytest.warns(BigrankWarning, match="1 row with no values cannot be filled.*record 3"):
        filled = bigrank.complete(frame, ordered="columns")
        done = bigrank.complete(frame, ordered="columns", output=tmp_path / "out.csv")
    assert filled.loc["c"].isna().all() and filled.drop("c").notna().all(axis=None)
    assert (done["filled"], done["unfilled"]) == (7, 6)
