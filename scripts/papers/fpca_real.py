"""The FPCA paper's experiments on real data: Jester, yeast and an image."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bigrank
from bigrank.errors import require
from papers.common import observe, quietly, real_data, table, write
from papers.fpca_trials import FPCA, complete

# Users: the NMAE of the paper's FPC1, and of its best FPCA.
TABLES_8_AND_9 = {100: (0.1727, 0.1627), 1000: (0.1667, 0.2008), 2000: (0.1582, 0.1564)}
# The file, the rank that it is cut to, and FPCA's error.
TABLE_10 = [("elu", 2, 1.83e-5), ("cdc15", 5, 7.95e-6)]


def tables_8_and_9(quick: bool, out: Path) -> None:
    if not (folder := real_data()):
        return
    ratings, rows = _ratings(folder), []
    # With so small a penalty, FPC all but matches the ratings, as it does in the paper.
    fits = [{"method": "fpc", "exact": True, "reg": 1, "tol": 1e-5}]
    fits += [{"method": "fpc"}, {"method": "fpca"}]
    for users, (fpc, fpca) in list(TABLES_8_AND_9.items())[: 1 if quick else None]:
        ours = (_held_out(ratings, users, 0, **options) for options in fits)
        cells = [f"{nmae:.4f} (rank {rank})" for nmae, rank in ours]
        rows.append([users, f"{fpc:.4f}", *cells[:2], f"{fpca:.4f}", cells[2]])
    header = ["users", "paper's FPC1", "fpc --exact --reg 1", "fpc", "paper's best FPCA", "fpca"]
    write(out / "fpca-tables-8-9.md", table(header, rows))


def jester(quick: bool, out: Path) -> None:
    if not (folder := real_data()):
        return
    ratings, rows = _ratings(folder), []
    for users in (1000, 2000):
        scores = [_held_out(ratings, users, draw)[0] for draw in range(2 if quick else 10)]
        spread = np.std(scores, ddof=1) / len(scores) ** 0.5
        figures = (min(TABLES_8_AND_9[users]), np.mean(scores), spread)
        rows.append([users, len(scores), *(f"{figure:.4f}" for figure in figures)])
    header = ["users", "draws", "paper's best", "default method", "standard error"]
    write(out / "fpca-jester.md", table(header, rows))


def table_10(quick: bool, out: Path) -> None:
    if not (folder := real_data()):
        return
    rows = []
    for name, rank, paper in TABLE_10:
        genes = pd.read_csv(folder / "yeast" / f"{name}.tsv", sep="\t", index_col=0).dropna()
        truth = _best(genes.to_numpy()[: 300 if quick else None], rank)
        problem = [(truth, observe(truth, int(0.6 * truth.size), np.random.default_rng(0), rank))]
        fpca, default = complete(problem, **{**FPCA, "tol": 1e-7}), complete(problem)
        size = "{} x {}".format(*truth.shape)
        rows.append([name, size, rank, paper, fpca.error, default.error])
    header = ["matrix", "size", "rank", "paper's error", "fpca", "als"]
    write(out / "fpca-table-10.md", table(header, rows))


def inpainting(quick: bool, out: Path) -> None:
    if not (folder := real_data()):
        return
    image = require("PIL.Image", "image", "reading images").open(folder / "camera.png")
    step, rank = (4, 10) if quick else (1, 40)
    truth = _best(np.asarray(image, float)[::step, ::step], rank)
    problem = [(truth, observe(truth, truth.size // 2, np.random.default_rng(0), rank))]
    fpca, default = complete(problem, **FPCA), complete(problem)
    row = [rank, 3.6e-2, fpca.error, fpca.median_steps, default.error, default.median_steps]
    header = ["rank", "paper's error", "fpca", "steps", "als", "sweeps"]
    write(out / "fpca-image.md", table(header, [row]))


def _best(matrix: np.ndarray, rank: int) -> np.ndarray:
    U, s, Vh = np.linalg.svd(matrix, full_matrices=False)
    return (U[:, :rank] * s[:rank]) @ Vh[:rank]


def _ratings(folder: Path) -> np.ndarray:
    """Users by jokes, with NaN for no rating. The file's first column is a count."""
    cells = pd.read_csv(folder / "jester" / "jester-data-1.zip", header=None).to_numpy()[:, 1:]
    return np.where(cells == 99, np.nan, cells)


def _held_out(ratings: np.ndarray, users: int, draw: int, **options: Any) -> tuple[float, int]:
    """The NMAE on two ratings of each of some random users, and the model's rank."""
    rng = np.random.default_rng([users, draw])
    train = ratings[rng.choice(len(ratings), users, replace=False)]
    rows = np.repeat(np.arange(users), 2)
    rated = (np.flatnonzero(~np.isnan(user)) for user in train)
    cols = np.concatenate([rng.choice(jokes, 2, replace=False) for jokes in rated])
    held = train[rows, cols]
    train[rows, cols] = np.nan
    with quietly():
        model = bigrank.fit(train, **options)
    return float(np.abs(model.predict(rows, cols) - held).mean()) / 20, model.rank
