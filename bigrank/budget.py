"""The memory budget: what the user or the machine allows, and how much of it is left."""

import re
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from bigrank import ulimit
from bigrank.errors import InputError, warn

_SIZE = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e\d{1,2})?)\s*(?:([kmgt])(i?))?b?\s*", re.I)
_SMALLEST = 10**6
# What a process holds once NumPy, Numba, Dask and Arrow are loaded.
LIBRARIES = 250_000_000


def memory_budget(memory: str | int | None) -> int:
    """Bytes for a size such as "2GB" or "1.5GiB"; for None, half of the machine's limit."""
    if memory is None:
        return within_ulimit(min([psutil.virtual_memory().total, *_cgroup_limits()])) // 2
    match = _SIZE.fullmatch(str(memory))
    if match is None:
        raise InputError(f"the memory budget must be a size such as 2GB or 500MiB, not {memory!r}")
    number, prefix, binary = match.groups()
    power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
    size = int(float(number) * (1024 if binary else 1000) ** power)
    if size < _SMALLEST:
        raise InputError(
            f"a memory budget of {format_bytes(size)} is too small; give a size such as 2GB"
        )
    if size > (most := within_ulimit(size)):
        _warn_of_ulimit(most)
    return most


@cache
def _warn_of_ulimit(most: int) -> None:
    warn(
        f"{ulimit.tightest()} leaves room for a memory budget of only {format_bytes(most)}; "
        "raise that limit to use more"
    )


def within_ulimit(size: int) -> int:
    """`size`, or as much of it as this process may map."""
    limit = ulimit.prepare()
    return size if limit is None else min(size, LIBRARIES + limit.room)


def spare(budget: int) -> int:
    """The budget less what this process holds now, and never below zero."""
    return max(0, budget - psutil.Process().memory_info().rss)


def format_bytes(size: float) -> str:
    """A size for people, in decimal units: "1.5 GB"."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if abs(size) < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def _cgroup_limits(
    membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> list[int]:
    """The limits of this process's control group and its ancestors, where Slurm sets them."""
    try:
        lines = membership.read_text().splitlines()
    except OSError:
        return []
    limits = []
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root = mount / "memory" if controllers else mount
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # No such file, or "max".
                limits.append(int((root / folder / name).read_text()))
    return limits
