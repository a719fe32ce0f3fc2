"""A table with gaps in, and the same table out."""

from bigrank.impute.job import complete

__all__ = ["complete"]
