"""`fit` and `demo`, as the processes that users run."""

import contextlib
import json
import os
import pty
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
from problems import low_rank, store_of

import bigrank
from bigrank.cli import COMMANDS
from bigrank.cli.fit import default_output


@pytest.fixture
def ratings_csv(tmp_path):
    _, observed = low_rank(40, 30, 2, 900, noise=0.1)
    lines = [f"u{i},{j},{observed[i, j]:.3f}" for i, j in np.argwhere(~np.isnan(observed))]
    (tmp_path / "ratings.csv").write_text("\n".join(["user,item,rating", *lines]))


def test_help_imports_nothing_heavy():
    script = f"""
import sys
from bigrank.cli import cli
for command in {[[], *([name] for name in COMMANDS)]}:
    cli([*command, "--help"], standalone_mode=False)
assert not {{"dask", "numba", "numpy", "pyarrow", "zarr"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.DEVNULL)


def test_demo(cli, tmp_path):
    done = cli("demo", "--json")
    result = json.loads(done.stdout)
    assert result["rmse"] < 0.9 * result["biases_rmse"]
    assert "step 1" in done.stderr and "unknown" not in done.stderr
    assert not os.listdir(tmp_path)


def test_from_a_csv_to_predictions(cli, tmp_path, ratings_csv):
    done = cli("fit", "ratings.csv", "--rank", 2)
    assert "step 1: rank 2" in done.stderr and "\x1b" not in done.stderr
    for part in ("Read 900 entries", "converged", "RMSE", "ratings.model.zarr"):
        assert part in done.stdout
    assert (
        json.loads(cli("evaluate", "ratings.model.zarr", "ratings.csv", "--json").stdout)["rmse"]
        < 0.11
    )
    assert cli("recommend", "ratings.model.zarr", "--top", 1).stdout.count("\n") == 41
    assert "already exists" in cli("fit", "ratings.csv", code=2).stderr
    result = json.loads(cli("fit", "ratings.csv", "--force", "--json").stdout)
    assert result.keys() >= {"status", "iterations", "rank", "train_rmse", "seconds"}
    assert (result["status"], result["rank"]) == ("converged", 2)
    assert sorted(os.listdir(tmp_path)) == ["ratings.csv", "ratings.model.zarr"]


def test_a_fit_outlives_the_reader_of_its_log(tmp_path, ratings_csv):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "bigrank", "fit", "ratings.csv", "--rank", "2"]
    subprocess.run(command, cwd=tmp_path, stdout=writing, stderr=writing, check=True)
    os.close(writing)
    assert bigrank.load(tmp_path / "ratings.model.zarr").status == "converged"


def test_a_terminal_gets_a_bar(tmp_path, ratings_csv):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "bigrank", "fit", "ratings.csv", "--rank", "2"]
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "120"}
    process = subprocess.Popen(command, cwd=tmp_path, stderr=theirs, env=environment)
    os.close(theirs)
    shown = b""
    with open(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):
        while text := terminal.read(4096):
            shown += text
    assert process.wait() == 0
    assert "━".encode() in shown and b"train RMSE" in shown


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (None, [], "bad.csv"),
        ("", [], "empty"),
        ("1,1,3\n1,2,4\n2,1,5\n2,2,good\n", [], "good"),
        ("1,1,3\n1,2,4\n2,1,5\n", ["--rank", 3], "above the size"),
    ],
)
def test_bad_input_leaves_nothing(cli, tmp_path, content, options, message):
    if content is not None:
        (tmp_path / "bad.csv").write_text(content)
    error = cli("fit", "bad.csv", *options, code=2).stderr.splitlines()[-1]
    assert error.startswith("error: ") and message in error
    assert set(os.listdir(tmp_path)) <= {"bad.csv"}


def test_a_damaged_store_is_named(cli, tmp_path):
    store_of(low_rank(40, 30, 2, 900)[1], tmp_path / "r.zarr", shard_size=200)
    chunk = tmp_path / "r.zarr/by_row/2/values/c/0"
    chunk.unlink()
    assert str(chunk) in cli("fit", "r.zarr", "--rank", 2, code=2).stderr
    assert os.listdir(tmp_path) == ["r.zarr"]


def test_force_never_replaces_the_store(cli, tmp_path):
    store_of(low_rank(40, 30, 2, 900)[1], tmp_path / "r.zarr")
    cli("fit", "r.zarr", "-o", "r.zarr", "--force", code=2)
    assert bigrank.open(tmp_path / "r.zarr").entries == 900


@pytest.mark.parametrize(
    ("source", "output"),
    [
        ("ratings.zarr/", "ratings.model.zarr"),
        ("data.v2/ratings.csv.gz", "data.v2/ratings.model.zarr"),
        ("ml-1.5", "ml-1.5.model.zarr"),
        ("s3://bucket/r.zarr", "s3://bucket/r.model.zarr"),
        ("https://example.org/r.parquet", "r.model.zarr"),
    ],
)
def test_default_output(source, output):
    assert default_output((source,)) == output


def in_shell(tmp_path, line):
    """Run a line of bash, in which `bigrank` is this checkout's."""
    script = f'bigrank() {{ {shlex.quote(sys.executable)} -m bigrank "$@"; }}; {line}'
    done = subprocess.run(["bash", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert "Traceback" not in done.stderr and "Exception ignored" not in done.stderr
    return done


linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and ulimit -v")


@linux_only
@pytest.mark.parametrize("streams", [">/dev/full 2>&1", "<&- >&- 2>&-"])
def test_a_fit_outlives_a_full_or_closed_log(tmp_path, ratings_csv, streams):
    assert in_shell(tmp_path, f"bigrank fit ratings.csv --rank 2 {streams}").returncode == 0
    assert bigrank.load(tmp_path / "ratings.model.zarr").status == "converged"


@linux_only
@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("--help >/dev/full", 1, "standard output: No space left on device"),
        ("fit --help >&-", 1, "standard output: it is closed"),
        ("info m >/dev/full", 1, "standard output: No space left on device"),
        ("predict m ratings.csv >&-", 1, "standard output: it is closed"),
        ("ingest ratings.csv -o r.zarr >/dev/full", 0, "the output is complete"),
        ("ingest ratings.csv -o r.zarr --json >/dev/full", 1, "standard output"),
        ("fit --no-such-option 2>/dev/full", 2, ""),
    ],
)
def test_only_a_lost_result_is_a_failure(tmp_path, ratings_csv, line, code, message):
    bigrank.fit(tmp_path / "ratings.csv", 2, output=tmp_path / "m")
    done = in_shell(tmp_path, f"bigrank {line}")
    assert done.returncode == code and message in done.stderr


