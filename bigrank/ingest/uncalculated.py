"""Finds the formulas of a worksheet that no spreadsheet has calculated.

Libraries that write a formula store no value with it, or a 0, and openpyxl shows either the
formulas or the values. A search of the sheet's XML is far faster than reading it both ways.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import IO
from xml.etree import ElementTree

from bigrank.ingest.batches import counted, quoted
from bigrank.ingest.job import Job

_FORMULA = re.compile(
    rb"<(?:\w+:)?c\b([^<>]*)>\s*<(?:\w+:)?f\b(?:[^<>]*/>|[^<>]*>[^<]*</[^<>]*>)\s*"
    rb"(?:(<(?:\w+:)?(?:v|is)\b[^<>]*>)([^<]*))?"
)


def doubt_formulas(file: IO[bytes], title: str, name: str, job: Job) -> None:
    """Warn of formulas in the sheet `title` whose values are absent, or only stand in."""
    with zipfile.ZipFile(file) as archive:
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        absent, zeros, calculated = _Cells(), _Cells(), False
        for attributes, tag, value in _formulas(archive, _member(archive, book, title)):
            # A formula that gave the empty text has a type, and an empty value.
            if not value.strip() and not (tag and re.search(rb'\bt="(str|inlineStr)"', attributes)):
                absent.add(attributes)
            elif value == b"0":
                zeros.add(attributes)
            else:
                calculated = True
    pending = book.find("{*}calcPr[@fullCalcOnLoad='1']") is not None and not calculated
    if absent.count or (zeros.count and pending):
        cells, state = (
            (absent, "no stored value, read as gaps")
            if absent.count
            else (zeros, "a stand-in of 0 for a value")
        )
        job.warn(
            f"{name}: the sheet {quoted(title)} has {counted(cells.count, 'formula')} with {state}"
            f"{cells.first}; open the workbook in a spreadsheet and save it, to calculate them",
            "formulas",
        )


class _Cells:
    count, first = 0, ""

    def add(self, attributes: bytes) -> None:
        if not self.count and (place := re.search(rb'\br="(\w+)"', attributes)):
            self.first = f" (the first is {place[1].decode()})"
        self.count += 1


def _member(archive: zipfile.ZipFile, book: ElementTree.Element, title: str) -> str:
    """The file in the archive that holds a sheet."""
    sheet = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == title)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = {each.get("Id"): each.get("Target", "") for each in links}[link]
    return posixpath.normpath(posixpath.join("xl", target)).lstrip("/")


def _formulas(archive: zipfile.ZipFile, member: str) -> Iterator[tuple[bytes, bytes, bytes]]:
    """For each cell with a formula: its attributes, the tag of its value, and the value."""
    rest = b""
    with archive.open(member) as xml:
        for piece in iter(partial(xml.read, 2**20), b""):
            rows, _, rest = (rest + piece).rpartition(b"row>")
            if b"f>" in rows or b"f " in rows:
                yield from _FORMULA.findall(rows)
