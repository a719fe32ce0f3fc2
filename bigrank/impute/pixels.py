"""Two ways to see an image as a matrix. Pixels are height x width x colours, with NaN in gaps."""

from dataclasses import replace
from typing import Any

import numpy as np

from bigrank.impute.filling.filler import fit_rows
from bigrank.impute.filling.layers import Filler
from bigrank.impute.filling.request import Request

_SIDE, _STRIDE = 6, 3
# Patches to learn from, and pixels to choose on.
_SAMPLE = 2000


def fill_pixels(pixels: np.ndarray, request: Request) -> tuple[np.ndarray, dict[str, Any]]:
    """As one matrix if a rank or a method is asked for; else as hidden pixels show to be better."""
    request = replace(request, transform="none")
    known = np.argwhere(~np.isnan(pixels).any(axis=2))
    if (
        request.rank is not None
        or request.method
        or min(pixels.shape[:2]) < 4 * _SIDE
        or len(known) < 200
    ):
        return _as_matrix(pixels, request)
    rng = np.random.default_rng(request.seed)
    held, rest = (
        tuple(rng.choice(known, min(_SAMPLE, len(known) // 50), replace=False).T),
        pixels.copy(),
    )
    rest[held] = np.nan
    tops, lefts = (rng.integers(size - _SIDE + 1, size=_SAMPLE) for size in pixels.shape[:2])
    narrow = replace(request, method="ppca", tol=request.tol or 0.03)
    filler = fit_rows([_patches(rest, tops, lefts)], "the image", narrow, one_unit=True)
    trials = [(_by_patches(rest, filler), filler.summary), _as_matrix(rest, request)]
    return min(trials, key=lambda trial: np.sum((trial[0][held] - pixels[held]) ** 2))


def _as_matrix(pixels: np.ndarray, request: Request) -> tuple[np.ndarray, dict[str, Any]]:
    """A row of the image is a row of the matrix, with the colours side by side."""
    matrix, gaps = pixels.reshape(len(pixels), -1), np.isnan(pixels).any(axis=2)
    request = replace(request, method=request.method or "bayes")
    filler = fit_rows([matrix], "the image", request, one_unit=True)
    filled = filler.layer_of(matrix, fitted=True).reshape(pixels.shape)
    _bridge(filled, ~gaps.all(axis=1))
    _bridge(filled.swapaxes(0, 1), ~gaps.all(axis=0))
    return filled, filler.summary


def _bridge(lines: np.ndarray, known: np.ndarray) -> None:
    """Low rank says nothing of a line with no pixel, but its neighbours do."""
    good, lost = np.flatnonzero(known), np.flatnonzero(~known)
    at = np.interp(lost, good, np.arange(len(good)))
    share = (at % 1)[:, None, None]
    before, after = (lines[good[step(at).astype(int)]] for step in (np.floor, np.ceil))
    lines[lost] = (1 - share) * before + share * after


def _cells(tops: Any, lefts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    down, across = np.indices((_SIDE, _SIDE)).reshape(2, -1)
    return np.reshape(tops, (-1, 1)) + down, lefts[:, None] + across


def _patches(pixels: np.ndarray, tops: Any, lefts: np.ndarray) -> np.ndarray:
    return pixels[_cells(tops, lefts)].reshape(len(lefts), -1)


def _by_patches(pixels: np.ndarray, filler: Filler) -> np.ndarray:
    """Each small square is a row of a narrow table. A large hole closes from its rim inwards."""
    pixels = pixels.copy()
    tops, lefts = (np.r_[0 : size - _SIDE : _STRIDE, size - _SIDE] for size in pixels.shape[:2])
    while (gaps := np.isnan(pixels)).any():
        sums, weights = np.zeros(pixels.shape), np.zeros((*pixels.shape[:2], 1))
        for top in tops:
            if not gaps[top : top + _SIDE].any():
                continue
            seen = 1 - _patches(gaps, top, lefts).mean(axis=1)
            useful = (seen > 0) & (seen < 1)
            if useful.any():
                at, weight = _cells(top, lefts[useful]), seen[useful, None, None] ** 2
                filled = filler.layer_of(_patches(pixels, top, lefts[useful]))
                np.add.at(
                    sums, at, weight * np.nan_to_num(filled).reshape(len(weight), _SIDE**2, -1)
                )
                np.add.at(weights, at, weight)
        np.divide(sums, weights, out=pixels, where=gaps & (weights > 0))
    return pixels