@linux_only
@pytest.mark.parametrize("limit", ["-v 600000", "-d 200000"])
def test_a_low_ulimit_is_refused_with_one_that_works(tmp_path, ratings_csv, limit):
    fit = "bigrank fit ratings.csv --rank 2 --memory 8GB"
    refused = in_shell(tmp_path, f"ulimit {limit}; bigrank fit --help && {fit}")
    assert refused.returncode == 1 and f"`ulimit {limit}` is too low" in refused.stderr
    assert "Usage" in refused.stdout
    enough = re.search(r"at least (\d+)", refused.stderr)[1]
    done = in_shell(tmp_path, f"ulimit {limit[:2]} {enough}; {fit}")
    assert done.returncode == 0 and "converged" in done.stdout
    assert done.stderr.count("leaves room for a memory budget of only") == 1


@linux_only
def test_python_refuses_a_low_ulimit_too(tmp_path, ratings_csv):
    """This method loads SciPy's BLAS, which would wait for memory for ever."""
    script = """
import resource, psutil, bigrank.fitting.job
limit = psutil.Process().memory_info().vms + 70 * 10**6
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
try:
    bigrank.fit("ratings.csv", 2, method="admira")
except bigrank.BigrankError as error:
    print(error)
"""
    said = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, timeout=100)
    assert b"is too low" in said
