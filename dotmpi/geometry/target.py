"""A shape with a place, a size, a rotation and a contrast."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import cos, sin

import numpy as np

from dotmpi.arrays import Array
from dotmpi.geometry import solids
from dotmpi.geometry.shapes import Shape


@dataclass(frozen=True, eq=False)
class Target:
    shape: Shape
    centre: Array
    size: Array  # diameters or sides, mm
    angles: Array  # radians
    contrast: Array  # mua above the background, by band

    @classmethod
    def from_values(cls, shape: Shape, values: Array) -> "Target":
        sized, turned = shape.dim + shape.sizes, shape.geometry_parameters
        return cls(
            shape, values[: shape.dim], values[shape.dim : sized], values[sized:turned],
            values[turned:],
        )  # fmt: skip

    def values(self) -> Array:
        return np.concatenate([self.centre, self.size, self.angles, self.contrast])

    @cached_property
    def half_axes(self) -> Array:
        return self.size[list(self.shape.size_of_axis)] / 2

    @cached_property
    def frame(self) -> Array:
        """The matrix that takes the reference solid to this target, about its centre."""
        return rotation(self.shape.dim, self.angles) * self.half_axes

    @cached_property
    def scale(self) -> float:
        """The target's area or volume over the reference solid's."""
        return float(self.half_axes.prod())

    @property
    def volume(self) -> float:
        return self.scale * solids.volume(self.shape.solid)

    @property
    def strength(self) -> Array:
        return self.contrast * self.volume

    @cached_property
    def radius(self) -> float:
        """The radius of a ball about the centre that holds the target."""
        return float(np.sqrt((self.half_axes**2).sum()))

    def gauge(self, points: Array) -> Array:
        """Under 1 inside, 1 on the surface. A prism ignores z."""
        offsets = points[..., : self.shape.dim] - self.centre
        return self.shape.solid.gauge(offsets @ np.linalg.inv(self.frame).T)

    def interior(self, rings: int) -> tuple[Array, Array]:
        points, weights = solids.volume_rule(self.shape.solid, rings)
        return self.centre + points @ self.frame.T, weights * self.scale

    def surface(self, rings: int) -> tuple[Array, Array]:
        points, normals = solids.surface_rule(self.shape.solid, rings)
        cofactor = self.frame * (self.scale / self.half_axes**2)
        return self.centre + points @ self.frame.T, normals @ cofactor.T

    def resized(self, factor: float | Array) -> "Target":
        """The same strength in a shape `factor` times as large."""
        grown = replace(self, size=self.size * factor)
        return replace(grown, contrast=self.strength / grown.volume)

    def canonical(self) -> "Target":
        """The same body with its longest free axis first, turned as little as possible."""
        shape = self.shape
        if not shape.angles:
            return self
        turn = rotation(shape.dim, self.angles)
        if shape.sizes < shape.dim:
            x, y, z = turn[:, 2] * (1 if turn[2, 2] >= 0 else -1)
            return replace(
                self, angles=np.array([np.arctan2(-y, np.hypot(x, z)), np.arctan2(x, z)])
            )
        order = np.argsort(-self.size, kind="stable")
        flips = [turn[:, order] * signs for signs in product((1, -1), repeat=shape.dim)]
        best = max((flip for flip in flips if np.linalg.det(flip) > 0), key=np.trace)
        angles = [np.arctan2(best[1, 0], best[0, 0])]
        if shape.dim == 3:
            tilt = np.arctan2(-best[2, 0], np.hypot(best[0, 0], best[1, 0]))
            angles = [np.arctan2(best[2, 1], best[2, 2]), tilt, *angles]
        return replace(self, size=self.size[order], angles=np.array(angles))


def rotation(dim: int, angles: Array) -> Array:
    turn = np.eye(dim)
    for (a, b), angle in zip([(0, 1)] if dim == 2 else [(1, 2), (2, 0), (0, 1)], angles):
        step = np.eye(dim)
        step[a, a] = step[b, b] = cos(angle)
        step[b, a], step[a, b] = sin(angle), -sin(angle)
        turn = step @ turn
    return turn


def clearance(a: Target, b: Target) -> float:
    """Positive when two targets are apart, negative when they overlap; relative to their sizes."""
    if a.gauge(b.centre) < 1 or b.gauge(a.centre) < 1:
        return -1.0
    return float(min(a.gauge(b.surface(5)[0]).min(), b.gauge(a.surface(5)[0]).min())) - 1


def close_pairs(targets: Sequence[Target], within: float = 1.0) -> list[tuple[int, int]]:
    """Pairs whose centres are nearer than `within` times the sum of their radii."""
    if len(targets) < 2:
        return []
    centres = np.array([target.centre for target in targets])
    radii = np.array([target.radius for target in targets])
    distances = np.linalg.norm(centres[:, None] - centres, axis=2)
    first, second = np.nonzero(np.triu(distances < within * (radii[:, None] + radii), 1))
    return list(zip(first.tolist(), second.tolist()))


def pack(targets: Sequence[Target]) -> Array:
    return np.array([target.values() for target in targets])


def unpack(shape: Shape, rows: Array) -> list[Target]:
    return [Target.from_values(shape, row) for row in rows]
