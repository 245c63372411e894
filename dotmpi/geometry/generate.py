"""Meshes made without a file: graded boxes and cylinders, and uniform refinement."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from dotmpi.arrays import Array
from dotmpi.geometry.grid import tensor_points
from dotmpi.geometry.mesh import Mesh, corner_pairs, number_edges

_GROWTH = 0.35  # how fast the spacing grows with distance from a focus


@dataclass(frozen=True)
class Focus:
    """A box in which a generated mesh should have the given spacing."""

    low: Array
    high: Array
    spacing: float


def graded_axis(breaks: Sequence[float], spacing: float, foci: Sequence[Focus], axis: int) -> Array:
    """Nodes that include `breaks`, at most `spacing` apart and closer near the foci."""
    pieces = [np.array(breaks[:1], float)]
    for start, end in zip(breaks, breaks[1:]):
        samples = np.linspace(start, end, 2001)
        middles = (samples[1:] + samples[:-1]) / 2
        local = np.full(len(middles), spacing)
        for focus in foci:
            away = np.maximum(np.maximum(focus.low[axis] - middles, middles - focus.high[axis]), 0)
            local = np.minimum(local, focus.spacing + _GROWTH * away)
        cells = np.concatenate([[0], np.cumsum(np.diff(samples) / local)])
        count = int(np.ceil(cells[-1] - 1e-6))
        pieces.append(np.interp(np.linspace(0, cells[-1], count + 1)[1:], cells, samples))
    return np.concatenate(pieces)


def tensor_mesh(axes: list[Array]) -> Mesh:
    """Each brick of a tensor grid, cut into one simplex for each order of the axes."""
    counts = [len(axis) for axis in axes]
    strides = np.cumprod([1, *counts[:0:-1]])[::-1]
    bricks = tensor_points([np.arange(count - 1) for count in counts]) @ strides
    walks = [np.cumsum([0, *strides[list(order)]]) for order in permutations(range(len(axes)))]
    cells = bricks.astype(np.int32)[:, None, None] + np.array(walks, np.int32)
    cells = cells.reshape(-1, len(axes) + 1)
    return Mesh(tensor_points(axes), cells, np.zeros(len(cells), np.int32))


def number_tensor_edges(mesh: Mesh) -> tuple[Array, Array]:
    """`number_edges` for a tensor mesh, without sorting: an edge is a node and a direction."""
    first, second = np.array(corner_pairs(mesh.dim + 1)).T
    brick = mesh.cells[: 2 if mesh.dim == 2 else 6]
    steps, directions = np.unique((brick[:, second] - brick[:, first]).ravel(), return_inverse=True)
    slots = mesh.cells[:, first].reshape(-1, len(directions)) * np.int32(len(steps))
    slots += directions.astype(np.int32)
    used = np.zeros(len(mesh.nodes) * len(steps), bool)
    used[slots] = True
    low, direction = np.divmod(np.flatnonzero(used), len(steps))
    numbers = np.cumsum(used, dtype=np.int32) - 1
    return np.column_stack([low, low + steps[direction]]), numbers[slots].reshape(-1, len(first))


def locate_in_tensor_mesh(axes: list[Array], points: Array) -> tuple[Array, Array]:
    """The cell of `tensor_mesh(axes)` nearest each point, and barycentric coordinates in it."""
    dim = len(axes)
    brick = np.zeros(len(points), np.int64)
    local = np.empty_like(points)
    for k, axis in enumerate(axes):
        index = np.clip(np.searchsorted(axis, points[:, k]) - 1, 0, len(axis) - 2)
        local[:, k] = np.clip((points[:, k] - axis[index]) / np.diff(axis)[index], 0, 1)
        brick = brick * (len(axis) - 1) + index
    order = np.argsort(-local, axis=1, kind="stable")
    walk = order[:, 0] if dim == 2 else 2 * order[:, 0] + (order[:, 1] > order[:, 2])
    steps = -np.diff(np.take_along_axis(local, order, axis=1), prepend=1, append=0)
    return brick * (2 if dim == 2 else 6) + walk, steps


def disk_mesh(radii: Array, spacing: float) -> Mesh:
    """Rings of nodes at `radii` (the first is 0), closer along the rim than `spacing`."""
    from scipy.spatial import Delaunay

    rings = [np.zeros((1, 2))]
    for number, (radius, gap) in enumerate(zip(radii[1:], np.diff(radii))):
        count = max(6, int(np.ceil(2 * np.pi * radius / min(spacing, 1.15 * gap))))
        angles = 2 * np.pi * (np.arange(count) + (len(radii) - number) % 2 / 2) / count
        rings.append(radius * np.column_stack([np.cos(angles), np.sin(angles)]))
    # The rim's polygon gets the circle's area, which halves the error of straight sides.
    wedge = 2 * np.pi / len(rings[-1])
    rings[-1] *= np.sqrt(wedge / np.sin(wedge))
    nodes = np.concatenate(rings)
    cells = Delaunay(nodes).simplices.astype(np.int32)
    return Mesh(nodes, cells, np.zeros(len(cells), np.int32))


def extrude(section: Mesh, heights: Array) -> Mesh:
    """Prisms over a triangle mesh, each cut into three tetrahedra that match their neighbours."""
    count = len(section.nodes)
    a, b, c = np.sort(section.cells, axis=1).T
    layer = np.concatenate(
        [
            np.column_stack(corners)
            for corners in (
                (a, b, c, c + count),
                (a, b, b + count, c + count),
                (a, a + count, b + count, c + count),
            )
        ]
    )
    cells = (layer + count * np.arange(len(heights) - 1)[:, None, None]).reshape(-1, 4)
    nodes = np.column_stack([np.tile(section.nodes, (len(heights), 1)), np.repeat(heights, count)])
    return Mesh(nodes, cells.astype(np.int32), np.zeros(len(cells), np.int32))


# Children by local node: the corners first, then the edges' midpoints in corner_pairs order.
_TRIANGLE_CHILDREN = [(0, 3, 4), (1, 3, 5), (2, 4, 5), (3, 4, 5)]
_TETRAHEDRON_TIPS = [(0, 4, 5, 6), (1, 4, 7, 8), (2, 5, 7, 9), (3, 6, 8, 9)]
_OCTAHEDRON_CUTS = [((4, 9), (5, 6, 8, 7)), ((5, 8), (4, 6, 9, 7)), ((6, 7), (4, 5, 9, 8))]


def refine(mesh: Mesh) -> Mesh:
    """Halve every edge. The children of a cell follow one another, in their parents' order."""
    edges, cell_edges = number_edges(mesh.cells, len(mesh.nodes))
    nodes = np.concatenate([mesh.nodes, mesh.nodes[edges].mean(axis=1)])
    local = np.hstack([mesh.cells, cell_edges + len(mesh.nodes)])
    if mesh.dim == 2:
        children = local[:, _TRIANGLE_CHILDREN]
    else:
        patterns = np.array(
            [
                _TETRAHEDRON_TIPS + [(*cut, ring[k - 1], ring[k]) for k in range(4)]
                for cut, ring in _OCTAHEDRON_CUTS
            ]
        )
        # Cutting the inner octahedron along its shortest diagonal keeps the cells well shaped.
        lengths = [
            np.linalg.norm(nodes[local[:, a]] - nodes[local[:, b]], axis=1)
            for (a, b), _ in _OCTAHEDRON_CUTS
        ]
        chosen = patterns.reshape(3, -1)[np.argmin(lengths, axis=0)]
        children = np.take_along_axis(local, chosen, axis=1)
    cells = children.reshape(-1, mesh.dim + 1).astype(np.int32)
    return Mesh(nodes, cells, np.repeat(mesh.regions, 2**mesh.dim))
