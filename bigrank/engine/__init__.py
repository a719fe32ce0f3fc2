"""Runs a function over blocks, on Dask's threads or on a distributed cluster."""

from bigrank.engine.cache import cached
from bigrank.engine.connecting import connect, current_client
from bigrank.engine.core import Engine

__all__ = ["Engine", "cached", "connect", "current_client"]
