"""The options of every command that reads entries."""

import functools
from collections.abc import Callable
from typing import Any

import click

_COLUMN = "a name, or a number counted from 1."
_OPTIONS: dict[str, dict[str, Any]] = {
    "--implicit": {
        "is_flag": True,
        "help": "The entries are interactions, such as clicks, plays or purchases. A line with no "
        "value counts as 1, and repeats are added.",
    },
    "--row-column": {"metavar": "C", "help": f"Column of the row ids: {_COLUMN}"},
    "--col-column": {"metavar": "C", "help": "Column of the column ids."},
    "--value-column": {
        "metavar": "C",
        "help": "Column of the values. For interactions, 'none' counts each line as 1.",
    },
    "--weight-column": {
        "metavar": "C",
        "help": "Column of the weights: 2 counts an entry twice, and 0 leaves it out.",
    },
    "--layout": {
        "type": click.Choice(["triples", "table"]),
        "help": "One entry a line, or one row a line. Default: detected.",
    },
    "--missing": {
        "metavar": "V",
        "multiple": True,
        "help": "A value that means missing, such as 99. May be repeated.",
    },
    "--strip-flags": {
        "is_flag": True,
        "help": "Ignore a flag after a value, as in '6.1 e' or '6.1*'.",
    },
    "--skip-columns": {
        "metavar": "N",
        "type": click.IntRange(0),
        "help": "Ignore the first N columns.",
    },
    "--skip-lines": {
        "metavar": "N",
        "type": click.IntRange(0),
        "help": "Ignore the first N lines.",
    },
    "--skip-bad-lines": {
        "is_flag": True,
        "help": "Count bad lines and go on, instead of stopping.",
    },
    "--header/--no-header": {"help": "Whether the first line names the columns."},
    "--row-names/--no-row-names": {"help": "Whether a table's first column names the rows."},
    "--comments/--no-comments": {
        "help": "Whether every line that starts with # or % is a comment."
    },
    "--delimiter": {"metavar": "TEXT", "help": "What separates cells, such as ';', tab or space."},
    "--decimal": {"type": click.Choice([".", ","]), "help": "The decimal mark."},
    "--encoding": {"metavar": "NAME", "help": "Text encoding, such as cp1251."},
    "--sheet": {"metavar": "NAME", "help": "The worksheet of an Excel file."},
    "--variable": {"metavar": "NAME", "help": "The variable of a NetCDF file or a Zarr group."},
    "--row-dims": {
        "metavar": "D,...",
        "help": "The variable's dimensions that make the rows; the others make the columns. "
        "Default: the first of two; of more, time.",
    },
}

duplicates_option = click.option(
    "--duplicates",
    type=click.Choice(["last", "mean", "sum", "error"]),
    help="What becomes of a repeated pair. Default: the last wins; with --implicit or in Matrix "
    "Market, the sum.",
)


def reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options. Those given arrive as one dict, `reading`, for `ReadOptions`."""
    return _with_options(command)


def reading_options_without_weights(command: Callable[..., Any]) -> Callable[..., Any]:
    """The same, for a command to which every line counts once."""
    return _with_options(command, "--weight-column")


def reading_options_without_implicit(command: Callable[..., Any]) -> Callable[..., Any]:
    """The same, for a command that reads neither interactions nor weights."""
    return _with_options(command, "--implicit", "--weight-column")


def _with_options(command: Callable[..., Any], *lacking: str) -> Callable[..., Any]:
    options = {flag: settings for flag, settings in _OPTIONS.items() if flag not in lacking}
    keys = [flag.partition("/")[0][2:].replace("-", "_") for flag in options]

    @functools.wraps(command)
    def gathered(*args: Any, **kwargs: Any) -> Any:
        given = {key: kwargs.pop(key) for key in keys}
        reading = {key: value for key, value in given.items() if value not in (None, ())}
        return command(*args, reading=reading, **kwargs)

    for flag, settings in reversed(options.items()):
        click.option(flag, default=None, **settings)(gathered)
    if "--weight-column" in lacking:
        # Otherwise click would suggest --value-column instead.
        click.option("--weight-column", hidden=True, expose_value=False, callback=_refuse)(gathered)
    return gathered


def _refuse(context: click.Context, _: click.Parameter, given: str | None) -> None:
    if given is not None:
        raise click.UsageError(
            f"{context.info_name} takes no --weight-column; ingest, split, fit and fold-in do"
        )
