"""Readings for a case's inclusions, by the full diffusion equation."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dotmpi.arrays import Array
from dotmpi.case.schema import Case
from dotmpi.errors import InputError
from dotmpi.formats.readings import write_readings
from dotmpi.forward.greens import HalfSpaceGreens
from dotmpi.forward.readings import gather_readings
from dotmpi.geometry.target import Target
from dotmpi.problem.assemble import Problem, load_problem
from dotmpi.problem.inclusions import read_inclusions
from dotmpi.runtime.job import Job


def simulate(job: Job, case: Case, path: Path | None) -> tuple[Array, Array]:
    def read() -> Problem:
        problem = load_problem(case, needs_data=False)
        read_inclusions(problem)
        if path and not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist")
        if path and case.data and path.resolve() == case.data.file.resolve():
            _refuse_to_overwrite_readings(case, path)
        return problem

    problem = job.read_input(read)
    inclusions = job.team.on_root(lambda: read_inclusions(problem))
    with job.stage("simulation"):
        if problem.is_half_space:
            reference, measured = _half_space_readings(job, problem, inclusions)
        else:
            from dotmpi.forward.perturbed import fem_readings

            reference, measured = fem_readings(job, problem, inclusions, True, "sources")

    keys, probe = problem.case.simulate, problem.probe
    phi = np.log(reference / measured)
    sigma = np.hypot(keys.noise, keys.relative_noise * phi)
    measured = measured * np.exp(-sigma * np.random.default_rng(keys.seed).normal(size=len(phi)))
    if problem.case.medium.reading == "flux":
        zeta = problem.medium.zeta[problem.optodes.materials[problem.optodes.pairs(probe)[:, 1]]]
        reference, measured = reference / zeta, measured / zeta
    if path:
        stated = sigma if keys.noise else None
        job.team.on_root(lambda: write_readings(path, probe, reference, measured, stated))
        job.say(f"wrote {path}")
    return reference, measured


def _refuse_to_overwrite_readings(case: Case, path: Path) -> None:
    try:
        load_problem(case, needs_data=True)
    except InputError:
        return  # it holds positions alone, and those are written back
    raise InputError(
        f"{path}: is the case's own data.file, and holds readings. Choose another name."
    )


def _half_space_readings(
    job: Job, problem: Problem, inclusions: list[Target]
) -> tuple[Array, Array]:
    greens, sources = HalfSpaceGreens(problem), problem.optodes.source_count
    records = job.share_out(
        "sources",
        problem.probe.bands * sources,
        lambda key: {"readings": greens.readings(*divmod(key, sources))},
    )
    reference = gather_readings(job, problem, sources, records, "readings")
    if not inclusions:
        return reference, reference

    from dotmpi.scattering.model import Model
    from dotmpi.scattering.scene import Scene

    background = problem.medium.mua[:, 0]
    targets = [replace(target, contrast=target.contrast - background) for target in inclusions]
    finer = 3 if problem.domain.dim == 2 else 1
    model = Model(problem, greens, problem.channel_index, reference, True, extra_rings=finer)
    return reference, reference * np.exp(-job.team.on_root(lambda: Scene(model, targets).phi))
