"""Building the cost of one target over a window of the tables."""

from collections.abc import Sequence

import numpy as np

from dotmpi.arrays import Array
from dotmpi.fitting.limits import Limits
from dotmpi.fitting.weights import Weights, Whitener
from dotmpi.geometry import solids
from dotmpi.geometry.grid import slices, tensor_points
from dotmpi.geometry.shapes import SQUARE, Shape
from dotmpi.geometry.target import Target
from dotmpi.search.kernels import LANES, Landscape, padded_zeros
from dotmpi.search.lattice import Lattice, bounds_table
from dotmpi.tables.tables import Tables

_BLOCK_BYTES = 4e6


def weighted_sensitivities(
    tables: Tables, channels: Array, whiten: Whitener, window: Array, dim: int, stride: int = 1
) -> Array:
    """(channels, *voxels) for a unit of area or volume. A prism's are summed along z."""
    values = tables.sensitivities(channels, window, stride)
    if dim < tables.grid.dim:
        values = values.sum(axis=3) * tables.grid.spacing[2] * stride
    return whiten(values.reshape(len(channels), -1)).reshape(values.shape)


def build_landscape(
    tables: Tables,
    live: Array,
    rows: Array,
    residual: Array,
    weights: Weights,
    limits: Limits,
    window: Array,
    lattice: Lattice | None = None,
    obstacles: Sequence[Target] = (),
) -> Landscape:
    """The cost of explaining `residual` on the channels `live[rows]`; the others add a constant."""
    shape, grid = limits.shape, tables.grid
    dim, whiten = shape.dim, weights.whitener(rows)
    voxels = (window[1] - window[0])[:dim]
    # An upright square is the four corners of a sum along both axes; the rest need only the last.
    summed = np.arange(dim) >= (0 if _is_upright_square(shape) else dim - 1)
    # Sums start from a zero; the other axes have a zero at each end, to fade out over.
    nodes = voxels + np.where(summed, 1, 2)
    flat = padded_zeros(int(nodes.prod()) * len(rows))
    sums = flat[:-LANES].reshape(*nodes, len(rows))
    inner = sums[tuple(slice(1, count + 1) for count in voxels)]
    thick = max(1, int(_BLOCK_BYTES / 8 / len(rows) / np.prod((window[1] - window[0])[1:])))
    for start in range(0, voxels[0], thick):
        slab = window.copy()
        slab[:, 0] = window[0, 0] + start, min(window[0, 0] + start + thick, window[1, 0])
        block = weighted_sensitivities(tables, live[rows], whiten, slab, dim)
        inner[start : start + thick] = np.moveaxis(block, 0, -1) * grid.spacing[:dim][summed].prod()
    for axis in np.flatnonzero(summed):
        layers = np.moveaxis(sums, axis, 0)
        for layer in range(1, len(layers)):
            layers[layer] += layers[layer - 1]

    corner = (grid.corner + window[0] * grid.spacing)[:dim]
    axes = [
        corner,
        1 / grid.spacing[:dim],
        np.where(summed, 0, -0.5),
        nodes,
        voxels,
        shape.size_of_axis,
    ]
    allowed = limits.allowed[slices(window[:, :dim])].ravel().copy()
    if obstacles:
        centres = tensor_points(grid.axes(window)[:dim])
        for obstacle in obstacles:
            allowed &= obstacle.gauge(centres) > 1.2
    data = whiten(residual[rows])
    whole = data if len(rows) == len(residual) else weights.whitener()(residual)
    bands = np.arange(len(limits.background) + 1)
    return Landscape(
        flat, np.column_stack(axes), surface_rule(shape), data,
        np.searchsorted(tables.channels[live[rows], 2], bands), bounds_table(limits, lattice),
        allowed, shape.sizes, shape.angles, float(whole @ whole / 2),
        lattice.epsilon if lattice else 0.0,
    )  # fmt: skip


def surface_rule(shape: Shape) -> Array:
    if _is_upright_square(shape):
        corners = tensor_points([np.array([-1.0, 1.0])] * 2)
        return np.column_stack([corners, np.zeros((4, 4)), corners.prod(axis=1)])
    points, normals = solids.surface_rule(shape.solid, 2)
    if not shape.angles:
        facing = np.abs(normals[:, -1]) > 1e-12
        points, normals = points[facing], normals[facing]
    rule = np.zeros((len(points), 7))
    rule[:, : shape.dim], rule[:, 3 : 3 + shape.dim] = points, normals
    return rule


def _is_upright_square(shape: Shape) -> bool:
    return shape.solid == SQUARE and not shape.angles
