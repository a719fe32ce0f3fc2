"""Gaps like those of satellites and sensors, and the usual ways to fill them."""

import numpy as np
from scipy.ndimage import gaussian_filter


def clouds(shape, share, seed, hours=0.0, pixels=4.0):
    """Where smoothed noise is highest. A cloud is about `pixels` wide and lasts about `hours`."""
    noise = np.random.default_rng(seed).normal(size=shape)
    field = gaussian_filter(noise, (hours, pixels, pixels), mode="wrap")
    return field > np.quantile(field, 1 - share)


def outages(shape, share, seed, length=3):
    """Runs of whole records, which do not touch each other or the ends."""
    starts = np.arange(1, shape[0] - length, length + 1)
    count = round(share * shape[0] / length)
    starts = np.random.default_rng(seed).choice(starts, count, replace=False)
    hidden = np.zeros(shape, bool)
    hidden[np.add.outer(starts, np.arange(length))] = True
    return hidden


def interpolated(gapped):
    """Linearly, along the first axis."""
    filled, at = gapped.reshape(len(gapped), -1).copy(), np.arange(len(gapped))
    for series in filled.T:
        seen = ~np.isnan(series)
        series[~seen] = np.interp(at[~seen], at[seen], series[seen])
    return filled.reshape(gapped.shape)


def dineof(gapped, held, patience=8):
    """An iterated truncated SVD, whose rank rises while that helps on the `held` cells.

    Returns the filled array and the rank.
    """
    values = gapped.reshape(len(gapped), -1)
    centre = np.nanmean(values, axis=0)
    values, gaps = values - centre, np.isnan(values)
    held = held.reshape(gaps.shape) & ~gaps
    filled = np.where(gaps | held, 0, values)
    best, rank, basis = (np.inf, 0, filled), 0, np.empty((gaps.shape[1], 0))
    rng = np.random.default_rng(0)
    while rank - best[1] < patience:
        rank += 1
        basis = np.column_stack([basis, rng.normal(size=len(basis))])
        filled, basis = _iterated(filled, gaps | held, basis)
        error = np.mean((filled - values)[held] ** 2)
        best = min(best, (error, rank, filled), key=lambda each: each[0])
    _, rank, filled = best
    filled = np.where(held, values, filled)
    basis = np.linalg.svd(filled, full_matrices=False)[2][:rank].T
    return (_iterated(filled, gaps, basis)[0] + centre).reshape(gapped.shape), rank


def _iterated(filled, gaps, basis):
    """Each round refreshes the leading vectors by one step of subspace iteration."""
    for _ in range(300):
        basis = np.linalg.qr(filled.T @ (filled @ basis)).Q
        filled, before = np.where(gaps, filled @ basis @ basis.T, filled), filled
        if np.sqrt(np.sum((filled - before) ** 2) / gaps.sum()) < 1e-3 * filled.std():
            break
    return filled, basis
