"""The command line: finds the command, and turns failures into messages and exit codes."""

import logging
import signal
import sys
import warnings
from importlib import import_module
from typing import Any, NoReturn

import click

from bigrank import __version__
from bigrank.cli.console import note, silence
from bigrank.errors import BigrankError, BigrankWarning, InputError

# Each is a module here with a `command`. They import the library inside the function.
COMMANDS = (
    "demo",
    "ingest",
    "synth",
    "info",
    "fit",
    "evaluate",
    "predict",
    "recommend",
    "similar",
    "fold-in",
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

    def invoke(self, ctx: click.Context) -> Any:
        try:
            result = super().invoke(ctx)
            sys.stdout.flush()
            return result
        except BrokenPipeError:
            # The reader, such as `head`, has all it wants.
            silence(sys.stdout)
            return None
        except InputError as error:
            _fail(str(error), 2)
        except (BigrankError, OSError) as error:
            _fail(str(error), 1)
        except MemoryError:
            _fail("out of memory; try a lower --memory or --rank", 1)
        except KeyboardInterrupt:
            _fail("interrupted", 1)


def _fail(message: str, code: int) -> NoReturn:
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
    logger = logging.getLogger("bigrank")
    logger.addHandler(_Notes())
    logger.setLevel(logging.INFO)
    logger.propagate = False
    warnings.simplefilter("default", BigrankWarning)
    warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
    # SIGTERM unwinds like Ctrl-C, so that scratch files and locks are removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    cli(prog_name="bigrank")
