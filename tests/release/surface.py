"""Describes the public interface of the bigrank that is imported.

surface.json is this description of commit 62f23a1, and is not to be edited. With that commit's
code in OLD, it is made again by

    PYTHONPATH=OLD:tests python tests/release/surface.py
"""

import inspect
import json
import tempfile
from contextlib import chdir
from pathlib import Path
from pkgutil import resolve_name

import click
import numpy as np
from release.running import run, run_json

import bigrank
from bigrank.cli import cli

FROZEN = Path(__file__).with_suffix(".json")
_OPERATORS = ("Gaussian", "Bernoulli", "Ternary", "Projection", "RankOne", "Fourier")
_MODEL = ("predict", "evaluate", "to_dense", "recommend", "similar", "fold_in", "save")
_CALLABLES = [
    *(f"bigrank:{name}" for name in ("ingest", "open", "fit", "load", "recover", "complete")),
    *(f"bigrank:Model.{name}" for name in _MODEL),
    "bigrank:Store.info",
    "bigrank.report:write_report",
    *(f"bigrank.operators:{name}" for name in (*_OPERATORS, "as_operator")),
    *(f"bigrank.operators:Operator.{n}" for n in ("__call__", "adjoint", "isometry_constant")),
    *(f"bigrank.sklearn:LowRankImputer{name}" for name in ("", ".fit", ".transform")),
]
# These run in this order, in one folder.
_LINES = [
    "demo",
    "synth -o s.zarr --rows 40 --cols 30 --entries 700 --rank 2 --noise 0.1 --test-output t.zarr",
    "ingest r.csv -o r.zarr",
    "ingest table.csv -o table.zarr",
    "info r.zarr",
    "fit r.zarr --rank 2",
    "fit r.zarr --rank 2 --method als -o als.zarr",
    "info r.model.zarr",
    "evaluate r.model.zarr r.csv",
    "predict r.model.zarr r.csv --std -o p.csv",
    "recommend r.model.zarr --top 2 -o top.csv",
    "similar r.model.zarr --top 2 -o near.csv",
    "fold-in r.model.zarr new.csv -o new.zarr",
    "complete table.csv -o filled.csv",
    "report r.model.zarr --test r.csv -o report.html",
]


def signature(name):
    """Each parameter's kind, and its default if it has one."""
    return {
        p.name: p.kind.name + ("" if p.default is p.empty else f" = {p.default!r}")
        for p in inspect.signature(resolve_name(name)).parameters.values()
    }


def parameters(command):
    """A command's arguments by their number, and its options by each of their spellings."""
    found = cli.get_command(click.Context(cli), command).params
    arguments = [p for p in found if isinstance(p, click.Argument)]
    named = {f"argument {number}": p for number, p in enumerate(arguments, 1)}
    for option in (p for p in found if isinstance(p, click.Option)):
        named |= dict.fromkeys(option.opts + option.secondary_opts, option)
    return {name: _parameter(p) for name, p in named.items()}


def _parameter(parameter):
    info = parameter.to_info_dict()
    facts = {
        "type": info["type"]["name"].removesuffix(" range"),
        "required": info["required"],
        "many": info["multiple"] or info["nargs"] == -1,
        "default": info["default"],
        "choices": list(info["type"].get("choices", ())),
    }
    return {k: v for k, v in facts.items() if v is not False and v not in (None, [], ())}


def _keys(value, prefix=""):
    """The dotted path of every key."""
    for key, item in value.items():
        yield prefix + key
        if isinstance(item, dict):
            yield from _keys(item, f"{prefix}{key}.")


def _write_inputs():
    random = np.random.default_rng(0)
    table = random.normal(size=(30, 2)) @ random.normal(size=(2, 12))
    table += 0.1 * random.normal(size=table.shape)
    table[random.random(table.shape) < 0.3] = np.nan
    lines = [f"u{i},{j},{table[i, j]:.2f}\n" for i, j in np.argwhere(np.isfinite(table))]
    Path("r.csv").write_text("".join(["user,item,rating\n", *lines]))
    Path("new.csv").write_text("user,item,rating\nann,1,0.5\nann,2,1.5\n")
    np.savetxt("table.csv", table, "%.2f", ",", header=",".join("abcdefghpqrs"), comments="")
    return table


def names():
    """Attributes, and the keys of results. Works in the current folder, which must be empty."""
    from bigrank.sklearn import LowRankImputer

    table, found = _write_inputs(), {}
    for line in _LINES:
        if "--json" in parameters(line.split()[0]):
            found[f"{line} --json"] = _keys(run_json(line))
        else:
            run(line)
    model, store = bigrank.load("r.model.zarr"), bigrank.open("r.zarr")
    found |= {
        "bigrank": [*bigrank.__all__, *_having(bigrank, "__version__ operators")],
        "bigrank.operators": bigrank.operators.__all__,
        "Model": (name for name in dir(model) if hasattr(model, name)),
        "Store": (name for name in dir(store) if hasattr(store, name)),
        "ids": _having(model.row_ids, "__len__ __getitem__ to_numpy lookup"),
        "Operator": _having(bigrank.operators.Gaussian((3, 3), 5), "shape count dtype norm"),
        "Fourier": _having(bigrank.operators.Fourier((3, 3), 5), "frequencies"),
        "LowRankImputer": _having(LowRankImputer().fit(table), "method_ rank_ n_iter_"),
        "Store.info()": store.info(),
        "Model.settings": model.settings,
        "Model.details": model.details,
        "Model.details of als": bigrank.load("als.zarr").details,
        "Model.history": model.history[-1],
        "Model.evaluate()": model.evaluate(store),
        "Model.recommend()": model.recommend("u1").column_names,
        "Model.similar()": model.similar(1).column_names,
        "complete(output=...)": bigrank.complete(table, output="filled.npy"),
    }
    return {what: sorted(listed) for what, listed in found.items()}


def _having(owner, wanted):
    return [name for name in wanted.split() if hasattr(owner, name)]


def main():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        surface = {
            "signatures": {name: signature(name) for name in _CALLABLES},
            "commands": {name: parameters(name) for name in cli.list_commands(None)},
            "names": names(),
        }
    FROZEN.write_text(json.dumps(surface, indent=1) + "\n")


if __name__ == "__main__":
    main()
