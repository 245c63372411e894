"""The Green's function between points inside targets: direct light plus flat mirrors' share."""

from functools import cache

import numpy as np
from numba import njit

from dotmpi.arrays import Array
from dotmpi.forward import halfspace
from dotmpi.problem.medium import Optics

_RADIAL_POINTS = 8192  # even in sqrt(x)
_RADIAL_REACH = 64.0  # decay lengths
_MIRROR_DETOUR = 7.0  # decay lengths: a longer way round by a mirror adds under 0.1%


class Kernel:
    """G for the local `optics`, with `mirrors` that reflect as they would in `typical` tissue."""

    def __init__(self, dim: int, optics: Optics, typical: Optics, mirrors: Array) -> None:
        self.decay_length = optics.decay_length
        self._diffusion = optics.diffusion
        self._mirrors = np.zeros((len(mirrors), 4))
        self._mirrors[:, :dim], self._mirrors[:, 3] = (
            mirrors[:, :-1],
            mirrors[:, -1] / self.decay_length,
        )
        self._image_ratio = _image_ratio(dim, typical)

    def between(self, a: Array, b: Array) -> Array:
        return self._matrix(a, b, 0.0, True, self._mirrors)

    def reflected(self, points: Array, softening: float) -> Array:
        return self._matrix(points, points, softening, False, self._mirrors)

    def direct(self, a: Array, b: Array, softening: float) -> Array:
        """Free-space G in the points' own dimension, levelled off within `softening`."""
        return self._matrix(a, b, softening, True, self._mirrors[:0])

    def enclosed(self, points: Array, surface: Array, normals: Array) -> Array:
        """The integral of free-space G over a body, from points in it, by Gauss's theorem."""
        dim, length = points.shape[1], self.decay_length
        scaled = (
            self._scaled(points),
            self._scaled(surface),
            self._scaled(normals / length ** (dim - 2)),
        )
        return _enclosed(*scaled, _radial_tables(dim)[1], dim) * length**2 / self._diffusion

    def _matrix(self, a: Array, b: Array, softening: float, direct: bool, mirrors: Array) -> Array:
        dim, length = a.shape[1], self.decay_length
        return _pairs(
            self._scaled(a), self._scaled(b), a is b, (softening / length) ** 4, direct, mirrors,
            _radial_tables(dim)[0], dim, self._image_ratio, halfspace.TABLE_SCALE,
            1 / (self._diffusion * length ** (dim - 2)),
        )  # fmt: skip

    def _scaled(self, points: Array) -> Array:
        scaled = np.zeros((len(points), 3))
        scaled[:, : points.shape[1]] = points / self.decay_length
        return scaled


@cache
def _image_ratio(dim: int, optics: Optics) -> Array:
    return np.exp(halfspace.log_excess_table(dim, optics)) - 1


@cache
def _radial_tables(dim: int) -> tuple[Array, Array]:
    """g(x), and the integral of g over a ball of radius x over (x^dim * its solid angle).

    Both are multiplied by x in 3D, which leaves them finite.
    """
    x = _RADIAL_REACH * (np.maximum(np.arange(_RADIAL_POINTS + 2), 2) / _RADIAL_POINTS) ** 2
    if dim == 3:
        return np.exp(-x) / (4 * np.pi), (-np.expm1(-x) - x * np.exp(-x)) / (4 * np.pi * x**2)
    from scipy.special import k0, k1

    return k0(x) / (2 * np.pi), (1 - x * k1(x)) / (2 * np.pi * x**2)


@njit(fastmath=True, error_model="numpy", inline="always")
def _radial(table: Array, dim: int, x: float) -> float:
    position = np.sqrt(min(x / _RADIAL_REACH, 1.0)) * _RADIAL_POINTS
    index = np.uint64(position)
    value = table[index] + (position - index) * (table[index + np.uint64(1)] - table[index])
    return value / x if dim == 3 else value


@njit(cache=True, fastmath=True, error_model="numpy")
def _pairs(
    a: Array,
    b: Array,
    symmetric: bool,
    softening: float,
    direct: bool,
    mirrors: Array,
    profile: Array,
    dim: int,
    ratio: Array,
    ratio_scale: float,
    scale: float,
) -> Array:
    values = np.empty((len(a), len(b)))
    depths = np.empty((len(a) + len(b), len(mirrors)))
    for point in range(len(depths)):
        x = a[point] if point < len(a) else b[point - len(a)]
        for m in range(len(mirrors)):
            height = x[0] * mirrors[m, 0] + x[1] * mirrors[m, 1] + x[2] * mirrors[m, 2]
            depths[point, m] = max(height - mirrors[m, 3], 0.0)
    last = len(ratio) - 2
    for i in range(len(a)):
        for j in range(i + 1 if symmetric else len(b)):
            squared = (a[i, 0] - b[j, 0]) ** 2 + (a[i, 1] - b[j, 1]) ** 2 + (a[i, 2] - b[j, 2]) ** 2
            squared = np.sqrt(squared * squared + softening) + 1e-12
            distance = np.sqrt(squared)
            total = _radial(profile, dim, distance) if direct else 0.0
            for m in range(len(mirrors)):
                here, there = depths[i, m], depths[len(a) + j, m]
                image = squared + 4 * here * there
                if image < (distance + _MIRROR_DETOUR) ** 2:
                    lateral = np.sqrt(max(squared - (here - there) ** 2, 0.0))
                    u = np.sqrt(lateral / (lateral + ratio_scale)) * len(ratio)
                    v = np.sqrt((here + there) / (here + there + ratio_scale)) * len(ratio)
                    row, column = min(int(u), last), min(int(v), last)
                    u, v = u - row, v - column
                    near = ratio[row, column] * (1 - v) + ratio[row, column + 1] * v
                    far = ratio[row + 1, column] * (1 - v) + ratio[row + 1, column + 1] * v
                    total += (near + u * (far - near)) * _radial(profile, dim, np.sqrt(image))
            values[i, j] = total * scale
            if symmetric:
                values[j, i] = total * scale
    return values


@njit(cache=True, fastmath=True, error_model="numpy")
def _enclosed(points: Array, surface: Array, normals: Array, flux: Array, dim: int) -> Array:
    values = np.zeros(len(points))
    for i in range(len(points)):
        for k in range(len(surface)):
            x, y = surface[k, 0] - points[i, 0], surface[k, 1] - points[i, 1]
            z = surface[k, 2] - points[i, 2]
            facing = x * normals[k, 0] + y * normals[k, 1] + z * normals[k, 2]
            values[i] += facing * _radial(flux, dim, np.sqrt(x * x + y * y + z * z))
    return values
