"""The index of an axis's ids: a sorted key for each, made of its hash and its position.

docs/ids.md defines the hash and the keys, which are part of the formats of stores and models.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bigrank.store.id_buffers import Values, text_parts

# The ids that are hashed at a time: their words stay in the processor's cache.
_PIECE = 2**14
_ROUNDS = [
    (np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)),
    (np.uint64(27), np.uint64(0x94D049BB133111EB)),
]
_LAST_SHIFT = np.uint64(31)
_FIRST_BYTES = np.array([256**count - 1 for count in range(9)], np.uint64)


def hashes_of(ids: Values) -> np.ndarray:
    """A hash of each id, which is the same in every process and on every machine."""
    if isinstance(ids, np.ndarray):
        return _mixed(ids.astype(np.uint64))
    starts = range(0, max(len(ids), 1), _PIECE)
    return np.concatenate([_text_hashes(*text_parts(ids[at : at + _PIECE])) for at in starts])


def _text_hashes(offsets: np.ndarray, utf8: np.ndarray) -> np.ndarray:
    starts, lengths = offsets[:-1], offsets[1:] - offsets[:-1]
    padded = np.zeros(len(utf8) + 8, np.uint8)
    padded[:-8] = utf8
    words = np.ndarray(len(utf8), "<u8", padded, strides=(1,))
    hashes, longest = lengths.astype(np.uint64), int(lengths.max(initial=0))
    shortest = int(lengths.min(initial=longest))
    for at in range(0, longest, 8):
        some = slice(None) if at < shortest else np.flatnonzero(lengths > at)
        word = words[starts[some] + at]
        if at + 8 > shortest:
            word &= _FIRST_BYTES[np.minimum(lengths[some] - at, 8)]
        hashes[some] = _mixed(hashes[some] ^ word)
    return hashes


def _mixed(words: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64, in place."""
    for shift, factor in _ROUNDS:
        words ^= words >> shift
        words *= factor
    words ^= words >> _LAST_SHIFT
    return words


def _position_mask(length: int) -> np.uint64:
    return np.uint64(2 ** (length - 1).bit_length() - 1)


def sorted_keys(hashes: np.ndarray, first: int, length: int, vacant: np.ndarray) -> np.ndarray:
    """The keys of the ids from position `first` on, of an axis of `length`. Reuses `hashes`."""
    mask = _position_mask(length)
    hashes &= ~mask
    for at in range(0, len(hashes), _PIECE):
        part = hashes[at : at + _PIECE]
        part |= np.arange(first + at, first + at + len(part), dtype=np.uint64)
    if len(own := vacant[slice(*vacant.searchsorted([first, first + len(hashes)]))]):
        hashes = np.delete(hashes, own - first)
    hashes.sort()
    return hashes


class IdIndex(NamedTuple):
    """The keys of an axis of `length`, in chunks whose first keys are `starts`."""

    chunk: Callable[[int], np.ndarray]
    starts: np.ndarray
    length: int

    def candidates(self, ids: Values) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a place in `ids` and a position that may hold that id. Reads a chunk once."""
        mask, hashes = _position_mask(self.length), hashes_of(ids)
        order = hashes.argsort()
        highs = hashes[order] | mask
        lows = highs ^ mask
        # The keys of one hash may go on into the next chunk.
        firsts = highs.searchsorted(self.starts)
        stops = np.append(lows.searchsorted(self.starts[1:]), len(lows))
        places, keys = [order[:0]], [lows[:0]]
        for number in (firsts < stops).nonzero()[0].tolist():
            chunk, some = self.chunk(number), slice(firsts[number], stops[number])
            which, high, at = order[some], highs[some], chunk.searchsorted(lows[some])
            while len(at):
                key = chunk.take(at, mode="clip")
                hits = ((key <= high) & (at < len(chunk))).nonzero()[0]
                which, high, at = which[hits], high[hits], at[hits] + 1
                places.append(which)
                keys.append(key[hits])
        return np.concatenate(places), (np.concatenate(keys) & mask).view(np.int64)
