"""`bigrank export`."""

import click

from bigrank.cli.console import force_option, json_option, memory_option, show


@click.command("export")
@click.argument("model")
@click.option("-o", "--output", required=True, metavar="FOLDER", help="Where the two files go.")
@memory_option
@force_option
@json_option
def command(model: str, output: str, memory: str | None, force: bool, as_json: bool) -> None:
    """Write a model's vectors as Parquet, for a vector index or another language.

    rows.parquet and cols.parquet have the columns id, bias and vector. The inner product of a
    row's vector and a column's is the score; the vectors hold any biases, so bias is 0.
    """
    from bigrank.serve import load
    from bigrank.serve.exporting import export

    about = export(load(model), output, force, memory)
    result = {key: about[key] for key in ("rows", "cols", "dimensions", "dtype", "formula")}
    lines = [
        f"Wrote {about['rows']:,} rows and {about['cols']:,} columns to {output}, "
        f"as vectors of {about['dimensions']:,} {about['dtype']} numbers.",
        about["formula"],
    ]
    show(result | {"output": output}, lines, as_json)
