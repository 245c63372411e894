"""Means of time series and of trials, with standard errors that do not flatter them."""

import numpy as np

from dotmpi.arrays import Array

FEWEST_SAMPLES = 4  # for any estimate of noise
_BLOCKS = 40


def standard_error(series: Array) -> Array:
    """Of each column's mean, allowing for autocorrelation; NaN if the samples are too few.

    The autocovariances are summed while they stay positive. Averaging in blocks comes first,
    so that a fast rhythm such as the pulse cannot end that sum before slow drift is counted.
    """
    if len(series) < FEWEST_SAMPLES:
        return np.full(series.shape[1], np.nan)
    parts = np.array_split(series, min(_BLOCKS, len(series)))
    blocks = np.array([part.mean(axis=0) for part in parts])
    blocks -= blocks.mean(axis=0)
    count = len(blocks)
    total = (blocks**2).sum(axis=0)
    lags_summed = np.ones(series.shape[1])
    correlated = np.ones(series.shape[1], dtype=bool)
    for lag in range(1, count // 3 + 1):
        covariance = (blocks[lag:] * blocks[:-lag]).sum(axis=0)
        correlated &= covariance > 0
        total += 2 * covariance * correlated
        lags_summed += 2 * (1 - lag / count) * correlated
    # Taking out the mean lowered every lag's covariance by the variance that is sought.
    return np.sqrt(total / (count * (count - lags_summed)))


def error_across_trials(values: Array, errors: Array) -> Array:
    """Of the mean of (trials, channels) `values`, each of which has its own standard error."""
    trials = len(values)
    within = np.sqrt((errors**2).sum(axis=0)) / trials
    if trials == 1:
        return within
    # A few trials can agree by chance: hence the floor, and the spread of Student's t,
    # which is finite from three degrees of freedom on.
    freedom = max(trials - 1, 3)
    across = values.std(axis=0, ddof=1) / np.sqrt(trials) * np.sqrt(freedom / (freedom - 2))
    return np.fmax(across, within)
