"""`--exact` with no method, on problems past the FPCA paper's reach."""

from functools import partial
from pathlib import Path

import numpy as np

from papers.common import freedom, table, write
from papers.fpca_trials import complete, gaussian

# n, rank, p, and how many of 50 the paper's FPCA recovers.
HARD = [(40, 11, 800, 0), (100, 9, 2000, 1), (100, 15, 3000, 0)]
# Condition numbers, each with its values of FR.
CONDITIONS = {10: (0.5, 0.67, 0.75), 100_000: (0.33, 0.55, 0.67, 0.75)}


def hard_cases(quick: bool, out: Path) -> None:
    rows = []
    for n, rank, count, paper in HARD:
        fit = complete(gaussian(n, rank, count, 1 if quick else 50), max_iter=1500)
        ratio = f"{freedom(n, n, rank) / count:.2f}"
        rows.append([n, count, rank, ratio, paper, fit.score(), fit.recovered(), fit.median_steps])
    header = ["n", "p", "rank", "FR", "paper, of 50", "ours", "mean error of those", "sweeps"]
    write(out / "fpca-hard.md", table(header, rows))


def conditioning(quick: bool, out: Path) -> None:
    rows, n, rank = [], 1000, 5
    for condition, ratios in CONDITIONS.items():
        make = partial(conditioned, condition)
        for ratio in ratios[: 1 if quick else None]:
            count = round(freedom(n, n, rank) / ratio)
            problems = list(gaussian(n, rank, count, 1 if quick else 5, make))
            given, found = (complete(problems, rank=r, max_iter=600) for r in (rank, None))
            scores = [given.score(1e-8), found.score(1e-8)]
            rows.append([condition, ratio, *scores, f"{np.median(given.errors):.0e}"])
    header = ["condition", "FR", "below 1e-8, rank given", "rank found", "median error, rank given"]
    write(out / "fpca-conditioning.md", table(header, rows))


def conditioned(
    condition: float, m: int, n: int, rank: int, rng: np.random.Generator
) -> np.ndarray:
    """Random singular vectors, with singular values evenly spaced in their logarithm."""
    U, V = (np.linalg.qr(rng.standard_normal((lines, rank)))[0] for lines in (m, n))
    return (U * np.geomspace(condition, 1, rank)) @ V.T
