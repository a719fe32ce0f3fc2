"""Tables I and II and both figures of Lee and Bresler's ADMiRA paper."""

import math
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import bigrank
from papers.common import freedom, low_rank, observe, plot, quietly, relative_error, table, write


class Result(NamedTuple):
    """SNR of the reconstruction in dB, and steps."""

    snr: float
    steps: float


# The paper's results. n: without noise, and with noise 20 dB below the values.
TABLE_1 = {
    500: ((83, 8), (34, 5)),
    1000: ((83, 9), (34, 5)),
    1500: ((82, 11), (35, 5)),
    2000: ((81, 12), (35, 5)),
    2500: ((81, 18), (36, 5)),
    3000: ((81, 24), (36, 5)),
    3500: ((81, 26), (36, 5)),
    4000: ((80, 32), (36, 5)),
    4500: ((81, 37), (36, 5)),
}
# (rank, percentage observed): ADMiRA, and SVT.
TABLE_2 = {
    (2, 5): ((77, 259), (74, 143)),
    (2, 10): ((79, 56), (77, 77)),
    (2, 15): ((81, 20), (78, 61)),
    (2, 20): ((82, 11), (79, 54)),
    (2, 25): ((84, 8), (79, 49)),
    (2, 30): ((84, 7), (79, 46)),
    (5, 5): ((19, 99), (37, 500)),
    (5, 10): ((77, 89), (76, 100)),
    (5, 15): ((78, 32), (77, 75)),
    (5, 20): ((81, 15), (78, 64)),
    (5, 25): ((82, 11), (79, 57)),
    (5, 30): ((83, 8), (79, 53)),
    (10, 5): ((7, 28), (-9, 451)),
    (10, 10): ((30, 194), (74, 205)),
    (10, 15): ((77, 50), (76, 99)),
    (10, 20): ((79, 19), (77, 80)),
    (10, 25): ((80, 13), (78, 69)),
    (10, 30): ((80, 10), (78, 62)),
}
TRIALS = 20
SUCCESS_DB = 70
NOISE = 0.1
MOST_STEPS = 500
SVT_RANK = 40


@cache
def trial(
    method: str, n: int, rank: int, count: int, number: int, noise: float = 0.0, **options: Any
) -> Result:
    """One problem, which is the same for each method. `noise` is a share of |b|."""
    rng = np.random.default_rng([n, rank, count, number])
    truth = low_rank(n, n, rank, rng)
    observed = observe(truth, count, rng)
    if noise:
        seen, errors = ~np.isnan(observed), rng.standard_normal(count)
        observed[seen] += errors * noise * np.linalg.norm(observed[seen]) / np.linalg.norm(errors)
    # SVT is not told the rank. Its bound only keeps the trials that fail affordable.
    own: dict[str, Any] = {"rank": rank}
    if method == "svt":
        own = {"rank": min(n, max(SVT_RANK, 2 * rank)), "reg": 5.0 * n}
    with quietly():
        given = {"max_iter": MOST_STEPS, **own, **options}
        model = bigrank.fit(observed, method=method, exact=True, **given)
    return Result(-20 * math.log10(relative_error(model, truth)), model.iterations)


def mean(trials: int, method: str, n: int, rank: int, count: int, noise: float = 0.0) -> Result:
    results = [trial(method, n, rank, count, number, noise) for number in range(trials)]
    return Result(*np.mean(results, axis=0))


def affordable(count: int, rank: int, steps: int, quick: bool) -> int:
    """The paper's trials, or as few as 3 where the paper's steps imply much work."""
    return 1 if quick else int(np.clip(2e8 / (count * steps * (rank + 4)), 3, TRIALS))


def compared(paper: Sequence[float], trials: int, *problem: Any, noise: float = 0.0) -> list[Any]:
    """Cells for the trials, the SNR, the steps, and whether those are within 3 dB and 1.25 times.

    A miss on a few trials is taken again with all the paper's, and both results are shown.
    """
    (snr, steps), ours = paper, mean(trials, *problem, noise)
    cells = [trials, f"{snr} / {ours.snr:.1f}", f"{steps} / {ours.steps:.1f}"]
    if snr < SUCCESS_DB and not noise:
        return [*cells, "paper fails"]
    if ours.snr >= snr - 3 and ours.steps <= 1.25 * steps:
        return [*cells, "met"]
    if not 1 < trials < TRIALS:
        return [*cells, "**miss**"]
    *cells, verdict = compared(paper, TRIALS, *problem, noise=noise)
    return [*cells, f"{verdict}; first {trials} missed: {ours.snr:.1f} dB, {ours.steps:.1f} steps"]


def table_1(quick: bool) -> str:
    rows = []
    for n, (clean, noisy) in list(TABLE_1.items())[: 1 if quick else None]:
        count = 10 * math.ceil(n**1.2 * 2 * math.log10(n))
        run = affordable(count, 2, clean[1], quick), "admira", n, 2, count
        cells = compared(clean, *run) + compared(noisy, *run, noise=NOISE)
        rows.append([n, f"{count / n**2:.2f}", *cells])
    return table(["n", "p/n²", *headings("no noise"), *headings("noise")], rows)


