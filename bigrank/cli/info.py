"""`bigrank info`."""

import click

from bigrank.cli.console import json_option, show


@click.command("info")
@click.argument("path", metavar="STORE_OR_MODEL")
@json_option
def command(path: str, as_json: bool) -> None:
    """Describe a store or a model."""
    from bigrank.io import kind_of
    from bigrank.store import Store

    if kind_of(path) == "model":
        from bigrank.serve import describe_model, load
        from bigrank.serve.describe import describe_entries, model_info

        model = load(path)
        show(model_info(model), [*describe_model(model), *describe_entries(model)], as_json)
    else:
        from bigrank.ingest import describe

        store = Store(path)
        show({"kind": "store", **store.info()}, describe(store), as_json)
