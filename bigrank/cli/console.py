"""What the commands print: results on stdout, notes on stderr, users' text as text."""

import json
import math
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import click

from bigrank.cli.streams import OutputLost

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print the result as one JSON object."
)
force_option = click.option("--force", is_flag=True, help="Replace an existing output.")
memory_option = click.option(
    "--memory",
    metavar="SIZE",
    help="Memory budget, such as 2GB. Default: half of the machine's or the container's limit.",
)


def printable(text: str) -> str:
    """Spell out control characters, so that no id or file name can drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def note(message: str) -> None:
    """Print one message on stderr."""
    print(printable(message), file=sys.stderr, flush=True)


def show(result: Mapping[str, Any], lines: Iterable[str], as_json: bool) -> None:
    """Print a command's result on stdout: `result` under --json, and `lines` otherwise.

    A command with an output has succeeded once that is written, even if its summary is lost.
    """
    try:
        print(json.dumps(_strict(result)) if as_json else printable("\n".join(lines)), flush=True)
    except BrokenPipeError:
        pass
    except OutputLost as error:
        if as_json or "output" not in click.get_current_context().params:
            raise
        note(f"warning: the output is complete, but its summary is lost: {error}")


def _strict(value: Any) -> Any:
    """JSON has no NaN and no complex numbers."""
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    return None if isinstance(value, float) and not math.isfinite(value) else value
