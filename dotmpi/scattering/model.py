"""How one target is discretised, and which channels and optodes it concerns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from dotmpi.arrays import Array
from dotmpi.geometry import solids
from dotmpi.geometry.target import Target
from dotmpi.problem.assemble import Problem
from dotmpi.problem.medium import Optics
from dotmpi.scattering.kernel import Kernel

_SOFTENING = 0.3  # of the widest gap between quadrature points
_SLICES_A_DECAY_LENGTH = 1.2
_FAINTEST_SLICE = 3e-4  # of the brightest
_SLICE_REACH = 16  # slices that one slice still feels
_MOST_FALL = 0.4  # of D: the quadrature is unstable past this, and diffusion theory long void
_ALL_CHANNELS_UP_TO = 300


class Fields(Protocol):
    """The background, wherever it comes from: tables or closed forms."""

    def green(self, band: int, optodes: Array, points: Array) -> Array: ...

    def depth(self, points: Array) -> Array: ...

    def material(self, points: Array) -> Array: ...


@dataclass(frozen=True)
class Setting:
    """The discrete choices for a target. They stay fixed while it moves, to keep phi smooth."""

    rings: int
    heights: Array | None  # of a prism's slices
    thickness: float
    kernels: list[Kernel]  # by band
    background: Array  # the mean mua under the target, by band
    channels: Array
    optodes: Array


@dataclass(frozen=True)
class Body:
    """A target as quadrature points."""

    target: Target
    setting: Setting
    points: Array
    absorption: Array  # (bands, points): contrast times each point's share of tissue
    diffusion: Array | None  # likewise the change of D, under a convention where D follows mua

    def loss(self, band: int, light: Array) -> Array:
        """What each point takes from each column of `light`, by absorption and by a changed D."""
        taken = self.absorption[band, :, None] * light
        if self.diffusion is not None:
            for slope in self._slopes:
                taken += slope.T @ (self.diffusion[band, :, None] * (slope @ light))
        return taken

    @cached_property
    def _slopes(self) -> list[Array]:
        """For each axis, the matrix from a field's values at the points to its derivative."""
        target, setting = self.target, self.setting
        along = solids.slopes(target.shape.solid, setting.rings)
        slopes = list(along / target.half_axes[:, None, None])
        if setting.heights is None:
            return slopes
        slices = np.eye(len(setting.heights))
        rise = np.gradient(slices, setting.thickness, axis=0) if len(slices) > 1 else 0 * slices
        return [*(np.kron(slices, slope) for slope in slopes), np.kron(rise, np.eye(len(along[0])))]

    def self_coupling(self, band: int) -> Array:
        """G among the body's points, with a diagonal that integrates a constant field exactly."""
        target, setting = self.target, self.setting
        kernel = setting.kernels[band]
        section, weights = target.interior(setting.rings)
        softening = _SOFTENING * target.half_axes.max() / setting.rings
        coupling = kernel.direct(section, section, softening)
        whole = kernel.enclosed(section, *target.surface(2 * setting.rings + 2))
        coupling[np.diag_indices(len(section))] += (whole - coupling @ weights) / weights
        if setting.heights is not None:
            coupling = _stacked(kernel, section, coupling, len(setting.heights), setting.thickness)
        return coupling + kernel.reflected(self.points, softening)


