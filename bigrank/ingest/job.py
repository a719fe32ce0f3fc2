"""What the readers of one call's sources share: their decisions, and an account of the input."""

from copy import copy
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from bigrank.errors import InputError, warn
from bigrank.ingest.batches import Timing, counted
from bigrank.ingest.options import MAX_SIDE, ReadOptions

_LISTED_FILES = 20
_FEW = 4
# What the readers count, in a summary and in a job, and what the first source decides.
_COUNTS = ("entries", "empty_values", "bad_lines", "anonymous", "zero_weights")
_LAYOUT = ("format", "layout", "columns", "named", "weights")
_GUESSES = ("guessed", "guessed_ids", "spare_columns")
_FOR_DATASETS = {"variable": "variables", "row_dims": "named dimensions"}


@dataclass
class Summary:
    """What was read, how it was understood, and what was left out."""

    files: list[str] = field(default_factory=list)
    file_count: int = 0
    format: str = ""
    layout: str = ""
    # Where the rows, the columns and the values came from, in words.
    columns: list[str] = field(default_factory=list)
    # Whether the rows and the columns have ids of their own, rather than positions.
    named: tuple[bool, bool] = (True, True)
    entries: int = 0
    empty_values: int = 0
    bad_lines: int = 0
    first_bad_line: str | None = None
    notes: list[str] = field(default_factory=list)
    # Whether the input was read as interactions, and how many of those lacked an id.
    implicit: bool = False
    anonymous: int = 0
    # Where the weights came from, if there are any, and how many lines had a weight of 0.
    weights: str | None = None
    zero_weights: int = 0

    @classmethod
    def of(cls, source: dict[str, Any]) -> "Summary":
        """From a store's `source`, which has more than its `record`."""
        return cls(**{key: value for key, value in source.items() if key in cls.__annotations__})

    def record(self) -> dict[str, Any]:
        """What a store keeps of it."""
        unused = ("weights", "zero_weights") if self.weights is None else ()
        return {key: value for key, value in asdict(self).items() if key not in unused}

    def choices(self) -> str:
        """What was taken for the rows, the columns and the values, for people."""
        more = self.file_count - 1
        name = self.files[0] + (f" and {counted(more, 'more file')}" if more else "")
        roles = zip(("rows", "columns", "values"), self.columns, strict=False)
        taken = ", ".join(f"{role} from {column}" for role, column in roles)
        taken += f", weights from {self.weights}" if self.weights else ""
        form = self.format + (", a table" if self.layout == "table" else "")
        if self.implicit:
            ones = ", and the value 1 for each line" * (len(self.columns) < 3)
            return f"Read {name} ({form}) as interactions: {taken}{ones}."
        return f"Read {name} ({form}): {taken}."

    def lines(self) -> list[str]:
        """What was skipped or assumed, for people."""
        lines = []
        if self.empty_values and self.layout == "triples":
            lines.append(f"Skipped {counted(self.empty_values, 'empty or missing value')}.")
        if self.zero_weights:
            lines.append(f"Skipped {counted(self.zero_weights, 'line')} with a weight of 0.")
        if self.anonymous:
            lines.append(f"Skipped {counted(self.anonymous, 'line')} with no row or column id.")
        if self.bad_lines:
            skipped = counted(self.bad_lines, "bad line")
            lines.append(f"Skipped {skipped}; the first: {self.first_bad_line}")
        return lines + self.notes


