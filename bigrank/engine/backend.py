"""What the engine needs from the place where tasks run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from bigrank.engine.plan import Plan
from bigrank.engine.process import Lease


@dataclass(frozen=True)
class Work:
    """What all the jobs of one pass have in common."""

    function: Callable[..., Any]
    shared: tuple[Any, ...]
    lease: Lease


class Pass(Protocol):
    def submit(self, index: int, job: Any) -> None:
        """Start job number `index`."""

    def result(self, index: int) -> Any:
        """Wait for a submitted job, and raise what it raised."""

    def close(self) -> None:
        """Drop the jobs that have not started, without waiting for the others."""


class Backend(Protocol):
    plan: Plan

    @property
    def slots(self) -> int: ...

    def start(self, work: Work, count: int) -> Pass:
        """Begin a pass of `count` jobs."""

    def check(self, store: Any) -> None:
        """Raise InputError unless tasks will be able to read `store`."""

    def release(self, owner: str) -> None:
        """Free what other processes hold for an engine."""
