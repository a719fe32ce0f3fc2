"""A fit on one self-contained HTML page."""

from bigrank.report.page import write_report

__all__ = ["write_report"]
