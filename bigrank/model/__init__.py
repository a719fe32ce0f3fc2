"""The result of a fit, and its format on disk."""

from bigrank.model.format import read_model, write_model
from bigrank.model.lists import ColumnLists
from bigrank.model.posterior import Posterior, SidePosterior
from bigrank.model.result import Result
from bigrank.model.status import Status

__all__ = [
    "ColumnLists",
    "Posterior",
    "Result",
    "SidePosterior",
    "Status",
    "read_model",
    "write_model",
]
