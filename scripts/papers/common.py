"""What the papers' experiments share: random problems, tables, real data and plots."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import bigrank
from bigrank.errors import require


def low_rank(m: int, n: int, rank: int, rng: np.random.Generator) -> np.ndarray:
    """A product of two standard Gaussian factors, as in all the papers."""
    return rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))


def observe(truth: np.ndarray, count: int, rng: np.random.Generator, least: int = 0) -> np.ndarray:
    """`truth` with NaN in all but `count` cells, redrawn until every line has `least` of them."""
    for _ in range(10_000):
        seen = np.zeros(truth.shape, bool)
        seen.flat[rng.choice(truth.size, count, replace=False)] = True
        if min(seen.sum(0).min(), seen.sum(1).min()) >= least:
            return np.where(seen, truth, np.nan)
    raise ValueError(f"no draw of {count} cells left {least} in every row and column")


def freedom(m: int, n: int, rank: int) -> int:
    """The degrees of freedom of an m x n matrix of this rank."""
    return rank * (m + n - rank)


def relative_error(model: bigrank.Model, truth: np.ndarray) -> float:
    return float(np.linalg.norm(model.to_dense() - truth) / np.linalg.norm(truth))


@contextmanager
def quietly() -> Iterator[None]:
    """Without bigrank's warnings: trials past a method's reach are meant to fail."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bigrank.BigrankWarning)
        yield


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table. Floats get three significant digits."""
    lines = [header, ["---"] * len(header), *rows]
    cells = ([f"{c:.3g}" if isinstance(c, float) else str(c) for c in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


def write(path: Path, *parts: str) -> None:
    """Write paragraphs and tables as one Markdown file, and show them."""
    text = "\n\n".join(part.strip("\n") for part in parts) + "\n"
    path.write_text(text, encoding="utf-8")
    print(text, flush=True)


def real_data() -> Path | None:
    """The folder of public data sets, or None, with a note, where it is absent."""
    default = Path(__file__).resolve().parents[3] / "shared" / "data"
    folder = Path(os.environ.get("BIGRANK_TEST_DATA", default))
    if folder.is_dir():
        return folder
    print(f"Skipping real data: nothing at {folder}; set BIGRANK_TEST_DATA.", file=sys.stderr)
    return None


@contextmanager
def plot(path: Path, rows: int = 1, columns: int = 1, size: Any = None) -> Iterator[Any]:
    """The axes of a figure that is saved at `path` on leaving. It needs no display."""
    figure = require("matplotlib.figure", "report", "plotting").Figure(
        figsize=size or (4.5 * columns, 3.6 * rows), layout="constrained"
    )
    yield figure.subplots(rows, columns)
    figure.savefig(path, dpi=110, metadata={"Software": None} if path.suffix == ".png" else None)
