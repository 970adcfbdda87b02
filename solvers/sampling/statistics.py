"""Estimates from samples, with their standard errors."""

import math

import numpy as np

from ...results.draft import Draft
from .process import Process

_PEAKED = 100  # a kurtosis above this is worth a look at the tail


def share_error(hits: np.ndarray | int, trials: np.ndarray | int) -> np.ndarray:
    """Return the standard error of a share. Half a hit and half a miss keep it above zero when all trials agree."""
    share = (np.asarray(hits) + 0.5) / (np.asarray(trials) + 1)
    return np.sqrt(share * (1 - share) / np.maximum(trials, 1))


def add_moments(
    draft: Draft, process: Process, values: np.ndarray, counted: np.ndarray, *dims: str, repeats: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Add the mean, covariance and standard error of the counted values (laws, paths, species).

    Each sample is worth 1 / `repeats` of an independent one. Return the means and variances, and the errors of both.
    """
    count = counted.sum(axis=1)[:, None]
    with np.errstate(all="ignore"):  # no paths give no mean, and one gives no variance
        mean = np.where(counted[..., None], values, 0.0).sum(axis=1) / count
        centred = np.where(counted[..., None], values - mean[:, None], 0.0)
        covariance = np.einsum("tpi,tpj->tij", centred, centred) / np.where(count > 1, count - 1, np.nan)[..., None]
        variance = np.einsum("tii->ti", covariance)
        centred *= centred
        spread = np.maximum(np.einsum("tpi,tpi->ti", centred, centred) / count - variance**2, 0)
        errors = np.sqrt(np.stack([variance, spread]) * repeats / count)
        for row, k in np.argwhere(spread > _PEAKED * variance**2):
            if _is_heavy(values[row, counted[row], k]):
                draft.cautions.append(
                    f"The law of {process.space.species[k]} has so heavy a tail that a few paths decide its moments, "
                    "and their standard errors are too small. Check with a deterministic method."
                )
                break
    pick = slice(None) if dims else 0
    draft.moments(process.space.species, mean[pick], covariance[pick], *dims)
    draft.add("standard_error", errors[0][pick], *dims, "species")
    return np.stack([mean, variance]).ravel(), errors.ravel()


def _is_heavy(samples: np.ndarray) -> bool:
    """Say whether the largest deviations fall off more slowly than those of any law with a variance."""
    gaps = abs(samples - np.median(samples))
    if np.count_nonzero(gaps) < 500:
        return False
    third, twelfth, forty_eighth = np.sort(gaps)[[-3, -12, -48]]
    return bool(third > 2 * twelfth and twelfth > 2 * forty_eighth)


def reported(process: Process, states: np.ndarray, times: np.ndarray | float = 0.0) -> np.ndarray:
    """Return every species, (laws, paths, species), from states (d, laws, paths). A missing state stays missing."""
    values = np.moveaxis(process.space.report(states, np.reshape(times, (-1, 1))), 0, -1)
    values[np.isnan(states[0])] = np.nan
    return values


def law(
    process: Process,
    states: np.ndarray,
    counted: np.ndarray,
    over: np.ndarray,
    trials: np.ndarray,
    *dims: str,
    repeats: float = 1.0,
) -> tuple[Draft, float]:
    """Return a draft with the histogram of samples (d, laws, paths) out of some trials, and its expected L1 error."""
    draft, bins, sizes = process.histogram(states, counted, over)
    width = len(sizes) if sizes is not None else max(bins.max() + 1, 1)
    rows = np.broadcast_to(np.arange(len(bins))[:, None], bins.shape)[bins >= 0]
    hits = np.bincount(rows * width + bins[bins >= 0], minlength=len(bins) * width).reshape(len(bins), width)
    with np.errstate(all="ignore"):
        shares = hits / trials[:, None]
        # The states that were never seen hold about as much as those seen once (Good and Turing).
        errors = np.sqrt(2 / math.pi * repeats * shares * (1 - shares) / trials[:, None]).sum(axis=1)
        errors += (hits == 1).sum(axis=1) / trials / 2
    pick = slice(None) if dims else 0
    if sizes is None:
        draft.field("probability", shares[pick], *dims)
    else:
        draft.field("density", shares[pick] / sizes, *dims)
    return draft, float(np.nan_to_num(errors, nan=2.0).max())