@dataclass(frozen=True)
class Model:
    """Predicts phi for some of a problem's channels."""

    problem: Problem
    fields: Fields
    channels: Array  # source, detector and band, with both ends as optodes
    reference: Array
    nonlinear: bool  # False: the Rytov approximation
    extra_rings: int = 0
    rough: bool = False  # the fewest rings: good to about 1%, and several times faster
    correction: Array | float = 0.0  # added to phi, from a finite-element solve

    def corrected(self, correction: Array) -> "Model":
        return replace(self, correction=correction)

    def phi(self, drop: Array, channels: Array | slice = slice(None)) -> Array:
        """phi from the fraction of each reading that the targets take away."""
        phi = -np.log(np.maximum(1 - drop, 1e-9)) if self.nonlinear else drop
        return phi + (self.correction[channels] if isinstance(self.correction, np.ndarray) else 0)

    def channels_near(self, centre: Array, radius: float) -> Array:
        """The channels that see a ball, or in 3D a column if `centre` has two coordinates."""
        if len(self.channels) <= _ALL_CHANNELS_UP_TO:
            return np.arange(len(self.channels))
        positions = self.problem.optodes.positions[0, :, : len(centre)]
        sources, detectors, _ = self.channels.T
        away = np.linalg.norm(positions - centre, axis=1)
        detour = away[sources] + away[detectors]
        detour -= np.linalg.norm(positions[sources] - positions[detectors], axis=1)
        return np.flatnonzero(detour <= max(self.problem.layout.detour + 2 * radius, detour.min()))

    def setting(self, target: Target) -> Setting:
        problem, medium = self.problem, self.problem.medium
        channels = self.channels_near(target.centre, target.radius)
        optodes = np.unique(self.channels[channels, :2])
        heights, thickness = self._slices(target, channels)
        points, weights = solids.extruded(*target.interior(4), heights, thickness)
        depths = self.fields.depth(points)
        weights = weights * np.where(depths >= 0, 1, 1e-9)
        materials = self.fields.material(points)
        mua = np.average(medium.mua[:, materials], axis=1, weights=weights)
        diffusion = 1 / np.average(1 / medium.diffusion[:, materials], axis=1, weights=weights)

        mirrors = problem.domain.mirrors(points.mean(axis=0))
        kernels = [
            Kernel(problem.domain.dim, Optics(a, d, typical.zeta), typical, mirrors)
            for a, d, typical in zip(mua, diffusion, medium.typical)
        ]
        # Decay lengths from the centre to the rim, inside the target or out, set the resolution.
        steepest = np.sqrt((mua + np.maximum(target.contrast, 0)) / diffusion).max()
        span = steepest * target.half_axes.max() * np.sqrt(target.size.max() / target.size.min())
        flat = problem.domain.dim == 2
        rings = 2 + flat + int(span > 1.6) + int(span > 4.5) + flat * int(span > 8)
        rings += (1 + 2 * flat) * bool((depths < 0).any())
        if self.rough:
            rings = 2 + (flat and span > 1.6)
        rings = min(rings, 8 if flat else 3 + (heights is None and target.shape.sizes == 1))
        return Setting(
            rings + self.extra_rings, heights, thickness, kernels, mua, channels, optodes
        )

    def body(self, target: Target, setting: Setting) -> Body:
        points, weights = solids.extruded(
            *target.interior(setting.rings), setting.heights, setting.thickness
        )
        # The boundary cuts each point's cell over a ramp about as wide as the cell.
        ramp = min(target.half_axes.min() / setting.rings, self.problem.layout.voxel * 2)
        if setting.heights is not None:
            ramp = min(ramp, setting.thickness)
        weights = weights * np.clip(0.5 + self.fields.depth(points) / ramp, 0, 1)
        contrast = target.contrast[:, None]
        if self.problem.case.target.uniform:
            local = self.problem.medium.mua[:, self.fields.material(points)]
            contrast = contrast + setting.background[:, None] - local
        diffusion = None
        if self.problem.case.medium.diffusion == "transport":
            before = np.array([[kernel.diffusion] for kernel in setting.kernels])
            fall = 1 - 1 / (1 + 3 * before * contrast)
            diffusion = -before * _MOST_FALL * np.tanh(fall / _MOST_FALL) * weights
        return Body(target, setting, points, contrast * weights, diffusion)

    def _slices(self, target: Target, channels: Array) -> tuple[Array | None, float]:
        """A prism's slices: even, and only where some channel sees them."""
        if target.shape.dim == self.problem.domain.dim:
            return None, 0.0
        # The field changes along z as fast as the nearest optode is near.
        positions = self.problem.optodes.positions[0, np.unique(self.channels[channels, :2]), :2]
        gap = np.linalg.norm(positions - target.centre, axis=1).min() - target.half_axes.max()
        axis, thickness = self._column(target.centre, gap)
        brightness = self._point_sensitivities(axis, channels).max(axis=1)
        lit = np.flatnonzero(brightness >= _FAINTEST_SLICE * brightness.max())
        return axis[lit[0] : lit[-1] + 1, 2], thickness

    def _column(self, centre: Array, gap: float) -> tuple[Array, float]:
        low, high = self.problem.layout.grid.covered[:, 2]
        length = self.problem.medium.decay_lengths[0]
        wanted = np.clip(gap, 0.4 * length, length) / (_SLICES_A_DECAY_LENGTH + self.extra_rings)
        if self.problem.is_half_space:
            wanted /= 2  # the midpoint rule is only second order where a prism ends in the light
        count = max(4, int(np.ceil((high - low) / wanted)))
        heights = low + (np.arange(count) + 0.5) * (high - low) / count
        return np.column_stack([np.tile(centre, (count, 1)), heights]), float((high - low) / count)

    def unit_signal(self, centre: Array, channels: Array) -> Array:
        """Rytov's phi for a unit strength at a point, or along z if `centre` lacks it."""
        if len(centre) == self.problem.domain.dim:
            return self._point_sensitivities(centre[None], channels)[0]
        axis, thickness = self._column(centre, 0.0)
        return self._point_sensitivities(axis, channels).sum(axis=0) * thickness

    def _point_sensitivities(self, points: Array, channels: Array) -> Array:
        """Rytov's phi for a unit strength at each point: (points, channels)."""
        values = np.empty((len(points), len(channels)))
        bands = self.channels[channels, 2]
        for band in np.unique(bands):
            optodes, ends = np.unique(
                self.channels[channels[bands == band], :2].ravel(), return_inverse=True
            )
            green = self.fields.green(band, optodes, points)
            values[:, bands == band] = green[:, ends[0::2]] * green[:, ends[1::2]]
        return values / self.reference[channels]


def _stacked(
    kernel: Kernel, section: Array, plane_coupling: Array, slices: int, thickness: float
) -> Array:
    """A prism's direct coupling, which depends only on how many slices apart two points are.

    Within a slice it is whatever makes the sum over all slices equal the 2D coupling. That is
    exact for a field constant along z, however thick the slices are beside the section's gaps.
    """
    count, reach = len(section), max(slices, _SLICE_REACH)
    above = solids.extruded(section, np.ones(count), thickness * np.arange(reach + 1), 1.0)[0]
    blocks = kernel.direct(above, above[:count], 0.0).reshape(-1, count, count)
    blocks[0] = plane_coupling / thickness - 2 * blocks[1:].sum(axis=0)
    apart = np.abs(np.arange(slices)[:, None] - np.arange(slices))
    return blocks[apart].transpose(0, 2, 1, 3).reshape(slices * count, -1)
