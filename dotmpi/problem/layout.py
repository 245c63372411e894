"""Choosing the voxel grid, and the window of it in which each optode's field matters."""

from dataclasses import dataclass

import numpy as np

from dotmpi.arrays import Array
from dotmpi.geometry.domains import Domain
from dotmpi.geometry.grid import Grid

# A channel's sensitivity falls as exp(-detour / decay length), so this leaves out about 1e-4.
_DETOUR_DECAY_LENGTHS = 9
_MOST_WINDOW_VOXELS = 300_000


@dataclass(frozen=True)
class Layout:
    grid: Grid
    windows: Array  # (optodes, 2, dim)
    detour: float  # mm: the longest extra path by which a channel still sees a point
    voxel: float

    @property
    def offsets(self) -> Array:
        """Where each optode's window starts in a flat array of all; last, that array's length."""
        sizes = (self.windows[:, 1] - self.windows[:, 0]).prod(axis=1)
        return np.concatenate([[0], np.cumsum(sizes)])


def plan_layout(
    domain: Domain,
    positions: Array,
    pairs: Array,
    decay_lengths: tuple[float, float],
    voxel: float | None,
) -> Layout:
    lengths = np.linalg.norm(positions[pairs[:, 1]] - positions[pairs[:, 0]], axis=1)
    detour = float(min(_DETOUR_DECAY_LENGTHS * decay_lengths[1], max(2.5 * lengths.max(), 10)))

    around = channel_boxes(positions, pairs, detour)
    lows, highs = positions.copy(), positions.copy()
    for optode in pairs.T:
        np.minimum.at(lows, optode, around[0])
        np.maximum.at(highs, optode, around[1])
    lows, highs = np.maximum(lows, domain.low), np.minimum(highs, domain.high)
    low, high = lows.min(axis=0), highs.max(axis=0)

    if voxel is None:
        across = (3.5, 16, 10) if domain.dim == 3 else (8, 64, 24)
        scales = (decay_lengths[0], (high - low).min(), max(np.median(lengths), 5))
        voxel = min(scale / count for scale, count in zip(scales, across))
        largest = (highs - lows).prod(axis=1).max()
        voxel = float(f"{max(voxel, (largest / _MOST_WINDOW_VOXELS) ** (1 / domain.dim)):.3g}")
    grid = Grid.covering(low, high, voxel)
    return Layout(grid, np.array([grid.window(*box) for box in zip(lows, highs)]), detour, voxel)


def channel_boxes(positions: Array, pairs: Array, detour: float) -> tuple[Array, Array]:
    """The corners of the box around each channel's ellipsoid, whose foci are its two optodes."""
    starts, ends = positions[pairs[:, 0]], positions[pairs[:, 1]]
    lengths = np.linalg.norm(ends - starts, axis=1, keepdims=True)
    half = np.sqrt((lengths + detour) ** 2 - lengths**2 + (ends - starts) ** 2) / 2
    return (starts + ends) / 2 - half, (starts + ends) / 2 + half