def table_2(quick: bool) -> str:
    rows = []
    for (rank, percent), (admira, svt) in TABLE_2.items():
        if quick and (rank, percent) != (2, 20):
            continue
        problem = 1000, rank, 10_000 * percent
        cells = compared(admira, affordable(problem[2], rank, admira[1], quick), "admira", *problem)
        cells += compared(svt, 1 if quick or svt[0] < SUCCESS_DB else 2, "svt", *problem)
        rows.append([rank, f"{percent}%", *cells])
    return table(["r", "p/n²", *headings("ADMiRA"), *headings("SVT")], rows)


def spread(quick: bool) -> str:
    """Single draws of Table II's row for rank 2 and 20%, against the paper's mean of 11 steps."""
    draws, steps, rows = 1 if quick else 200, TABLE_2[2, 20][0][1], []
    for svd in ("randomized", "lanczos"):
        run = partial(trial, "admira", 1000, 2, 200_000, svd=svd)
        taken = np.array([run(number).steps for number in range(draws)])
        late = np.flatnonzero(taken > steps).tolist()
        short = sum(run(number, max_iter=steps).snr < SUCCESS_DB for number in late)
        worst = min(run(number).snr for number in range(draws))
        rows.append([f"`{svd}`", draws, f"{taken.mean():.1f}", taken.max(), short, f"{worst:.1f}"])
    short_of = f"under {SUCCESS_DB} dB after {steps} steps"
    return table(["`svd`", "draws", "mean steps", "most steps", short_of, "least final dB"], rows)


def headings(name: str) -> list[str]:
    return [f"{name}: trials", "dB", "steps", "result"]


def figure_1(quick: bool, path: Path) -> str:
    ratios, trials = ((10, 30), 1) if quick else ((5, 10, 15, 20, 25, 30, 40, 50), 5)
    counts = [ratio * freedom(500, 500, 2) for ratio in ratios]
    curves = {
        name: np.array([mean(trials, "admira", 500, 2, count, noise) for count in counts])
        for name, noise in (("no noise", 0.0), ("20 dB noise", NOISE))
    }
    with plot(path, 1, 2) as panels:
        for column, (axes, label) in enumerate(zip(panels, ("SNR (dB)", "steps"), strict=True)):
            for name, curve in curves.items():
                axes.plot(ratios, curve[:, column], "o-", label=name)
            axes.set(xlabel="p / degrees of freedom", ylabel=label)
            axes.legend()
    rows = [
        [f"{name}: {label}", *(f"{value:.0f}" for value in curve[:, column])]
        for name, curve in curves.items()
        for column, label in enumerate(("dB", "steps"))
    ]
    return table([f"p/d_r ({trials} trials)", *ratios], rows)


def successes(method: str, count: int, ranks: Sequence[int], trials: int) -> np.ndarray:
    """For each rank, on 100 x 100. Those above the first with no success are not tried."""
    found = np.full(len(ranks), np.nan)
    for at, rank in enumerate(ranks):
        results = (trial(method, 100, rank, count, number) for number in range(trials))
        found[at] = sum(result.snr >= SUCCESS_DB for result in results)
        if not found[at]:
            break
    return found


def figure_2(quick: bool, path: Path) -> str:
    percents, ranks, trials = (20, 35, 50, 65, 80), (1, 2, 4, 7, 10, 14, 19, 25, 32, 40), 5
    if quick:
        percents, ranks, trials = (50, 80), (2, 7), 1
    grids = {
        method: np.array([successes(method, 100 * percent, ranks, trials) for percent in percents])
        for method in ("admira", "svt")
    }
    with plot(path, 1, 2) as panels:
        for axes, (method, grid) in zip(panels, grids.items(), strict=True):
            axes.set(
                title=method, xlabel="entries observed (%)", ylabel="rank", facecolor="#c8d7eb"
            )
            image = axes.imshow(grid.T, "gray", origin="lower", vmin=0, vmax=trials, aspect="auto")
            axes.set_xticks(range(len(percents)), percents)
            axes.set_yticks(range(len(ranks)), ranks)
        axes.figure.colorbar(image, label=f"successes of {trials} (blue: not tried)")
    rows = [
        [method, *(max(np.compress(line > trials / 2, ranks), default="none") for line in grid)]
        for method, grid in grids.items()
    ]
    return table(["largest rank with most trials recovered", *(f"{p}%" for p in percents)], rows)


def run(quick: bool, out: Path) -> None:
    note = "Each cell is the paper's mean / ours."
    write(out / "admira-table-1.md", note, table_1(quick))
    write(out / "admira-table-2.md", note, table_2(quick))
    write(out / "admira-draws.md", spread(quick))
    write(out / "admira-figure-1.md", figure_1(quick, out / "admira-figure-1.png"))
    write(out / "admira-figure-2.md", figure_2(quick, out / "admira-figure-2.png"))
