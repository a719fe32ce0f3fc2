"""How often intervals of fills, and of estimates, hold the truth. See docs/uncertainty.md."""

import argparse
import warnings

import numpy as np
from bench_impute import TABLES, data_folder, load
from scipy import stats
from sklearn.datasets import load_wine

import bigrank

METHODS = ("ppca", "bayes")


def coverage(table, method, seed, share=0.1):
    """The share of hidden cells within 1.645 standard deviations of their fills."""
    hidden = (np.random.default_rng(seed).random(table.shape) < share) & ~np.isnan(table)
    gapped = np.where(hidden, np.nan, table)
    filled, std = bigrank.complete(gapped, method=method, return_std=True)
    return np.mean(abs(filled - table)[hidden] <= 1.645 * std[hidden])


def simulated(seed, rows=200):
    """y = x1 + 0.5 x2 - 0.5 x3 + noise. x1 and y have more gaps where x2 is high."""
    rng = np.random.default_rng(seed)
    x = rng.multivariate_normal(np.zeros(4), 0.5 + 0.5 * np.eye(4), rows)
    table = np.column_stack([x, x @ [1, 0.5, -0.5, 0] + rng.normal(size=rows)])
    chances = np.outer(1 / (1 + np.exp(1 - x[:, 1])), [1, 0, 0, 0, 1])
    chances[:, 2:4] = 0.15
    return np.where(rng.random(table.shape) < chances, np.nan, table)


def regression(table):
    """The coefficient of the first column for the last, its variance, and the degrees left."""
    X = np.column_stack([table[:, :-1], np.ones(len(table))])
    coefficients, (squares,), *_ = np.linalg.lstsq(X, table[:, -1])
    degrees = len(X) - X.shape[1]
    return coefficients[0], squares / degrees * np.linalg.inv(X.T @ X)[0, 0], degrees


def pooled(tables):
    """By Rubin's rules: the estimate, and half the width of its 95% interval."""
    estimates, variances, degrees = np.array(list(map(regression, tables))).T
    between = (1 + 1 / len(tables)) * estimates.var(ddof=1) if len(tables) > 1 else 0
    total = variances.mean() + between
    degrees = (len(tables) - 1) * (total / between) ** 2 if between else degrees[0]
    return estimates.mean(), stats.t.ppf(0.975, degrees) * np.sqrt(total)


def rubin(method, tables, draws=20):
    """Coverage, the mean estimate and the mean half width. With no draws, of the fills alone."""
    found = []
    for seed in range(tables):
        result = bigrank.complete(simulated(seed), method=method, draws=draws, seed=seed)
        found.append(pooled(result if draws else [result]))
    estimates, widths = np.array(found).T
    return np.mean(abs(estimates - 1) <= widths), estimates.mean(), widths.mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="how many random masks to average")
    parser.add_argument("--tables", type=int, default=200, help="how many tables to simulate")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bigrank.BigrankWarning)
    tables = {name: load(data_folder(), name) for name in TABLES} | {"wine": load_wine().data}
    print("| table | method | 90% intervals hold | least to most |\n" + "| --- " * 4 + "|")
    for name, table in tables.items():
        for method in METHODS:
            held = [coverage(table, method, seed) for seed in range(options.seeds)]
            print(
                f"| {name} | {method} | {np.mean(held):.1%} | {min(held):.1%} to {max(held):.1%} |"
            )
    print(
        "\n| method | draws | 95% intervals hold | estimate | half width |\n" + "| --- " * 5 + "|"
    )
    for method, draws in (("ppca", None), ("ppca", 20), ("bayes", 20)):
        held, estimate, width = rubin(method, options.tables, draws)
        print(f"| {method} | {draws or 'none'} | {held:.1%} | {estimate:.3f} | {width:.3f} |")


if __name__ == "__main__":
    main()
