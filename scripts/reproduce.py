"""Reproduce the papers' experiments, and write their tables and plots beside the papers' own.

python scripts/reproduce.py [admira] [fpca] [nuclear-norm] [--quick] [--out DIR]
"""

import time
from importlib import import_module
from pathlib import Path

import click

PAPERS = ("admira", "fpca", "nuclear-norm")


@click.command()
@click.argument("papers", nargs=-1, type=click.Choice(PAPERS))
@click.option("--quick", is_flag=True, help="Small sizes and few trials.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="reproduced",
    show_default=True,
    help="The folder for tables and plots. Those of an earlier run are replaced.",
)
def main(papers: tuple[str, ...], quick: bool, out: Path) -> None:
    """Reproduce the experiments of the named papers, or of all."""
    out.mkdir(parents=True, exist_ok=True)
    for paper in papers or PAPERS:
        started = time.process_time()
        import_module(f"papers.{paper.replace('-', '_')}").run(quick, out)
        click.echo(f"{paper}: {time.process_time() - started:,.0f} CPU s, in {out}", err=True)


if __name__ == "__main__":
    main()
