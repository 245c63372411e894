"""Readings with targets in place, by finite elements. Targets need not conform to the mesh."""

from collections.abc import Sequence

import numpy as np

from dotmpi.arrays import Array
from dotmpi.forward.fem import Discretisation, FemGreens, solver_groups
from dotmpi.forward.plan import build_space
from dotmpi.forward.readings import gather_readings
from dotmpi.forward.space import Functional, Space
from dotmpi.geometry.domains import Location
from dotmpi.geometry.grid import tensor_points
from dotmpi.geometry.target import Target
from dotmpi.problem.assemble import Problem
from dotmpi.runtime.checkpoint import Record
from dotmpi.runtime.job import Job

_POINTS_AN_EDGE = 4  # of the quadrature through a target, for each edge of the mesh


def fem_readings(
    job: Job, problem: Problem, targets: Sequence[Target], absolute: bool, name: str
) -> tuple[Array, Array]:
    """Every channel's fluence without and with the targets.

    With `absolute`, a target's contrast is its whole mua, in place of the background's.
    """
    team, sources = job.team, problem.optodes.source_count

    def prepare() -> tuple[Discretisation, Array, Functional, Array]:
        space = build_space(problem, targets)
        return Discretisation.build(problem, space), *_absorption(problem, space, targets, absolute)

    mark = team.mark()
    parts, points, at_points, amounts = team.publish(prepare)
    count = problem.probe.bands * sources
    with solver_groups(job, problem, parts.space.size, count) as (plan, group):
        greens = FemGreens(problem, parts, plan, group[0])

        def solve(key: int) -> Record:
            band, source = divmod(key, sources)
            pair = greens.perturbed_readings(band, source, points, at_points, amounts[band])
            return dict(zip(("reference", "measured"), pair))

        records = job.share_out(name, count, solve, group)
        greens.close()
    team.release(mark)
    return (
        gather_readings(job, problem, sources, records, "reference"),
        gather_readings(job, problem, sources, records, "measured"),
    )


def _absorption(
    problem: Problem, space: Space, targets: Sequence[Target], absolute: bool
) -> tuple[Array, Functional, Array]:
    """Quadrature points through the targets, and the extra absorption at each, by band."""
    mesh, medium = space.meshed.mesh, problem.medium
    clouds = [_cloud(problem, target, _edge_near(space, target)) for target in targets]
    points = np.concatenate([np.empty((0, space.dim)), *(cloud[0] for cloud in clouds)])
    weights = np.concatenate([np.empty(0), *(cloud[1] for cloud in clouds)])
    owner = np.repeat(np.arange(len(targets)), [len(cloud[1]) for cloud in clouds])
    if not len(points):
        nowhere = Functional(space.cell_unknowns[:0], np.empty((0, 0)))
        return points, nowhere, np.empty((problem.probe.bands, 0))
    location = space.meshed.locate(points, 0.01)
    inside = location.depth >= 0
    for number, target in enumerate(targets):
        inside &= (owner >= number) | (target.gauge(points) >= 1)  # the later of two covers
    location = Location(*(part[inside] for part in location))
    contrast = np.array([target.contrast for target in targets]).T[:, owner[inside]]
    if absolute:
        contrast = contrast - medium.mua[:, medium.materials(mesh)[location.cells]]
    return points[inside], space.at(location), contrast * weights[inside]


def _edge_near(space: Space, target: Target) -> float:
    mesh, dim = space.meshed.mesh, target.shape.dim
    centre = np.append(target.centre, (mesh.nodes.min(axis=0) + mesh.nodes.max(axis=0))[dim:] / 2)
    corners = mesh.nodes[mesh.cells[space.meshed.locate(centre[None], target.radius).cells[0]]]
    return float(np.linalg.norm(corners[1:] - corners[:-1], axis=1).min())


def _cloud(problem: Problem, target: Target, edge: float) -> tuple[Array, Array]:
    step = edge / _POINTS_AN_EDGE
    most = 14 if problem.domain.dim == 3 else 60
    points, weights = target.interior(int(np.clip(target.half_axes.max() / step, 7, most)))
    if target.shape.dim == problem.domain.dim:
        return points, weights
    low, high = problem.domain.low[2], problem.domain.high[2]
    count = int(np.ceil((high - low) / step))
    heights = low + (np.arange(count) + 0.5) * (high - low) / count
    rows, z = tensor_points([np.arange(len(points)), heights]).T
    rows = rows.astype(int)
    return np.column_stack([points[rows], z]), weights[rows] * (high - low) / count
