"""The command, the limits, and the public data sets."""

import io
import json
import subprocess
import sys

import pytest
from click.testing import CliRunner

import bigrank
from bigrank import InputError
from bigrank.cli import cli as command
from bigrank.ingest import reading
from bigrank.ingest.options import MAX_COLUMNS, MAX_LINE
from bigrank.ingest.stored import store_entries

CSV = "user,item,rating\n1,10,4.5\n1,20,0\n2,10,-3\n"


def ingest(*args, code=0, **options):
    result = CliRunner().invoke(command, ["ingest", *map(str, args)], **options)
    assert result.exit_code == code, result.output
    return result


def test_a_pipe_into_a_real_process(cli):
    result = json.loads(cli("ingest", "-", "-o", "a.zarr", "--json", input=CSV).stdout)
    assert [result[key] for key in ("rows", "cols", "entries", "min", "max")] == [2, 2, 3, -3, 4.5]
    assert result["source"]["columns"] == ["'user'", "'item'", "'rating'"]


def test_flags_reach_the_reader(write, tmp_path):
    path, output = write("9;1,5;99;x\n9;-1;2;3\n9;4;4;4\n"), tmp_path / "a.zarr"
    flags = ["--layout=table", "--no-header", "--skip-columns=1", "--missing=99", "--missing=-1"]
    assert "line 1" in ingest(path, "-o", output, *flags, code=2).stderr
    text = ingest(path, "-o", output, *flags, "--skip-bad-lines").stdout
    assert "3 rows x 3 columns, 5 entries, values from 2 to 4." in text
    assert "Skipped 1 bad line" in text


def test_an_old_store_survives(write, entries, tmp_path):
    output = tmp_path / "a.zarr"
    ingest(write(CSV), "-o", output)
    assert "--force" in ingest(write("1,2,3\n"), "-o", output, code=2).stderr
    ingest(write(CSV + "3,4,x\n"), "-o", output, "--force", code=2)
    assert len(entries(output)) == 3
    ingest(write("1,2,3\n"), "-o", output, "--force")
    assert entries(output) == [(1, 2, 3)]


def test_names_stay_text_on_the_terminal(write, tmp_path):
    path = write("[red]u\x1b[2J,item,rating\n1,2,3\n", "it's [a] \x1b[0m; DROP.csv")
    text = ingest(path, "-o", tmp_path / "a.zarr").stdout
    assert "\x1b" not in text
    assert r"it's [a] \x1b[0m; DROP.csv" in text
    assert r"'[red]u\x1b[2J'" in text


def test_long_inputs_report_progress(write, entries, monkeypatch, caplog):
    monkeypatch.setattr(reading, "_REPORT_SECONDS", -1)
    with caplog.at_level("INFO", "bigrank"):
        entries(write(CSV))
    assert caplog.messages == ["Read 3 entries..."]


def test_an_endless_line_is_refused_early(entries):
    class Endless(io.RawIOBase):
        taken = 0

        def read(self, size):
            self.taken += size
            return b"1," * (size // 2)

    stream = Endless()
    with pytest.raises(InputError, match="line 1: longer than the limit"):
        entries(stream)
    assert stream.taken < 2 * MAX_LINE


@pytest.mark.parametrize("delimiter", [",", " ", "::"])
def test_too_many_columns(delimiter, write, entries):
    with pytest.raises(InputError, match="more columns than the limit"):
        entries(write(f"1{delimiter}" * MAX_COLUMNS + "1\n"))


def test_a_small_clean_file_needs_no_slow_import(write):
    script = (
        "import sys; from bigrank.ingest import ingest; ingest(sys.argv[1], sys.argv[1] + '.z')\n"
        "print(sorted({'pyarrow.compute', 'scipy', 'zarr', 'fsspec'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, write(CSV)], text=True) == "[]\n"


def test_reading_text_imports_no_pandas(write):
    paths = [write(CSV), write('g;a;b\n"x";1,5;NA\n# c\ny;;2\n', "table.csv")]
    script = (
        "import sys; from bigrank.ingest import ingest\n"
        "for path in sys.argv[1:]: ingest(path, path + '.zarr')\n"
        "print(sorted({'pandas', 'numba', 'dask'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, *paths], text=True) == "[]\n"


JESTER = {"layout": "table", "missing": 99, "skip_columns": 1}


@pytest.mark.parametrize(
    ("name", "options", "shape", "count", "zeros"),
    [
        ("movielens-small/ratings.csv", {}, (610, 9724), 100_836, 0),
        ("movietweetings/ratings.dat", {}, (16_554, 10_506), 100_000, 12),
        ("jester/jester-data-1.zip", JESTER, (24_983, 100), 1_810_455, 5383),
    ],
)
def test_public_ratings(name, options, shape, count, zeros, real_data, store):
    made = store(real_data / name, **options)
    assert (made.shape, made.entries) == (shape, count)
    assert sum((values == 0).sum() for _, _, values in store_entries(made)) == zeros


@pytest.mark.parametrize(("name", "cols", "empty"), [("elu", 14, 103), ("cdc15", 24, 183)])
def test_public_tables(name, cols, empty, real_data, store):
    made = store(real_data / f"yeast/{name}.tsv")
    assert (made.shape, (made.counts(0) == 0).sum()) == ((6178, cols), empty)


def test_python_logs_the_summary_that_the_command_prints(write, tmp_path, caplog):
    with caplog.at_level("INFO", "bigrank"):
        bigrank.ingest(write("user,item,rating\n1,2,3\n1,2,4\n2,2,\n"), tmp_path / "s.zarr")
    assert "1 repeated pair" in caplog.text and "Skipped 1 empty" in caplog.text
