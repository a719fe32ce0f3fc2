"""The command line: finds the command, and turns failures into messages and exit codes."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any, NoReturn

import click

from bigrank import __version__, ulimit
from bigrank.cli.console import note
from bigrank.cli.streams import OutputLost, guard_streams
from bigrank.errors import BigrankError, BigrankWarning, InputError

# Each is a module here with a `command`. They import the library inside the function.
COMMANDS = (
    "demo",
    "ingest",
    "append",
    "remove",
    "split",
    "synth",
    "info",
    "fit",
    "evaluate",
    "predict",
    "recommend",
    "similar",
    "outliers",
    "fold-in",
    "export",
    "complete",
    "report",
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return import_module(f"bigrank.cli.{cmd_name.replace('-', '_')}").command

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _reporting():
            wants_help = {*ctx.help_option_names} & {*args}
            rest = super().parse_args(ctx, args)
            if not wants_help:
                ulimit.prepare()
            return rest

    def invoke(self, ctx: click.Context) -> Any:
        with _reporting():
            result = super().invoke(ctx)
            sys.stdout.flush()
            return result


@contextmanager
def _reporting() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        # The reader, such as `head`, has all it wants.
        raise click.exceptions.Exit(0) from None
    except InputError as error:
        _fail(str(error), 2)
    except BigrankError as error:
        _fail(str(error), 1)
    except KeyboardInterrupt:
        _fail("interrupted", 1)
    except Exception as error:
        if ulimit.is_exhausted(error):
            _fail(f"out of memory under {ulimit.tightest()}; raise it, or lower --memory", 1)
        if isinstance(error, MemoryError):
            _fail("out of memory; try a lower --memory or --rank", 1)
        if isinstance(error, OSError):
            _fail(str(error), 1)
        raise


def _fail(message: str, code: int) -> NoReturn:
    with suppress(OSError, OutputLost):
        sys.stdout.flush()
    note(f"error: {message}")
    raise click.exceptions.Exit(code)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="bigrank")
def cli() -> None:
    """Low-rank matrix completion for data too big for memory.

    Start with `bigrank demo`, or with `bigrank fit ratings.csv --rank 20`.
    """


def main() -> None:
    """Run the command line as a process of its own."""
    guard_streams()
    logger = logging.getLogger("bigrank")
    logger.addHandler(_Notes())
    logger.setLevel(logging.INFO)
    logger.propagate = False
    warnings.simplefilter("default", BigrankWarning)
    warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
    # SIGTERM unwinds like Ctrl-C, so that scratch files and locks are removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    cli(prog_name="bigrank")
