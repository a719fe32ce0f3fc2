"""The FPCA paper's Tables 2 to 7, on random matrices."""

from pathlib import Path

import numpy as np

from papers.common import freedom, table, write
from papers.fpca_trials import FPCA, RECOVERED, complete, gaussian

# By rank from 1: how many of 50 the paper's FPC1, FPC2, FPC3 and SDPT3 recover.
TABLE_2 = [
    (50, 50, 50, 50), (42, 42, 49, 44), (35, 35, 42, 37),
    (22, 22, 29, 29), (1, 1, 5, 8), (0, 0, 0, 1),
]  # fmt: skip
# By rank from 1: how many Bregman improves 10,000 times, of how many, and their worst error.
TABLE_3 = [(32, 50, 1.87e-15), (29, 42, 2.96e-15), (24, 35, 2.93e-15), (10, 22, 3.11e-15)]
# (n, p): how many of 50 FPCA recovers, by rank from 1.
TABLES_4_AND_5 = {
    (40, 800): [50] * 8 + [49, 30, 0],
    (100, 2000): [50] * 6 + [49, 32, 1, 0],
    (100, 3000): [50] * 12 + [48, 39, 0, 0],
}
# n, rank, p, and FPCA's error.
TABLE_6 = [
    (100, 10, 5666, 4.27e-5), (200, 10, 15665, 6.40e-5), (500, 10, 49471, 2.48e-4),
    (1000, 10, 119406, 5.04e-4), (1000, 50, 389852, 3.13e-5), (1000, 100, 569900, 2.26e-5),
    (5000, 10, 597973, 1.58e-3), (5000, 50, 2486747, 5.39e-4), (5000, 100, 3957533, 2.90e-4),
]  # fmt: skip
TABLE_7 = [
    (40, 9, 800, 1.21e-5), (100, 14, 3000, 1.32e-4), (1000, 20, 100000, 2.46e-5),
    (1000, 30, 100000, 2.00e-3), (1000, 50, 200000, 1.04e-5),
]  # fmt: skip


def tables_2_and_3(quick: bool, out: Path) -> None:
    second, third = [], []
    for rank, paper in enumerate(TABLE_2[: 1 if quick else None], 1):
        problems = list(gaussian(40, rank, 800, 1 if quick else 16 if rank < 5 else 5))
        fits = [complete(problems, method="fpc", variant=v) for v in ("xtol", "gtol", "debias")]
        cells = (f"{n} / {fit.score()}" for n, fit in zip(paper, fits, strict=False))
        second.append([rank, *cells, paper[3], fits[0].recovered(), fits[0].median_steps])
        if rank <= len(TABLE_3):
            errors, before = complete(problems, method="bregman").errors, fits[1].errors
            better = errors[(before < RECOVERED) & (errors < 1e-4 * before)]
            improved, of, worst = TABLE_3[rank - 1]
            ours = f"{len(better)} of {np.count_nonzero(before < RECOVERED)}"
            span = [f"{pick(better):.1e}" if len(better) else "-" for pick in (np.max, np.min)]
            third.append([rank, f"{improved} of {of}", worst, ours, *span])
    variants = [f"{name}: paper, of 50 / ours" for name in ("xtol", "gtol", "debias")]
    write(
        out / "fpca-tables-2-3.md",
        table(["rank", *variants, "SDPT3, of 50", "error, xtol", "steps, xtol"], second),
        table(["rank", "paper: improved", "worst", "ours: improved", "worst", "best"], third),
    )


def tables_4_and_5(quick: bool, out: Path) -> None:
    rows = []
    for (n, count), recovered in TABLES_4_AND_5.items():
        for rank, paper in enumerate(recovered[: 2 if quick else None], 1):
            # The rows at the edge of the paper's reach are those in doubt.
            trials = 1 if quick else 20 if 1 < paper < 50 else 5 if paper == 50 else 2
            fit = complete(gaussian(n, rank, count, trials), **FPCA)
            ratio = f"{freedom(n, n, rank) / count:.2f}"
            rows.append([n, count, rank, ratio, paper, fit.score(), fit.recovered()])
    header = ["n", "p", "rank", "FR", "paper, of 50", "ours", "mean error of those"]
    write(out / "fpca-tables-4-5.md", table(header, rows))


def sampled_columns(quick: bool, out: Path) -> None:
    """Rows of Table 4 with the paper's own SVD."""
    rows, options = [], {**FPCA, "svd": "columns", "max_iter": 8000}
    for rank in (2,) if quick else (2, 6, 8, 9, 10):
        fit = complete(gaussian(40, rank, 800, 1 if quick else 5), **options)
        paper = TABLES_4_AND_5[40, 800][rank - 1]
        rows.append([rank, paper, fit.score(), fit.recovered(), fit.median_steps])
    header = ["rank", "paper, of 50", "ours", "mean error of those", "steps"]
    write(out / "fpca-columns.md", table(header, rows))


def table_6(quick: bool, out: Path) -> None:
    rows = []
    for n, rank, count, paper in TABLE_6[: 2 if quick else None]:
        # The search for the rank is most of the work, so the largest rows are told it.
        given = rank if count > 500_000 else None
        problems = gaussian(n, rank, count, 1 if quick or n >= 1000 else 5)
        fit = complete(problems, rank=given, **FPCA)
        told = "given" if given else "found"
        rows.append([n, f"{rank}, {told}", count, paper, fit.error, fit.median_steps])
    header = ["n", "rank", "p", "paper's error", "ours", "steps"]
    write(out / "fpca-table-6.md", table(header, rows))


def table_7(quick: bool, out: Path) -> None:
    rows = []
    for n, rank, count, paper in TABLE_7[: 1 if quick else None]:
        problems = list(gaussian(n, rank, count, 1 if quick or n >= 1000 else 5))
        fpca, default = complete(problems, **{**FPCA, "tol": 1e-7}), complete(problems)
        ours = [fpca.error, fpca.score(), fpca.median_steps]
        rows.append([n, rank, count, paper, *ours, default.error, default.median_steps])
    header = ["n", "rank", "p", "paper's error", "fpca", "recovered", "steps", "als", "sweeps"]
    write(out / "fpca-table-7.md", table(header, rows))
