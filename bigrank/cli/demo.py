"""bigrank demo"""

import logging
import os

import click

from bigrank.cli.console import json_option, note, show
from bigrank.cli.progress import step_progress

_ROWS, _COLS, _ENTRIES, _HELD, _RANK = 4000, 1000, 400_000, 40_000, 10


@click.command("demo")
@json_option
def command(as_json: bool) -> None:
    """Fit a small store of made-up ratings, and show the test error.

    It works in a scratch folder, and leaves nothing behind.
    """
    from bigrank.api import fit
    from bigrank.io import scratch_folder
    from bigrank.synth import synth

    with scratch_folder() as folder:
        path, held = (os.path.join(folder, name) for name in ("ratings.zarr", "test.zarr"))
        note(f"Making {_ENTRIES:,} ratings of {_COLS:,} items by {_ROWS:,} users.")
        store = synth(path, _ROWS, _COLS, _ENTRIES, _RANK, kind="ratings", test=(held, _HELD))
        with step_progress() as progress:
            model = fit(store, rank=_RANK, progress=progress)
        # A made-up user with no training ratings is not worth a note.
        logging.getLogger("bigrank").setLevel(logging.WARNING)
        rmse, baseline = (fitted.evaluate(held)["rmse"] for fitted in (model, fit(store, rank=0)))
    lines = [
        f"RMSE on {_HELD:,} held-out ratings:",
        f"  biases only  {baseline:.3f}",
        f"  rank {model.rank:<7} {rmse:.3f}",
        "Now try your own data: bigrank fit ratings.csv --rank 20",
    ]
    show({"rmse": rmse, "biases_rmse": baseline, "rank": model.rank}, lines, as_json)
