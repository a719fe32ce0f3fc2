import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from handmade import run

DOCS = Path(__file__).parents[2] / "docs"


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.skipif(not shutil.which("awk"), reason="the examples need a POSIX shell and awk")
def test_the_documented_examples_run(real_data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(real_data / "movielens-small" / "ratings.csv", tmp_path)
    printed = {}
    for line in "".join(examples("walkthrough.md", "sh")).splitlines():
        program, *args = shlex.split(line)
        if program == "bigrank":
            printed[args[0]] = run(*args).stdout
        else:
            subprocess.run(line, shell=True, check=True)
    assert printed["recommend"].count('"ann"') == 3
    # The film nearest to Star Wars is its sequel.
    assert printed["similar"].splitlines()[1].startswith("260,1196,")
    top, train = pd.read_parquet("top10.parquet"), pd.read_csv("train.csv")
    assert len(top) == 6100
    assert top.merge(train, left_on=["row", "col"], right_on=["userId", "movieId"]).empty
    assert len(pd.read_csv("predictions.csv")) == 10_083

    exec(*examples("walkthrough.md", "python"), {})
    rmse, *_, for_bob = capsys.readouterr().out.splitlines()
    assert f"RMSE  {float(rmse):.5g}" in printed["evaluate"]
    assert for_bob.count("'bob'") == 3

    shutil.move("train.model.zarr", "ratings.model.zarr")
    exec(*examples("model-format.md", "python"), names := {})
    assert names["U"].shape == (610, len(names["s"]))
