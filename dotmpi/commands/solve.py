"""The way through: case, Green's functions, tables, replicas, refinement, result."""

import platform
from dataclasses import replace
from pathlib import Path

import numpy as np

from dotmpi.case.load import case_text
from dotmpi.case.schema import Case
from dotmpi.fitting.limits import with_ranges
from dotmpi.inverse.chromophores import unmixing
from dotmpi.inverse.solution import invert, with_model_error
from dotmpi.output import findings
from dotmpi.output.arrays import fit_arrays, summed_sensitivity
from dotmpi.output.fields import result_fields
from dotmpi.output.folder import write_run
from dotmpi.output.result import Result
from dotmpi.problem.assemble import Problem, load_problem
from dotmpi.runtime.checkpoint import Checkpoint, fingerprint
from dotmpi.runtime.job import Job
from dotmpi.search.lattice import check_lattice_keys
from dotmpi.search.replica import with_cooling
from dotmpi.tables.build import obtain_tables, tables_identity

_LEAST_REPLICAS = 8


def solve(job: Job, case: Case, folder: Path, shared_tables: Path | None, report: bool) -> Result:
    team = job.team
    problem = job.read_input(lambda: ready_to_solve(load_problem(case, needs_data=True)))
    with job.working_in(folder):
        tables = obtain_tables(job, problem, folder, shared_tables)
        identity = team.on_root(lambda: _identity(problem))
        checkpoint = Checkpoint(folder, "search", identity)
        with job.saving_to(checkpoint):
            problem = _with_replicas(job, problem)
            solution = invert(job, problem, tables)
            job.stop_if_due()
        for warning in findings.warnings(problem, solution):
            job.warn(warning)

        arrays = fit_arrays(problem, tables, solution, summed_sensitivity(team, problem, tables))
        run = fingerprint(identity, problem.case.search.replicas)[:16]
        fields = result_fields(problem, solution) | {
            "warnings": job.warnings,
            "run": run,
            "ranks": team.size,
            "stages": dict(job.stages),
            "versions": team.on_root(_versions),
        }
        result = Result(fields, arrays | {"run": np.array(run)})
        with job.stage("report" if report else "result"):
            write_run(job, folder, result, case_text(problem.case), report)
        team.on_root(checkpoint.discard)
    job.say(f"wrote {folder / ('report.html' if report else 'result.json')}")
    return result


def ready_to_solve(problem: Problem) -> Problem:
    """Check the keys of the search, and fill in their defaults."""
    check_lattice_keys(problem.case)
    unmixing(problem)
    problem = with_model_error(replace(problem, case=with_ranges(problem)))
    return replace(problem, case=replace(problem.case, search=with_cooling(problem.case.search)))


def _identity(problem: Problem) -> str:
    case = problem.case
    keys = case.target, case.search, case.fit, case.medium.extinction, case.medium.wavelengths
    data = (
        problem.live,
        problem.phi,
        problem.sigma,
        problem.medium.labels,
        problem.probe.wavelengths,
    )
    return fingerprint(tables_identity(problem), *keys, *data)


def _with_replicas(job: Job, problem: Problem) -> Problem:
    """At least one a rank. A resumed job keeps the number that it began with."""
    search = problem.case.search
    wanted = search.replicas or max(_LEAST_REPLICAS, job.team.size)
    replicas = int(job.step("replicas", lambda: {"count": np.array(wanted)})["count"])
    return replace(problem, case=replace(problem.case, search=replace(search, replicas=replicas)))


def _versions() -> dict[str, str]:
    import h5py
    import mpi4py
    import numba

    libraries = {library.__name__: library.__version__ for library in (np, numba, h5py, mpi4py)}
    return {"python": platform.python_version(), **libraries}
