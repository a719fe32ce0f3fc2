"""The result of a fit, and its format on disk."""

from bigrank.model.format import read_model, write_model
from bigrank.model.lines import Lines
from bigrank.model.lists import ColumnLists
from bigrank.model.posterior import Posterior, SidePosterior
from bigrank.model.result import Result, SideFactors
from bigrank.model.status import Status

__all__ = [
    "ColumnLists",
    "Lines",
    "Posterior",
    "Result",
    "SideFactors",
    "SidePosterior",
    "Status",
    "read_model",
    "write_model",
]
