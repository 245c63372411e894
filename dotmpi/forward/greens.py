"""What every provider of Green's functions offers, and the closed-form provider."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from dotmpi.arrays import Array
from dotmpi.forward import halfspace
from dotmpi.geometry.grid import tensor_points
from dotmpi.problem.assemble import Problem
from dotmpi.problem.medium import Optics

NEAREST_VOXELS = 0.25  # a voxel's field is capped at its value this far from the optode
FAINTEST = 1e-300


class Field(NamedTuple):
    """One optode's Green's function at one band."""

    log_values: Array  # on the optode's window; continued outside the tissue by the Robin slope
    readings: Array  # of the channels that it lights, in the probe's order


class Greens(Protocol):
    def field(self, band: int, optode: int) -> Field: ...


def lit_channels(problem: Problem, band: int, optode: int) -> tuple[Array, Array]:
    """The channels whose source is `optode`, and their detectors as optodes."""
    sources, detectors, bands = problem.probe.channels.T
    channels = np.flatnonzero((sources == optode) & (bands == band))
    return channels, detectors[channels] + problem.optodes.source_count


def beneath_plane(optics: Optics, plane: Array, optode: Array, points: Array, cap: float) -> Array:
    """The field at `points` of an optode in the half space that `plane` bounds."""
    axis = int(np.abs(plane[:-1]).argmax())
    depths = np.maximum(points[..., axis] * plane[axis] - plane[-1], 0)
    own_depth = max(float(optode[axis] * plane[axis] - plane[-1]), 0.0)
    lateral = sum((points[..., k] - optode[k]) ** 2 for k in range(len(optode)) if k != axis)
    lateral = np.sqrt(np.maximum(lateral, cap**2 - (depths - own_depth) ** 2))
    return halfspace.tabulated_green(len(optode), optics, lateral, depths, own_depth)


class HalfSpaceGreens:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def field(self, band: int, optode: int) -> Field:
        problem = self._problem
        optics, grid = problem.medium.typical[band], problem.layout.grid
        centres = grid.centres(problem.layout.windows[optode])
        values = self.values(band, optode, centres, NEAREST_VOXELS * grid.spacing.min())
        outside = np.minimum(centres[:, -1], 0) / optics.extrapolation_length
        log_values = np.log(np.maximum(values, FAINTEST)) + outside
        return Field(log_values.astype(np.float32), self.readings(band, optode))

    def values(self, band: int, optode: int, points: Array, cap: float) -> Array:
        optodes, optics = self._problem.optodes, self._problem.medium.typical[band]
        plane = self._problem.domain.mirrors(points[0])[0]
        spots, shares = _spot(optodes.widths[optode], points.shape[1], 5)
        return np.asarray(
            sum(
                share
                * beneath_plane(optics, plane, optodes.positions[band, optode] + spot, points, cap)
                for spot, share in zip(spots, shares)
            )
        )

    def readings(self, band: int, optode: int) -> Array:
        optodes, dim = self._problem.optodes, self._problem.domain.dim
        _, detectors = lit_channels(self._problem, band, optode)
        if not len(detectors):
            return np.empty(0)
        source, ends = optodes.positions[band, optode], optodes.positions[band, detectors]
        # Two Gaussian spots read as one whose variance is their sum. Detectors share a width.
        spots, shares = _spot(np.hypot(*optodes.widths[[optode, detectors[0]]]), dim, 16)
        lateral = np.linalg.norm((ends[:, None] + spots - source)[..., :-1], axis=2)
        optics = self._problem.medium.typical[band]
        return halfspace.green(dim, optics, lateral, ends[:, -1:], source[-1]) @ shares

    def green(self, band: int, optodes: Array, points: Array) -> Array:
        """With `depth` and `material`, this lets the full model do without tables."""
        return np.column_stack([self.values(band, optode, points, 1e-3) for optode in optodes])

    def depth(self, points: Array) -> Array:
        return points[:, -1]

    def material(self, points: Array) -> Array:
        return np.zeros(len(points), int)


def _spot(width: float, dim: int, points_an_axis: int) -> tuple[Array, Array]:
    """A Gaussian spot on the surface as offsets and shares."""
    nodes, weights = hermegauss(points_an_axis if width else 1)
    offsets = tensor_points([nodes * width] * (dim - 1) + [np.zeros(1)])
    shares = tensor_points([weights] * (dim - 1)).prod(axis=1)
    return offsets, shares / shares.sum()
