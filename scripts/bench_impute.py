"""Hide a tenth of the yeast tables' cells, and compare imputers on them. See docs/tables.md."""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer

from bigrank.sklearn import LowRankImputer

TABLES = ("elu", "cdc15")
IMPUTERS = (SimpleImputer, KNNImputer, IterativeImputer, LowRankImputer)


def data_folder():
    return Path(os.environ.get("BIGRANK_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def load(folder, name):
    path = Path(folder) / "yeast" / f"{name}.tsv"
    return np.genfromtxt(path, delimiter="\t", skip_header=1)[:, 1:]


def compare(table, seed):
    """Each imputer's RMSE on the hidden cells and its CPU seconds, with its defaults."""
    hidden = (np.random.default_rng(seed).random(table.shape) < 0.1) & ~np.isnan(table)
    results = {}
    for imputer in IMPUTERS:
        started = time.process_time()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            filled = imputer().fit_transform(np.where(hidden, np.nan, table))
        rmse = np.sqrt(np.mean((filled - table)[hidden] ** 2))
        results[imputer.__name__] = rmse, time.process_time() - started
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="how many random masks to average")
    seeds = range(parser.parse_args().seeds)
    print("| table | imputer | RMSE | least to most | CPU seconds |\n" + "| --- " * 5 + "|")
    for name in TABLES:
        runs = [compare(load(data_folder(), name), seed) for seed in seeds]
        for imputer in runs[0]:
            errors, seconds = np.array([run[imputer] for run in runs]).T
            spread = f"{errors.min():.3f} to {errors.max():.3f}"
            print(
                f"| {name} | `{imputer}` | {errors.mean():.3f} | {spread} | {seconds.mean():.1f} |"
            )


if __name__ == "__main__":
    main()
