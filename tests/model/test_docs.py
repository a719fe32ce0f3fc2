import inspect
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from handmade import random_model, run

import bigrank
from bigrank.ingest import ReadOptions
from bigrank.report import write_report

DOCS = Path(__file__).parents[2] / "docs"


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.skipif(not shutil.which("printf"), reason="the examples need a POSIX shell")
def test_the_documented_examples_run(real_data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(real_data / "movielens-small" / "ratings.csv", tmp_path)
    printed = {}
    for line in "".join(examples("walkthrough.md", "sh")).splitlines():
        program, *args = shlex.split(line)
        if program == "bigrank":
            printed[args[0]] = printed[tuple(args[:2])] = run(*args).stdout
        else:
            subprocess.run(line, shell=True, check=True)
    assert printed["recommend"].count('"ann"') == 3
    # The film nearest to Star Wars is one of its two sequels.
    assert printed["similar"].splitlines()[1].startswith(("260,1196,", "260,1210,"))
    top, train = pd.read_parquet("top10.parquet"), pd.read_csv("train.csv")
    assert len(top) == 6100
    assert top.merge(train, on=["row", "col"]).empty
    assert len(pd.read_csv("predictions.csv")) == 100_836 - len(train)

    exec(*examples("walkthrough.md", "python"), {})
    rmse, *_, for_bob = capsys.readouterr().out.splitlines()
    assert f"RMSE  {float(rmse):.5g}" in printed["evaluate", "train.model.zarr"]
    assert for_bob.count("'bob'") == 3

    shutil.move("train.model.zarr", "ratings.model.zarr")
    exec(*examples("model-format.md", "python"), names := {})
    assert names["U"].shape == (610, len(names["s"]))


def section(title):
    return re.search(rf"(?ms)^#+ {title}\n(.*?)^#", (DOCS / "api.md").read_text("utf-8"))[1]


def listed(title):
    return set(re.findall(r"`([\w]+)`", "".join(re.findall(r"(?m)^\| (.*?) \|", section(title)))))


def test_the_api_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("".join(examples("api.md", "python")), names := {})
    assert set(dir(names["store"])) == listed("Store")
    assert all(
        hasattr(names[kind], name) for kind in ("store", "model") for name in dir(names[kind])
    )


def test_the_api_page_has_the_true_names_and_signatures():
    documented = set()
    for text in examples("api.md", "text"):
        name, arguments = " ".join(text.split()).removesuffix(")").split("(")
        documented.add(name)
        home = bigrank if name in bigrank.__all__ else random_model()
        function = write_report if name == "write_report" else getattr(home, name)
        parameters = inspect.signature(function).parameters.values()
        bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
        # The pages of their own have the rest of the signatures that end in dots.
        assert str(bare).startswith(f"({arguments})".removesuffix("...)"))
    assert {name for name in bigrank.__all__ if name.islower()} <= documented
    assert {name for name in bigrank.__all__ if not name.islower()} <= listed("Python API")
    methods = documented - {*bigrank.__all__, "write_report"}
    assert set(dir(random_model())) == listed("Model") | methods
    assert all(f"`{name}`" in section("Common arguments") for name in vars(ReadOptions()))
