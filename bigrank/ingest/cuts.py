"""Chooses the lines of a spool that go into the test file, with nothing in memory for a line."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bigrank.errors import InputError
from bigrank.ingest.spool import Spool, Spooled
from bigrank.store.id_index import hashes_of

# Says which of some lines are for testing.
Cut = Callable[[Spooled], np.ndarray]
_DIGIT = 16
_SIGN = np.uint64(1 << 63)


def by_entry(spool: Spool, fraction: float, seed: int) -> Cut:
    """Pairs at random. The lines of a pair have one key, so they stay together."""
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
    return _largest(spool, partial(_pair_keys, salt), fraction, "is of the same row and column")


def by_time(spool: Spool, fraction: float) -> Cut:
    """The latest lines. Those of one time stay together."""
    return _largest(spool, _time_keys, fraction, "has the same time")


def by_row(spool: Spool, fraction: float, seed: int) -> Cut:
    """Whole rows at random, among those that have entries."""
    held = np.zeros(len(spool.ids[0]), bool)
    for lines in spool:
        held[lines.rows] = True
    rows = np.flatnonzero(held)
    if len(rows) < 2:
        raise _indivisible("is of the same row")
    np.random.default_rng(seed).shuffle(rows)
    held[rows[min(max(round(fraction * len(rows)), 1), len(rows) - 1) :]] = False
    return lambda lines: held[lines.rows]


def _pair_keys(salt: np.uint64, lines: Spooled) -> np.ndarray:
    """SplitMix64 of the two positions. It is one to one, so different pairs never tie."""
    keys = (lines.rows.astype(np.uint64) << 32) | lines.cols.astype(np.uint64)
    keys *= 0x9E3779B97F4A7C15
    keys += salt
    return hashes_of(keys)


def _time_keys(lines: Spooled) -> np.ndarray:
    """Integers in the order of the times. Rounding to double precision only makes ties."""
    assert lines.times is not None
    # Adding 0 turns -0 into 0.
    bits = (lines.times.astype(np.float64) + 0.0).view(np.uint64)
    return np.where(bits & _SIGN, ~bits, bits | _SIGN)


def _largest(spool: Spool, key: Callable[[Spooled], np.ndarray], fraction: float, tie: str) -> Cut:
    """The lines with the largest keys, as near to `fraction` of all as ties allow.

    A radix selection finds the first such key: each pass counts one more digit of it.
    """
    wanted = spool.count - min(max(round(fraction * spool.count), 1), max(spool.count - 1, 1))
    prefix = below = equal = 0
    for shift in range(64 - _DIGIT, -1, -_DIGIT):
        counts = np.zeros(1 << _DIGIT, np.int64)
        for lines in spool:
            leading = key(lines) >> shift
            digits = leading[leading >> _DIGIT == prefix].astype(np.uint16)
            counts += np.bincount(digits, minlength=len(counts))
        ends = below + np.cumsum(counts)
        digit = int(ends.searchsorted(wanted, "right"))
        prefix, equal = prefix << _DIGIT | digit, int(counts[digit])
        below = int(ends[digit]) - equal
    if equal == spool.count:
        raise _indivisible(tie)
    nearer = wanted - below <= below + equal - wanted
    if below and (nearer or below + equal == spool.count):
        return lambda lines: key(lines) >= prefix
    return lambda lines: key(lines) > prefix


def _indivisible(tie: str) -> InputError:
    return InputError(f"every line {tie}, so there is nothing to split")
