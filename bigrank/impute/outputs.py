"""Which layers a call asks for, and where each of them goes."""

import os
import re
from contextlib import suppress
from itertools import combinations
from typing import Any

from bigrank.errors import InputError
from bigrank.impute.filling.layers import FILLS, STD
from bigrank.io import require_apart
from bigrank.io.overlap import are_nested

Path = str | os.PathLike[str]
# Each kind of layer with its path, or all of them with None for Python objects.
Outputs = dict[int, str | None]
# The descriptors that a claimed output holds, and those for everything else.
_DESCRIPTORS, _OTHER_DESCRIPTORS = 6, 256


def name_outputs(
    output: Path | None, std: Path | None, return_std: bool, draws: int | None
) -> Outputs:
    """A file gets the expected fills even with draws, while in Python the draws replace them."""
    if std is not None and not isinstance(std, str | os.PathLike):
        raise InputError("std is a path; for the standard deviations as an object, use return_std")
    numbers = range(1, (draws or 0) + 1)
    if output is None:
        if std is not None:
            raise InputError("std names a file beside `output`; without one, use return_std=True")
        return dict.fromkeys([*(numbers or [FILLS]), *[STD] * bool(return_std)])
    if return_std:
        raise InputError("return_std is for a call with no `output`; name a file for it with std")
    path = os.fspath(output)
    outputs: Outputs = {FILLS: path}
    if std is not None:
        outputs[STD] = os.fspath(std)
    if numbers and is_stream(path):
        raise InputError("draws are written beside the output; name a file for that with -o")
    return outputs | {n: _beside(path, f"draw{n:0{len(str(draws))}}") for n in numbers}


def is_stream(path: str) -> bool:
    """Whether an output is a stream, beside which nothing can be written."""
    return path in ("-", "/dev/null") or path.startswith(("/dev/std", "/dev/fd/"))


def _beside(path: str, word: str) -> str:
    """With `word` before the endings that give the format."""
    pattern = r"(?is)(.*?[^/])((?:\.[a-z]\w*)?(?:\.gz)?)/*"
    match = re.fullmatch(pattern, path)
    return f"{match[1]}.{word}{match[2]}" if match else path


def require_outputs_apart(outputs: Outputs, source: Any, mask: Any) -> None:
    """Only the filled table may replace its source, and nothing may replace another output."""
    paths = {kind: path for kind, path in outputs.items() if path is not None}
    for kind, path in paths.items():
        require_apart(path, source, in_place=kind == FILLS)
        require_apart(path, mask)
        if kind != FILLS and _is_source(path, source):
            raise InputError(f"writing {path} would overwrite the source; choose another output")
    for first, second in combinations(paths.values(), 2):
        if first == second == "-":
            raise InputError("only one output can go to stdout; name a file with -o or --std")
        if "-" not in (first, second) and are_nested(first, second):
            raise InputError(f"the outputs {first} and {second} overlap; give each its own name")


def _is_source(path: str, source: Any) -> bool:
    """`require_apart` lets a group be replaced by a new version of itself."""
    if not isinstance(source, str | os.PathLike) or path == "-":
        return False
    if os.path.exists(source):
        return are_nested(path, source)
    return os.fspath(source).rstrip("/") == path.rstrip("/")


def allow_open_files(outputs: Outputs) -> None:
    """All outputs stay claimed to the end, and many draws exceed the usual soft limit."""
    needed = _DESCRIPTORS * sum(path is not None for path in outputs.values())
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 < soft < min(2 * needed, needed + _OTHER_DESCRIPTORS):
            wanted = needed + _OTHER_DESCRIPTORS
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (hard if 0 < hard < wanted else wanted, hard)
            )


def describe_outputs(outputs: Outputs) -> dict[str, Any]:
    """The paths that were written beside the filled table."""
    draws = [path for kind, path in outputs.items() if kind > FILLS]
    return {"std": outputs.get(STD), "draws": draws}


def as_returned(objects: dict[int, Any]) -> Any:
    """The filled table or the list of draws, in a pair with the standard deviations if any."""
    filled = objects[FILLS] if FILLS in objects else [objects[k] for k in objects if k > FILLS]
    return (filled, objects[STD]) if STD in objects else filled
