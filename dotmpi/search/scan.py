"""Where a small absorber would explain most of a residual: a coarse map, and its peaks."""

from typing import NamedTuple

import numpy as np

from dotmpi.arrays import Array
from dotmpi.fitting.limits import Limits
from dotmpi.fitting.weights import Weights
from dotmpi.geometry.grid import slices, tensor_points
from dotmpi.runtime.job import Job
from dotmpi.scattering.model import Model
from dotmpi.search.landscape import weighted_sensitivities
from dotmpi.tables.tables import Tables

_BLOCK_SAMPLES = {2: 24, 3: 12}  # along each axis


class Peak(NamedTuple):
    centre: Array
    gain: float  # in chi squared


def scan(
    job: Job, tables: Tables, model: Model, residual: Array, weights: Weights, limits: Limits
) -> list[Peak]:
    """The map's local maxima, highest first."""
    grid, dim = tables.grid, limits.shape.dim
    stride = max(1, int(limits.length / 2 / grid.spacing.max() + 0.3))
    region = window_around(tables, *limits.centre)
    span = _BLOCK_SAMPLES[dim] * stride
    starts = tensor_points([np.arange(first, last, span) for first, last in region.T[:dim]])
    most = limits.contrast * limits.size[1] ** dim

    def block_window(number: int) -> Array:
        window = region.copy()
        window[:, :dim] = starts[number], np.minimum(starts[number] + span, region[1, :dim])
        return window

    def gains_in(number: int) -> Array:
        window = block_window(number)
        low, high = (grid.corner + window * grid.spacing)[:, :dim]
        rows = model.channels_near((low + high) / 2, float(np.linalg.norm(high - low)) / 2)
        whiten = weights.whitener(rows)
        responses = weighted_sensitivities(
            tables, model.problem.live[rows], whiten, window, dim, stride
        )
        data, gains = whiten(residual[rows]), np.zeros(responses.shape[1:])
        for band in range(most.shape[1]):
            own = model.channels[rows, 2] == band
            power, overlap = (
                (responses[own] ** 2).sum(axis=0),
                np.tensordot(data[own], responses[own], 1),
            )
            strength = (overlap / (power + 1e-300)).clip(*np.sort([*most[:, band], 0])[::2])
            gains += strength * (2 * overlap - strength * power)
        return gains

    gains = np.empty(-((region[0] - region[1]) // stride)[:dim])
    for number, block in enumerate(job.map(len(starts), gains_in)):
        first = ((block_window(number)[0] - region[0]) // stride)[:dim]
        gains[slices(np.array([first, first + block.shape]))] = block
    gains[~limits.allowed[slices(region[:, :dim], stride)]] = 0
    axes = [axis[::stride] for axis in grid.axes(region)[:dim]]
    centres = tensor_points(axes).clip(*limits.centre)
    peaks = np.flatnonzero((gains >= _highest_around(gains)) & (gains > 0))
    peaks = peaks[np.argsort(-gains.ravel()[peaks], kind="stable")]
    return [Peak(centres[peak], float(gains.ravel()[peak])) for peak in peaks]


def window_around(tables: Tables, low: Array, high: Array) -> Array:
    """The window that holds a box; all of z, if the box has none."""
    covered = tables.grid.covered
    low, high = (np.append(end, side[len(end) :]) for end, side in zip((low, high), covered))
    return tables.grid.window(low, high)


def _highest_around(values: Array) -> Array:
    for axis in range(values.ndim):
        padded = np.pad(np.moveaxis(values, axis, 0), [(1, 1)] + [(0, 0)] * (values.ndim - 1))
        values = np.moveaxis(np.maximum.reduce([padded[:-2], padded[1:-1], padded[2:]]), 0, axis)
    return values
