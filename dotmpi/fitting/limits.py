"""What a target may be: the search ranges, the tissue, and the allowed regions."""

from dataclasses import dataclass, replace

import numpy as np

from dotmpi.arrays import Array
from dotmpi.case.schema import Case
from dotmpi.geometry.grid import Grid
from dotmpi.geometry.shapes import SHAPES, Shape
from dotmpi.geometry.target import Target
from dotmpi.problem.assemble import Problem
from dotmpi.problem.layout import channel_boxes
from dotmpi.problem.medium import region_label
from dotmpi.tables.tables import Tables

AXES = ("x", "y", "z")
_CENTRE_DETOUR = 0.6  # of the tables' detour: by default a centre lies where some channel sees well
_SMALLEST_SIZE = 0.01  # mm, for a range that starts at 0


@dataclass(frozen=True)
class Limits:
    shape: Shape
    centre: Array  # (2, dim): low and high
    size: tuple[float, float]
    mua: tuple[float, float]
    background: Array  # the mua that the range of mua is counted from, by band
    length: float  # the scale on which a move changes the data
    grid: Grid
    allowed: Array  # voxels that may hold a centre; in the plane, for a prism

    @property
    def parameters(self) -> int:
        """Of one target."""
        return self.shape.geometry_parameters + len(self.background)

    @property
    def contrast(self) -> Array:
        """(2, bands): low and high."""
        return np.array(self.mua)[:, None] - self.background

    def allows(self, centre: Array) -> bool:
        dim = len(centre)
        place = (centre - self.grid.corner[:dim]) / self.grid.spacing[:dim]
        # A centre on the face between two voxels belongs to either.
        sides = (
            np.clip(place + side, 0, np.array(self.allowed.shape) - 1) for side in (-1e-6, 1e-6)
        )
        low, high = (side.astype(int) for side in sides)
        return bool(self.allowed[tuple(map(slice, low, high + 1))].any())

    def clipped(self, target: Target) -> Target:
        return replace(
            target,
            centre=target.centre.clip(*self.centre),
            size=target.size.clip(*self.size),
            contrast=target.contrast.clip(*self.contrast),
        )


def with_ranges(problem: Problem) -> Case:
    """The case with every search range filled in, and checked against the domain."""
    case, domain = problem.case, problem.domain
    keys = case.target
    if keys.shape is None:
        raise case.error("target.shape", f"is missing: choose from {', '.join(SHAPES)}")
    shape = SHAPES[keys.shape]
    if shape.dim > domain.dim:
        plane = ", ".join(name for name, known in SHAPES.items() if known.dim == 2)
        raise case.error(
            "target.shape", f"a {shape.name} needs a 3D domain; in 2D choose from {plane}"
        )
    if shape.dim == 2 and keys.z is not None:
        raise case.error("target.z", f"a {shape.name} has no z: its centre is (x, y)")

    covered = problem.layout.grid.covered
    positions, pairs = problem.optodes.positions[0], problem.optodes.pairs(problem.probe)
    lows, highs = channel_boxes(positions, pairs, _CENTRE_DETOUR * problem.layout.detour)
    seen = np.array([lows.min(axis=0), highs.max(axis=0)]).clip(*covered)
    ranges = {}
    for axis, name in enumerate(AXES[: shape.dim]):
        low, high = getattr(keys, name) or seen[:, axis].round(3)
        if high < covered[0, axis] or low > covered[1, axis]:
            raise case.error(
                f"target.{name}",
                f"lies outside the tissue that the probe sees, which spans "
                f"[{covered[0, axis]:g}, {covered[1, axis]:g}]",
            )
        ranges[name] = float(low), float(high)

    extents = np.ptp(covered, axis=0)[: shape.dim]
    widest = 0.75 * extents.min() if shape.sizes == 1 else extents.max()
    widest = min(widest, max(problem.probe.separations().max(), 10))
    narrowest = min(problem.medium.decay_lengths[0] / 8, widest / 20)
    size = keys.size or (float(f"{narrowest:.2g}"), float(f"{widest:.3g}"))
    if size[1] < _SMALLEST_SIZE:
        raise case.error("target.size", "must reach above 0")
    mua = keys.mua or (
        0.0,
        float(f"{max(1.0, 20 * max(o.mua for o in problem.medium.typical)):.3g}"),
    )
    for name in keys.regions or ():
        region_label(case, "target.regions", name, problem.medium.labels, problem.region_names)
    return replace(case, target=replace(keys, size=size, mua=mua, **ranges))  # type: ignore[arg-type]


def build_limits(problem: Problem, tables: Tables) -> Limits:
    case, medium = problem.case, problem.medium
    keys = case.target
    assert keys.shape and keys.size and keys.mua, "with_ranges comes first"
    shape, grid = SHAPES[keys.shape], tables.grid
    centre = np.array([getattr(keys, name) for name in AXES[: shape.dim]]).T
    allowed = tables.depth >= 0
    if keys.regions:
        names = problem.region_names
        labels = [
            region_label(case, "target.regions", n, medium.labels, names) for n in keys.regions
        ]
        allowed &= np.isin(medium.labels, labels)[tables.material]
    background = np.array([optics.mua for optics in medium.typical])
    if allowed.any() and not medium.is_homogeneous:
        background = np.median(medium.mua[:, tables.material[allowed]], axis=1)
    if shape.dim < grid.dim:
        allowed = allowed.any(axis=2)
    centre = centre.clip(*grid.covered[:, : shape.dim])
    near = [
        (axis + step / 2 >= low) & (axis - step / 2 <= high)
        for axis, step, low, high in zip(grid.axes(), grid.spacing, *centre)
    ]
    if not allowed[np.ix_(*near)].any():
        key = "target.regions" if keys.regions else "target"
        raise case.error(key, "the search ranges hold no such tissue within reach of the probe")
    size = max(keys.size[0], _SMALLEST_SIZE), keys.size[1]
    length = min(medium.decay_lengths[0], 4 * problem.layout.voxel * (4 - grid.dim))
    return Limits(shape, centre, size, keys.mua, background, length, grid, allowed)
