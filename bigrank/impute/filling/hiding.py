"""Hides observed cells in the shapes of the real gaps, to try a model on."""

import numpy as np

# The share of the observed cells to hide, and the most cells.
_SHARE, _MOST = 0.1, 100_000
# A small table gets up to so many sets of hidden cells, until they have so many cells.
_FOLDS, _ENOUGH = 5, 1000
# A record that has values loses about this share of them, or else all.
_OF_RECORD = 0.25
# One set is too few for a table of fewer blocks of records, unless it has more cells than this.
_BLOCKS, _SMALL = 100, 2**21
_SHIFTS = 64


def hidden_folds(gaps: np.ndarray, seed: int) -> list[np.ndarray]:
    """Sets of cells of a table whose rows are records. There are none if it is too small."""
    rng, live = np.random.default_rng([seed, 1]), ~gaps.all(axis=0)
    wanted = min(_SHARE * np.count_nonzero(~gaps), _MOST)
    count, folds = min(_FOLDS, int(np.ceil(_ENOUGH / max(wanted, 1)))), []
    height = _block_height(gaps[:, live])
    if height * _BLOCKS > len(gaps) and height > 1 and gaps.size <= _SMALL:
        count = max(count, 3)
    for _ in range(count):
        hidden = np.zeros(gaps.shape, bool)
        hidden[:, live] = _hidden(gaps[:, live], max(wanted, 1), height, rng)
        folds.append(hidden)
    return [hidden for hidden in folds if hidden.any()]


def _hidden(gaps: np.ndarray, wanted: float, height: int, rng: np.random.Generator) -> np.ndarray:
    """Blocks of records take the gaps of others, so that patches and runs keep their shape."""
    (m, n), hidden, count = gaps.shape, np.zeros(gaps.shape, bool), 0
    shares = gaps.mean(axis=1)
    partial = shares[(shares > 0) & (shares < 1)]
    width = int(np.ceil(n * min(1, _OF_RECORD / partial.mean()))) if len(partial) else n
    donors = np.flatnonzero(shares)
    for _ in range(_SHIFTS if len(donors) else 0):
        shift, untouched = rng.integers(1, max(m, 2)), np.count_nonzero(hidden, axis=1) == 0
        tops = np.unique((donors + shift) % m // height) * height
        for top in rng.permutation(tops):
            rows = np.arange(top, min(top + height, m))
            new = gaps[rows - shift]
            new[:, (np.arange(n - width) + rng.integers(n)) % n] &= new.all(axis=1, keepdims=True)
            new &= ~gaps[rows] & untouched[rows, None]
            hidden[rows] |= new
            if (count := count + int(new.sum())) >= wanted:
                return _sparing(hidden, gaps)
    if count < min(wanted, _ENOUGH) / 2:
        hidden |= (rng.random(gaps.shape) * np.count_nonzero(~gaps) < wanted - count) & ~gaps
    return _sparing(hidden, gaps)


def _block_height(gaps: np.ndarray) -> int:
    """Twice the length of the run that a typical gap is in, less one."""
    padded = np.pad(gaps[:, :: 1 + gaps.size // 2**20].T, ((0, 0), (1, 1))).ravel()
    lengths = np.diff(np.flatnonzero(padded[1:] != padded[:-1]))[::2]
    typical = lengths @ lengths / max(lengths.sum(), 1)
    return int(np.clip(2 * typical - 1, 1, max(len(gaps) // 20, 1)))


def _sparing(hidden: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """A series keeps two values and half of them all, or too little would be known of it."""
    counts = np.count_nonzero(~gaps, axis=0)
    allowed = np.minimum(counts // 2, counts - 2)
    over = np.flatnonzero(hidden.sum(axis=0) > allowed)
    hidden[:, over] &= hidden[:, over].cumsum(axis=0) <= allowed[over]
    return hidden
