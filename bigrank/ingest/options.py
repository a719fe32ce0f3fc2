"""What a user can say about an input, and the limits that every input must keep."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from bigrank.errors import InputError

MAX_LINE = 16 * 2**20
MAX_COLUMNS = 200_000
MAX_ID = 2**16
MAX_SIDE = 2_000_000_000

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """How to read an input. Whatever is None is detected; docs/input.md has the rules.

    A column is given by its name, or by its number counted from 1. `missing` is one marker or
    several, as numbers or text. With `implicit` the input holds interactions, which need no values.
    `weight_column` holds each entry's precision, and is never detected. In xarray, NetCDF and Zarr,
    `variable` names the array, and `row_dims` the dimensions that make the rows: a name, names with
    commas between them, or a sequence. It is kept as a tuple.
    """

    row_column: str | int | None = None
    col_column: str | int | None = None
    value_column: str | int | None = None
    layout: str | None = None
    missing: Any = None
    skip_columns: int = 0
    skip_lines: int = 0
    skip_bad_lines: bool = False
    header: bool | None = None
    row_names: bool | None = None
    comments: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    strip_flags: bool = False
    implicit: bool = False
    weight_column: str | int | None = None
    variable: str | None = None
    row_dims: Any = None

    def __post_init__(self) -> None:
        if self.layout not in (None, "triples", "table"):
            raise InputError(f"the layout must be 'triples' or 'table', not {self.layout!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")
        for name in ("skip_columns", "skip_lines"):
            count = getattr(self, name)
            if not hasattr(count, "__index__") or count < 0:
                raise InputError(f"{name} must be a whole number, 0 or more, not {count!r}")
        if self.layout == "table" and (self.col_column, self.value_column) != (None, None):
            raise InputError("--col-column and --value-column are for triples, not for a table")
        if not isinstance(self.weight_column, str | Integral | None):
            raise InputError(
                "weight_column must be the name or the number of a column; to give the weights "
                "themselves, pass the tuple (rows, cols, values, weights)"
            )
        if not isinstance(self.variable, Hashable):
            raise InputError(f"variable must be the name of one variable, not {self.variable!r}")
        if self.row_dims is not None:
            object.__setattr__(self, "row_dims", _dimensions(self.row_dims))
        if self.delimiter is not None:
            object.__setattr__(self, "delimiter", _delimiter(self.delimiter))
        if self.encoding is not None:
            _check_encoding(self.encoding)

    @property
    def columns(self) -> tuple[str | int | None, ...]:
        """The row, column and value columns that were asked for."""
        return self.row_column, self.col_column, self.value_column

    @property
    def markers(self) -> tuple[str, ...]:
        """The user's markers for a missing value, as text."""
        if self.missing is None:
            return ()
        several = isinstance(self.missing, list | tuple | set | frozenset)
        return tuple(str(mark).strip() for mark in (self.missing if several else [self.missing]))


def _dimensions(given: Any) -> tuple[Any, ...]:
    if isinstance(given, str):
        given = [name.strip() for name in given.split(",") if name.strip()]
    dims = tuple(given) if isinstance(given, Iterable) else (given,)
    if not dims or isinstance(given, set | frozenset):
        raise InputError("--row-dims (row_dims=) must name one dimension, or several in order")
    for dim in dims:
        if dims.count(dim) > 1:
            raise InputError(f"--row-dims (row_dims=) names {dim!r} twice")
    return dims


def _delimiter(text: str) -> str:
    delimiter = _DELIMITER_NAMES.get(text, text)
    if not delimiter or set(delimiter) & set('"\r\n'):
        raise InputError(f"{text!r} cannot be a delimiter")
    return delimiter


def _check_encoding(name: str) -> None:
    try:
        "a".encode(name)
    except LookupError:
        raise InputError(f"unknown encoding {name!r}; try utf-8, cp1252 or shift_jis") from None
