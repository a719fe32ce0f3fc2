"""Runs passes over shards, on Dask's threads or on a distributed cluster."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bigrank.engine.cache import cached
from bigrank.engine.core import Engine
from bigrank.engine.memory import Needs
from bigrank.engine.partition import Partition
from bigrank.engine.sharded import Once, Sharded, ShardedArray, Total

if TYPE_CHECKING:
    from bigrank.engine.connecting import connect, current_client

__all__ = [
    "Engine",
    "Needs",
    "Once",
    "Partition",
    "Sharded",
    "ShardedArray",
    "Total",
    "cached",
    "connect",
    "current_client",
]


def __getattr__(name: str) -> Any:
    """`connect` and `current_client` load asyncio, which the measurement ensembles do without."""
    if name not in __all__:
        raise AttributeError(f"module 'bigrank.engine' has no attribute {name!r}")
    return getattr(import_module("bigrank.engine.connecting"), name)
