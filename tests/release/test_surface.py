"""Every public name, argument, option and key of release 0.1.0 is still there. More may be."""

import json
from contextlib import chdir
from pathlib import Path

import pytest
from release import surface
from release.running import run

import bigrank

FROZEN = json.loads(surface.FROZEN.read_text())


@pytest.mark.parametrize("name", FROZEN["signatures"])
def test_a_function_takes_the_same_arguments(name):
    before, now = FROZEN["signatures"][name], surface.signature(name)
    positional = [key for key, kind in before.items() if kind.startswith("POSITIONAL")]
    assert list(now)[: len(positional)] == positional
    for key, described in before.items():
        kind, _, default = described.partition(" = ")
        if kind.startswith("VAR"):
            assert kind in now.values()
            continue
        new_kind, _, new_default = now[key].partition(" = ")
        assert new_kind in (kind, "POSITIONAL_OR_KEYWORD"), key
        assert default in ("", new_default), key
    for key in now.keys() - before.keys():
        assert " = " in now[key] or now[key].startswith("VAR"), f"{key} is new, and required"


@pytest.mark.parametrize("command", FROZEN["commands"])
def test_a_command_takes_the_same_options(command):
    before, now = FROZEN["commands"][command], surface.parameters(command)
    assert before.keys() - now.keys() == set()
    for name, new in now.items():
        old = before.get(name, {})
        assert old.get("required") or not new.get("required"), name
        assert new.get("many") or not old.get("many"), name
        assert new["type"] == old.get("type", new["type"]), name
        assert set(old.get("choices", ())) <= set(new.get("choices", ())), name
        if "default" in old:
            assert new.get("default") == old["default"], name


@pytest.fixture(scope="module")
def names(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("names")):
        return surface.names()


@pytest.mark.parametrize("what", FROZEN["names"])
def test_no_attribute_or_key_is_gone(names, what):
    assert set(FROZEN["names"][what]) - set(names[what]) == set()


def test_the_keywords_for_reading():
    Path("r.txt").write_bytes(
        "title\n#note\nx;v;b;a\n-;1,5;7;é\n-;99;8;é\n-;?!;9;é\n".encode("cp850")
    )
    reading = {"row_column": "a", "col_column": "b", "value_column": "v", "layout": "triples"}
    reading |= {"missing": 99, "skip_columns": 1, "skip_lines": 1, "skip_bad_lines": True}
    reading |= {"header": True, "row_names": None, "comments": True, "delimiter": ";"}
    reading |= {"decimal": ",", "encoding": "cp850", "sheet": None}
    store = bigrank.ingest("r.txt", "r.zarr", **reading)
    assert (store.entries, store.mean, list(store.row_ids)) == (1, 1.5, ["é"])


def test_errors_and_exit_codes():
    assert issubclass(bigrank.InputError, bigrank.BigrankError)
    assert issubclass(bigrank.InputError, ValueError)
    assert issubclass(bigrank.BigrankWarning, UserWarning)
    assert run("fit absent.csv", code=2).stderr.startswith("error: ")
    assert bigrank.__version__ in run("--version").stdout
    assert all(command in run("-h").stdout for command in FROZEN["commands"])
