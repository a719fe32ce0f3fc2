"""No output replaces an input, by any name."""

import os
import sys
from pathlib import Path

import pytest
from handmade import ratings, run
from outputs import get, put, save

import bigrank
from bigrank.errors import InputError
from bigrank.io import require_apart
from bigrank.report import write_report
from bigrank.synth import synth

REFUSAL = "would overwrite what is read from"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    put("data/in.csv", b"user,item\n1,2\n")
    put("other.csv")
    os.symlink("data/in.csv", "link.csv")
    os.link("data/in.csv", "hard.csv")
    os.mkdir("links")
    os.symlink("../data", "links/data")
    return tmp_path


@pytest.mark.parametrize(
    "source",
    [
        *("data/in.csv", "./links/../data/in.csv", "~/data/in.csv", "link.csv", "hard.csv"),
        *("data", "links", "data/*.csv", "**/i?.csv", "dat*", "file://{}/data/in.csv"),
        *("file://{}/data/*", "zip://a.csv::file://{}/data/in.csv", "zip://a.csv::data/in.csv"),
    ],
)
def test_every_name_of_an_input_is_known(folder, source):
    source = source.format(folder)
    for output in ("data/in.csv", "link.csv", "hard.csv", f"file://{folder}/links/data/in.csv"):
        with pytest.raises(InputError, match=REFUSAL):
            require_apart(output, None, ["other.csv", source])
    require_apart("other.csv", source)
    require_apart("data/new.csv", source)


def test_open_files_and_standard_streams(monkeypatch):
    with open("link.csv", "a+") as file:
        with pytest.raises(InputError, match="an open file"):
            require_apart("data/in.csv", file)
        monkeypatch.setattr(sys, "stdin", file)
        with pytest.raises(InputError, match="standard input"):
            require_apart("data/in.csv", "-")
        monkeypatch.setattr(sys, "stdout", file)
        with pytest.raises(InputError, match="writing standard output"):
            require_apart("-", "data")
        monkeypatch.undo()
    require_apart(os.devnull, os.devnull)


def test_urls(s3_url):
    for name in ("parts/a.csv", "parts/b.txt", "other.csv"):
        put(f"{s3_url}/{name}")
    alias = s3_url.replace("s3://", "s3a://")
    for source in ("{}/parts/a.csv", "{}/parts/", "{}/parts/*.csv", "simplecache::{}/parts/a.csv"):
        with pytest.raises(InputError, match=REFUSAL):
            require_apart(f"{alias}/parts/a.csv", source.format(s3_url))
        require_apart(f"{s3_url}/other.csv", source.format(s3_url))
    require_apart(f"{s3_url}/parts/b.txt", f"{s3_url}/parts/*.csv", "data/in.csv")


def test_what_loses_nothing_is_allowed():
    save("data/m", 1)
    put("data/report.html")
    put("data/m/top.csv")
    require_apart("data/m", "data/m", "data", "data/*", ([1], [2], [3.0]), ratings()[1])
    require_apart("data/report.html", "data")
    require_apart("data/m/top.csv", "data/m")
    require_apart("link.csv", Path("data/in.csv"), in_place=True)
    for output, source in [
        ("data/in.csv", "data"),
        ("data/m", "data/m/x"),
        ("data/m/x/c/0", "data/m"),
    ]:
        with pytest.raises(InputError, match=REFUSAL):
            require_apart(output, source, in_place=True)


def test_commands_keep_their_inputs(folder):
    lines = [f"{i},{j},{(i * j) % 5 + 1}\n" for i in range(8) for j in range(6) if (i + j) % 4]
    put("train.csv", "".join(["user,item,rating\n", *lines]).encode())
    put("ids.csv", b"1\n2\n")
    model = bigrank.fit("train.csv", 0, output="m")
    for command in [
        "predict m data/in.csv -o link.csv",
        "predict m data -o data/in.csv",
        "recommend m -o train.csv",
        "recommend m --rows ids.csv -o ids.csv",
        "recommend m --store link.csv -o hard.csv",
        "similar m --cols ids.csv -o ids.csv",
        "report m -o train.csv",
        "report m --test link.csv -o hard.csv",
        "report m -o m/zarr.json",
    ]:
        before = get(output := command.split()[-1])
        for force in ([], ["--force"]):
            assert REFUSAL in run(*command.split(), *force, code=2).stderr
        assert get(output) == before
    assert REFUSAL in run("fold-in", "m", "m/row_bias", "-o", "m", "--force", code=2).stderr
    with pytest.raises(InputError, match=REFUSAL):
        write_report(model, folder / "train.csv", force=True)
    # A model looks for its entries beside itself too.
    os.renames("m", "moved/m")
    os.rename("train.csv", "moved/train.csv")
    assert REFUSAL in run("recommend", "moved/m", "-o", "moved/train.csv", "--force", code=2).stderr


@pytest.mark.parametrize("test", ["s", "s/test", "link", "."])
def test_synth_keeps_its_two_outputs_apart(test):
    os.symlink("s", "link")
    with pytest.raises(InputError, match="an output of their own"):
        synth("s", 20, 20, 100, 2, test=(test, 10))


@pytest.mark.parametrize("command", ["ingest", "fit"])
def test_a_source_inside_the_output_survives_force(command):
    def write(source):
        if command == "ingest":
            return bigrank.ingest(source, "out.zarr", force=True)
        return bigrank.fit(source, rank=1, output="out.zarr", force=True)

    Path("r.csv").write_text(text := "user,item,rating\n1,1,2\n1,2,3\n2,1,4\n2,2,6\n")
    write("r.csv")
    with pytest.raises(InputError, match=r"r\.csv"):
        write(Path("r.csv").rename("out.zarr/r.csv"))
    assert Path("out.zarr/r.csv").read_text() == text
