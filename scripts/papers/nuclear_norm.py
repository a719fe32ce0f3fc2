"""Recht, Fazel and Parrilo, section 6: the logo and the Gaussian phase transition."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import bigrank
from bigrank.operators import Bernoulli, Gaussian, Operator, Projection, RankOne, Ternary
from papers.common import freedom, low_rank, plot, quietly, relative_error, table, write

# The paper's test of recovery.
RECOVERED = 1e-3
# The least nuclear norm, to well within that test. `sdp` is too slow for this many trials.
CONVEX: dict[str, Any] = {"method": "subgradient", "tol": 1e-5}

# Five bands of three shades, so that the rank is 5.
LOGO = (
    "##..###.###.++...+..+++.+.+",
    "#.#..#..#...+.+.+.+.+.+.++.",
    "##...#..#.#.++..+++.+.+.+..",
    "#.#..#..#.#.+.+.+.+.+.+.++.",
    "##..###.###.+.+.+.+.+.+.+.+",
)
SHADES = {".": 1.0, "+": 0.55, "#": 0.15}


def run(quick: bool, out: Path) -> None:
    with quietly():
        if quick:
            parts = logo_experiment((15, 27), {Gaussian: (200, 330)}, out)
            parts += phase_transition({8: ((0.5, 0.8), 2)}, out)
        else:
            others = dict.fromkeys((Bernoulli, Ternary, Projection, RankOne), (1100, 1300))
            counts = {Gaussian: (700, 900, 1100, 1200, 1300, 1500), **others}
            parts = logo_experiment((46, 81), counts, out)
            sizes = {30: ((0.2, 0.35, 0.5, 0.65, 0.8, 0.95), 5), 40: ((0.2, 0.5, 0.8), 2)}
            parts += phase_transition(sizes, out)
    write(out / "nuclear-norm.md", *parts)


def logo(shape: tuple[int, int]) -> np.ndarray:
    cells = np.array([[SHADES[cell] for cell in band] for band in LOGO])
    rows, cols = (np.arange(size) * of // size for size, of in zip(shape, cells.shape, strict=True))
    return cells[np.ix_(rows, cols)]


def logo_experiment(shape: tuple[int, int], counts: dict, out: Path) -> list[str]:
    """One draw for each ensemble and number of measurements, as in the paper's Figures 2 and 3."""
    truth, rows, pictures = logo(shape), [], {}
    for ensemble, numbers in counts.items():
        for count in numbers:
            A = ensemble(shape, count, seed=count)
            ways = [CONVEX, {"rank": 5}] if ensemble is Gaussian else [CONVEX]
            models = [bigrank.recover(A, A(truth), **how) for how in ways]
            errors = [*(f"{relative_error(model, truth):.1e}" for model in models), "-"][:2]
            rows.append([ensemble.__name__, count, f"{count / freedom(*shape, 5):.2f}", *errors])
            if ensemble is Gaussian:
                pictures[count] = models[0].to_dense()
    with plot(out / "nuclear-norm-logo.png", 2, len(pictures) // 2, (8, 3.6)) as axes:
        for axis, (count, picture) in zip(axes.flat, pictures.items(), strict=True):
            axis.imshow(picture, cmap="gray", vmin=0, vmax=1)
            axis.set(title=f"p = {count}", xticks=[], yticks=[])
    header = ["ensemble", "p", "p / degrees of freedom", "least nuclear norm", "`als`, rank 5"]
    return [
        f"## The logo, {shape[0]} x {shape[1]}: relative errors",
        f"The predicted transition is at p = {threshold(*shape, 5):.0f}.",
        table(header, rows),
    ]


@cache
def threshold(m: int, n: int, rank: int) -> float:
    """The Gaussian measurements at which the least nuclear norm recovers half the time.

    It is the mean squared distance from a Gaussian matrix to t times the norm's subdifferential,
    for the best t: a close upper estimate of the statistical dimension of the descent cone.
    """
    noise = np.random.default_rng(0).standard_normal((100, m - rank, n - rank))
    s, t = np.linalg.svd(noise, compute_uv=False), np.linspace(0, m**0.5 + n**0.5, 200)
    beyond = (np.maximum(s - t[:, None, None], 0) ** 2).sum(axis=2).mean(axis=1)
    return freedom(m, n, rank) + float((rank * t**2 + beyond).min())


def recovers(A: Operator, rank: int, convex: bool) -> bool:
    truth = low_rank(*A.shape, rank, np.random.default_rng([A.seed, rank]))
    model = bigrank.recover(A, A(truth), **(CONVEX if convex else {"rank": rank}))
    return relative_error(model, truth) < RECOVERED


def largest_rank(A: Operator, guess: int, most: int, convex: bool) -> int:
    """The edge of recovery, by steps from a guess. Ranks below a success are taken to succeed."""
    rank = max(guess, 1)
    if recovers(A, rank, convex):
        while rank < most and recovers(A, rank + 1, convex):
            rank += 1
        return rank
    return next((lower for lower in range(rank - 1, 0, -1) if recovers(A, lower, convex)), 0)


def edges(n: int, count: int, trials: int) -> tuple[int, int, list[int], int]:
    """The largest identifiable rank, the predicted edge, each trial's, and one trial's of `als`."""
    most = max(rank for rank in range(n + 1) if freedom(n, n, rank) <= count)
    predicted = sum(threshold(n, n, rank) <= count for rank in range(1, most + 1))
    seeds = range(100 * count, 100 * count + trials)
    found = [largest_rank(Gaussian((n, n), count, seed=s), predicted, most, True) for s in seeds]
    A = Gaussian((n, n), count, seed=seeds[0])
    # Near n^2 measurements its sweeps are slow, and the ranks are no longer low.
    return (
        most,
        predicted,
        found,
        largest_rank(A, most - 1, most, False) if 2 * count <= n * n else 0,
    )


def phase_transition(sizes: dict, out: Path) -> list[str]:
    """The paper's Figure 4. `sizes` gives, for each n, the values of p / n^2 and the trials."""
    rows = []
    with plot(out / "nuclear-norm-transition.png", 1, len(sizes)) as axes:
        for axis, (n, (shares, trials)) in zip(np.ravel(axes), sizes.items(), strict=True):
            for share in shares:
                count = round(share * n * n)
                most, predicted, found, factored = edges(n, count, trials)
                draw_column(axis, n, count, most, found)
                ranks = range(max(min(found), 1), max(found) + 2)
                rates = ", ".join(f"{r}: {sum(f >= r for f in found)}" for r in ranks)
                ratio = f"{count / freedom(n, n, min(found)):.2f}" if min(found) else "-"
                rows.append([n, count, trials, rates, ratio, predicted, factored or "-", most])
            curve = np.array([(threshold(n, n, r), freedom(n, n, r)) for r in range(1, n)])
            axis.plot(curve[:, 0] / n**2, curve[:, 1] / curve[:, 0], "C1", label="predicted")
            axis.set(xlim=(0, 1), ylim=(0, 1), xlabel="p / n²", ylabel="r (2n - r) / p")
            axis.set(title=f"n = {n}, {trials} trials: white is recovered", facecolor="#c9d8e6")
            axis.legend(loc="lower right")
    header = ["n", "p", "trials", "rank: trials recovered", "p / degrees of freedom"]
    header += ["predicted rank", "`als`", "largest identifiable"]
    return ["## The Gaussian phase transition", table(header, rows)]


def draw_column(axis: Any, n: int, count: int, most: int, found: list[int]) -> None:
    ranks = np.arange(most + 1)
    rates = (np.array(found) >= ranks[1:, None]).mean(axis=1, keepdims=True)
    middles = [freedom(n, n, rank + 0.5) / count for rank in ranks]
    sides = count / n**2 + np.array([-0.05, 0.05])
    axis.pcolormesh(sides, middles, rates, cmap="gray", vmin=0, vmax=1)
