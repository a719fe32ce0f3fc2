"""The ids that are to be removed. A wrong guess would delete other data, so none is made."""

import logging
import os
from typing import Any, NamedTuple

import numpy as np

from bigrank.errors import InputError, warn
from bigrank.ingest import names
from bigrank.ingest.arrow import from_numpy
from bigrank.ingest.batches import counted, quoted
from bigrank.ingest.ids import IdParser
from bigrank.ingest.job import Job
from bigrank.ingest.layout import FLAGS, find_column
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.plain import _open_sheet
from bigrank.ingest.sheets import Sheet
from bigrank.store import Ids

_NOUNS = ("row", "column")
_EXAMPLES = 3


class RemovalList(NamedTuple):
    """Batches of ids, and the first line of their file if that was guessed to be a header."""

    batches: list[Any]
    header: str | None = None

    @classmethod
    def of(cls, given: Any, options: ReadOptions, axis: int) -> "RemovalList":
        """From None, an id, a collection of ids, or the path of a file as an `os.PathLike`."""
        if isinstance(given, os.PathLike):
            return cls.read(given, options, axis)
        if isinstance(given, str | bytes) or not hasattr(given, "__iter__"):
            return cls([] if given is None else [[given]])
        return cls([given if hasattr(given, "__array__") else list(given)])

    @classmethod
    def read(cls, file: Any, options: ReadOptions, axis: int) -> "RemovalList":
        """On most nights nobody has asked to be deleted, so the file may be empty."""
        job = Job(options, values=False)
        job.one_column = True
        try:
            with _open_sheet(file, job) as sheet:
                column = _column(sheet, options, axis)
                parse = IdParser(job, sheet.name, sheet.cells(column) if sheet.untyped else None)
                parsed = (parse(chunk.columns[0]) for chunk in sheet.chunks([column]))
                batches = [ids.filter(from_numpy(~blank)) for ids, blank in parsed]
        except InputError as error:
            if str(error).endswith(" is empty"):
                return cls([])
            raise
        for line in job.summary.lines():
            logging.getLogger("bigrank").info(line)
        guessed = sheet.untyped and options.header is None and options.columns[axis] is None
        return cls(batches, sheet.header[column] if sheet.header and guessed else None)

    def find(self, ids: Ids, axis: int) -> tuple[np.ndarray, int]:
        """The ascending positions of the ids that are known, and how many are not."""
        if self.header is not None and ids.lookup([self.header])[0] >= 0:
            raise InputError(
                f"the first line, {quoted(self.header)}, may be a header or the {_NOUNS[axis]} "
                "of that id; say which, with --header or --no-header"
            )
        found, examples = [np.zeros(0, np.int64)], []
        for batch in self.batches:
            found.append(ids.lookup(batch))
            if len(missed := np.flatnonzero(found[-1] < 0)[:_EXAMPLES]):
                examples += np.asarray(batch, object).ravel()[missed].tolist()
        positions = np.concatenate(found)
        if unknown := int((positions < 0).sum()):
            warn(
                f"the store does not have {unknown:,} of the "
                f"{counted(len(positions), _NOUNS[axis])} to remove: "
                f"{', '.join(map(quoted, examples[:_EXAMPLES]))}{', ...' * (unknown > _EXAMPLES)}"
            )
        return np.unique(positions[positions >= 0]), unknown


def _column(sheet: Sheet, options: ReadOptions, axis: int) -> int:
    """The column that the user or the header names for this axis, or else the only one."""
    if (wanted := options.columns[axis]) is not None:
        return find_column(sheet, wanted, FLAGS[axis])
    header = sheet.header or ["?"] * sheet.width
    fitting = names.candidates(header)
    filled = [at for at in range(sheet.width) if any(sheet.cells(at))] or [0]
    filled = [at for at in filled if at or not names.is_index(header[0])] or filled
    choices = fitting[axis] or filled
    if len(choices) > 1 or choices[0] in fitting[1 - axis]:
        whole = ", or --delimiter tab if each line is one id" * (not sheet.header)
        raise InputError(
            f"cannot tell where {sheet.name} has the {_NOUNS[axis]}s to remove "
            f"({sheet.outline()}); give {FLAGS[axis]}{whole}"
        )
    return choices[0]