class Job:
    """The state that the readers of one call's sources share."""

    def __init__(
        self,
        options: ReadOptions,
        values: bool = True,
        timing: Timing | None = None,
        takes_weights: bool = False,
    ) -> None:
        if options.weight_column is not None and not takes_weights:
            raise InputError(
                "--weight-column (weight_column=) is for ingest, split, fit and fold-in; "
                "leave it out here, where every line counts once"
            )
        self.takes_weights = takes_weights
        self.options = options
        self.timing = timing
        self.values = values
        self.implicit = values and bool(options.implicit)
        # Whether an entry is incomplete without a value.
        self.needs_values = values and not self.implicit
        self.summary = Summary(implicit=self.implicit)
        # The extent of the axes that have positions for ids.
        self.shape = (0, 0)
        # Whether the format defines repeated entries as a sum.
        self.sums = False
        # Whether a line may well be one cell, so that spaces in it separate nothing.
        self.one_column = False
        # How many sources are known of so far.
        self.found = 0
        # Whether the layout rests on the look of the first lines alone.
        self.guessed = False
        # The axes of triples whose ids were chosen by position, and how many columns were not read.
        self.guessed_ids: list[int] = []
        self.spare_columns = 0
        # The first header of triples, which later parts without a header follow.
        self.header: list[str] | None = None
        # The lines of tables that were read, and the bad lines that lack an id.
        self.lines = self.nameless = 0
        # Which of the options for named arrays have found something to apply to.
        self.applied: frozenset[str] = frozenset()
        self._said: set[str] = set()
        # If set, a sheet that can be read in parts of about so many bytes yields those instead.
        self.piece_size: int | None = None
        # In a fork: (topic, message, whether it warns), and the counts of sources that it began at.
        self._messages: list[tuple[str, str, bool]] | None = None
        self._forked_at = (0, 0, 0)

    def fork(self) -> "Job":
        """A job with the same decisions, that counts from zero and keeps its messages back."""
        fork, summary = copy(self), self.summary
        zeros: dict[str, Any] = dict.fromkeys(_COUNTS, 0)
        fork.summary = replace(summary, files=summary.files[:], notes=[], **zeros)
        fork.nameless, fork.piece_size, fork._said, fork._messages = 0, None, set(), []
        fork._forked_at = (summary.file_count, len(summary.files), self.found)
        return fork

    def account(self) -> dict[str, Any]:
        """What a fork has found since it was made, as JSON values for `join`."""
        summary, (sources, listed, found) = self.summary, self._forked_at
        return {
            **{name: getattr(summary, name) for name in (*_COUNTS, *_LAYOUT, "first_bad_line")},
            **{name: getattr(self, name) for name in (*_GUESSES, "header", "shape", "sums")},
            "nameless": self.nameless,
            "file_count": summary.file_count - sources,
            "files": summary.files[listed:],
            "found": self.found - found,
            "messages": self._messages,
        }

    def is_news(self, account: dict[str, Any]) -> bool:
        """Whether joining this would tell the user anything but counts."""
        first_bad = account["first_bad_line"] and not self.summary.first_bad_line
        return bool(first_bad) or any(topic not in self._said for topic, *_ in account["messages"])

    def join(self, account: dict[str, Any]) -> None:
        """Take in a fork's findings, as if its sources had been read now."""
        summary = self.summary
        if not summary.file_count:
            vars(summary).update({name: account[name] for name in _LAYOUT})
            vars(self).update({name: account[name] for name in _GUESSES})
            summary.named = (account["named"][0], account["named"][1])
        for name in (*_COUNTS, "file_count"):
            setattr(summary, name, getattr(summary, name) + account[name])
        summary.files = [*summary.files, *account["files"]][:_LISTED_FILES]
        summary.first_bad_line = summary.first_bad_line or account["first_bad_line"]
        self.nameless, self.found = (
            self.nameless + account["nameless"],
            self.found + account["found"],
        )
        self.header, self.sums = self.header or account["header"], self.sums or account["sums"]
        self.declare("the input", *account["shape"])
        for message in account["messages"]:
            self._say(*message)

    @property
    def least_columns(self) -> int:
        """How many columns triples must have."""
        return 2 + self.needs_values + (self.options.weight_column is not None)

    def begin(
        self,
        name: str,
        format: str,
        layout: str,
        columns: list[str],
        named: tuple[bool, bool] = (True, True),
        weights: str | None = None,
    ) -> None:
        """Record a source. It must be of a kind with those before it."""
        summary = self.summary
        for option, lack in _FOR_DATASETS.items():
            if getattr(self.options, option) is not None and option not in self.applied:
                raise InputError(
                    f"--{option.replace('_', '-')} ({option}=) is for NetCDF, Zarr and xarray, and "
                    f"{name} ({format}) has no {lack}"
                )
        if weights is None and self.options.weight_column is not None:
            triples = "; if its lines are triples, give --layout triples" * (layout != "triples")
            raise InputError(
                f"{name} ({format}{', read as a table' * (layout == 'table')}) has no column of "
                "weights. --weight-column (weight_column=) needs a row id, a column id, a value "
                f"and a weight on each line{triples}"
            )
        if not summary.file_count:
            summary.format, summary.layout = format, layout
            summary.columns, summary.named = columns, named
            summary.weights = weights
        elif (weights is None) != (summary.weights is None):
            has, lacks = (name, summary.files[0])[:: 1 if weights else -1]
            raise InputError(
                f"{has} has weights and {lacks} has none, so they cannot be read together; "
                "give every source weights, with --weight-column for files"
            )
        elif (layout, named) != (summary.layout, summary.named):
            self.refuse_mixture(name, columns)
        summary.file_count += 1
        if len(summary.files) < _LISTED_FILES:
            summary.files.append(name)

    def refuse_mixture(self, name: str, columns: list[str]) -> None:
        raise InputError(
            f"{name} ({', '.join(columns)}) is not laid out like {self.summary.files[0]} "
            f"({', '.join(self.summary.columns)}); name only the files of one matrix, or give "
            "--layout or --row-column, --col-column and --value-column"
        )

    def declare(self, name: str, rows: int, cols: int) -> None:
        """Make the matrix at least this large."""
        if max(rows, cols) > MAX_SIDE:
            raise InputError(
                f"{name} declares {rows:,} rows and {cols:,} columns; "
                f"the limit is {MAX_SIDE:,} of each"
            )
        self.shape = (max(self.shape[0], int(rows)), max(self.shape[1], int(cols)))

    def stack(self, name: str, rows: int, cols: int) -> int:
        """Add unnamed rows below those read so far, and return the position of the first."""
        first, width = self.shape
        if first and width != cols:
            raise InputError(f"{name} has {cols:,} columns, but the rows before it have {width:,}")
        self.declare(name, first + rows, cols)
        return first

    def among_cells(self, values: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Which cells of a dense source are entries. Among interactions, a zero is none."""
        if not self.implicit or not (zeros := observed & (values == 0)).any():
            return observed
        self.note("A cell that holds 0 is no interaction, and is left out.")
        return observed & ~zeros

    def reject(self, problem: str, count: int = 1) -> None:
        """Stop at a bad line, or count `count` of them under --skip-bad-lines."""
        if not self.options.skip_bad_lines:
            # Where many lines are alike, it is the reading that is wrong, and skipping loses data.
            advice = "--skip-bad-lines skips such lines"
            if count > _FEW:
                advice = (
                    f"At least {count:,} lines are bad, and --skip-bad-lines would lose them all"
                )
            raise InputError(f"{problem}. {advice}")
        self.summary.bad_lines += count
        self.summary.first_bad_line = self.summary.first_bad_line or problem

    def doubt_losses(self) -> None:
        """Warn if much of the input gave no entry."""
        summary = self.summary
        empty = summary.empty_values if summary.layout == "triples" else 0
        lines = self.lines or summary.entries + empty + summary.bad_lines + summary.anonymous
        lines += summary.zero_weights
        if 2 * summary.anonymous > lines:
            self.warn(
                f"{summary.anonymous:,} of the {lines:,} lines of {summary.files[0]} have no id in "
                f"{' or '.join(summary.columns[:2])}, and were dropped; if one is the wrong "
                "column, give --row-column and --col-column",
                "anonymous",
            )
        if 2 * empty > lines > 9:
            self.warn(
                f"{empty:,} of the {lines:,} lines of {summary.files[0]} have no value in "
                f"{summary.columns[-1]}, and were dropped; if that is the wrong column, give "
                "--value-column",
                "empty",
            )
        # A line with no id holds nothing that another reading could save.
        unread = summary.bad_lines - self.nameless
        if unread > max(_FEW, lines // 20) or 2 * summary.bad_lines > lines > 9:
            self.warn(
                f"skipped {summary.bad_lines:,} of {lines:,} lines as bad, so what is left may "
                f"not stand for the whole; the first: {summary.first_bad_line}",
                "bad",
            )

    def note(self, message: str, topic: str | None = None) -> None:
        """Tell the user, in the summary, of a choice. One message a topic."""
        self._say(topic or message, message, False)

    def warn(self, message: str, topic: str) -> None:
        """Warn of a choice that may well be wrong. One message a topic."""
        self._say(topic, message, True)

    def _say(self, topic: str, message: str, warns: bool) -> None:
        if topic in self._said:
            return
        self._said.add(topic)
        if self._messages is not None:
            self._messages.append((topic, message, warns))
        elif warns:
            warn(message)
        else:
            self.summary.notes.append(message)
