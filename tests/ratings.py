"""The public ratings sets, read without bigrank, and their "every tenth" split."""

from functools import cache

import numpy as np
import pandas as pd

NAMES = ("movielens-small", "movietweetings", "jester")
INTERACTIONS = ("movielens-small", "movietweetings", "lastfm", "online-retail")


@cache
def entries(folder, name):
    """(rows, cols, values) in file order."""
    if name == "jester":
        table = pd.read_csv(folder / "jester" / "jester-data-1.zip", header=None).to_numpy()[:, 1:]
        rows, cols = np.nonzero(table != 99)
        return rows, cols, table[rows, cols]
    if name == "movielens-small":
        frame = pd.read_csv(folder / name / "ratings.csv")
    else:
        frame = pd.read_csv(folder / name / "ratings.dat", sep=":", header=None, usecols=[0, 2, 4])
    rows, cols, values = (frame.iloc[:, n].to_numpy() for n in range(3))
    return rows, cols, values.astype(float)


def split(folder, name):
    """(train, test): the test entries are those whose number, counted from 0, ends in 9."""
    triples = entries(folder, name)
    test = np.arange(len(triples[0])) % 10 == 9
    return tuple(part[~test] for part in triples), tuple(part[test] for part in triples)


def rmse(model, test):
    rows, cols, values = test
    return float(np.sqrt(np.mean((model.predict(rows, cols) - values) ** 2)))


def every_tenth(frame):
    held = np.arange(len(frame)) % 10 == 9
    return frame[~held], frame[held]


def interactions(folder, name):
    """The training and the test entries of one of `INTERACTIONS`, as frames."""
    if name == "lastfm":
        frame = pd.read_csv(folder / name / "user_artists.dat", sep="\t")
    elif name == "online-retail":
        lines = pd.read_parquet(folder / name / "invoices.parquet").query("Quantity > 0")
        pairs = lines.groupby(["CustomerID", "StockCode"], sort=False, as_index=False)
        frame = pairs["Quantity"].sum()
    else:
        frame = pd.DataFrame(dict(enumerate(entries(folder, name))))
    return every_tenth(frame.set_axis(["user", "item", "value"], axis=1))
