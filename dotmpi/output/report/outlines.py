"""Plane geometry for the slices. Segments are (count, 2 ends, coordinates) arrays."""

import numpy as np

from dotmpi.arrays import Array

_TURNS = np.radians(np.arange(0.25, 360, 1.0))  # off the axes, where flat sides would tie
_DIRECTIONS = np.array([np.cos(_TURNS), np.sin(_TURNS)])


def level_segments(corners: Array, heights: Array) -> Array:
    """Where `heights`, given at the corners of triangles, passes through zero."""
    above = heights > 0
    triangle, first = np.nonzero(above != np.roll(above, -1, axis=1))
    second = (first + 1) % 3
    a, b = heights[triangle, first, None], heights[triangle, second, None]
    # Symmetric in the two ends, so that neighbouring triangles agree to the last bit.
    points = (corners[triangle, first] * b - corners[triangle, second] * a) / (b - a)
    return points.reshape(-1, 2, corners.shape[-1])


def cut(nodes: Array, triangles: Array, axis: int, level: float) -> Array:
    """The segments in which a plane across `axis` meets a surface."""
    return level_segments(nodes[triangles], nodes[triangles, axis] - level)


def contour(x: Array, y: Array, heights: Array) -> Array:
    """The segments along which heights[i, j], given at (x[i], y[j]), is zero."""
    index = np.arange(heights.size).reshape(heights.shape)
    a, b, c, d = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
    triangles = np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)
    triangles = triangles[(heights.ravel() > 0)[triangles].sum(axis=1) % 3 > 0]
    corners = np.stack([x[triangles // len(y)], y[triangles % len(y)]], axis=-1)
    return level_segments(corners, heights.ravel()[triangles])


def convex_outline(points: Array) -> Array:
    """The points that reach furthest in some direction, anticlockwise."""
    furthest = (_DIRECTIONS.T @ points.T).argmax(axis=1)
    turns = furthest != np.roll(furthest, 1)
    return points[furthest[turns] if turns.any() else furthest[:1]]


def enclosed(segments: Array, columns: int, rows: int) -> Array:
    """(rows, columns): which pixels lie inside closed outlines that are given in pixels."""
    (x0, y0), (x1, y1) = segments.transpose(1, 2, 0)
    middles = np.arange(rows)[:, None] + 0.5
    row, k = np.nonzero((y0 > middles) != (y1 > middles))
    crossing = x0[k] + (row + 0.5 - y0[k]) * (x1 - x0)[k] / (y1 - y0)[k]
    flips = np.zeros((rows, columns + 1), np.uint8)
    np.add.at(flips, (row, np.ceil(crossing - 0.5).clip(0, columns).astype(int)), 1)
    return flips.cumsum(axis=1, dtype=np.uint8)[:, :-1] % 2 == 1
