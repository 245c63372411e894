"""The whole inverse problem: search, refine, count, and put intervals on the answer."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dotmpi.arrays import Array
from dotmpi.fitting.limits import Limits, build_limits
from dotmpi.fitting.weights import Weights
from dotmpi.geometry.target import Target
from dotmpi.inverse import single
from dotmpi.inverse.chromophores import unmixing
from dotmpi.inverse.correction import correct
from dotmpi.inverse.evidence import appraise, price
from dotmpi.inverse.intervals import Estimate, estimate
from dotmpi.inverse.many import Census
from dotmpi.inverse.noise import Noise, assess_noise, stated_weights
from dotmpi.inverse.refine import Fitter
from dotmpi.problem.assemble import Problem
from dotmpi.runtime.job import Job
from dotmpi.scattering.model import Model
from dotmpi.scattering.scene import Scene
from dotmpi.search.anneal import Annealed, Annealer
from dotmpi.search.kernels import load_kernels, prepare_numba
from dotmpi.search.lattice import Lattice
from dotmpi.tables.sampling import TableFields
from dotmpi.tables.tables import Tables

_FINAL_TOLERANCE = 2e-3  # in chi squared
_MOST_REWEIGHTS = 6
_SYSTEMATIC_SHARE = 0.15


@dataclass(frozen=True)
class Solution:
    estimates: list[Estimate]  # in a stable order: by x, then y, then z
    worths: list[float]  # each target's, in chi squared
    fitted: Array  # phi of the targets alone
    drift: Array  # phi of the fitted offset and couplings
    residual: Array
    cost: float
    noise: Noise
    annealed: Annealed
    limits: Limits
    lattice: Lattice | None
    evidence: dict[str, Any]
    corrections: int
    model_error: float
    chromophores: list[str]


def invert(job: Job, problem: Problem, tables: Tables) -> Solution:
    case, phi = problem.case, problem.phi
    assert phi is not None
    fields = TableFields(tables, [optics.decay_length for optics in problem.medium.typical])
    channels, reference = tables.channels[problem.live], tables.reference[problem.live]
    model = Model(problem, fields, channels, reference, nonlinear=case.search.model == "full")
    limits = build_limits(problem, tables)
    lattice = Lattice.build(case, limits, problem.domain) if case.search.M else None
    annealer = Annealer(job, tables, model, limits, lattice)
    fitter, stated = Fitter(job, model, limits, phi), stated_weights(problem, channels)
    prepare_numba()
    job.compile_first(lambda: _exercise(model, limits))

    annealed, target, weights = single.find_one(annealer, fitter, stated)
    evidence: dict[str, Any] = {"price": price(limits, len(phi))}
    with job.stage("refinement"):
        if case.target.count == 1:
            targets = [single.refine_best(fitter, annealed, target, weights)]
        else:
            census = Census.empty(
                annealer, replace(fitter, model=replace(model, rough=True)), stated
            )
            census.run(case.target.count if isinstance(case.target.count, int) else None, target)
            targets, weights = census.scene.targets, census.weights()
            evidence |= {"next_target": census.next_worth, "rounds": census.rounds}
        targets, noise = _settle(fitter, "settle", targets, weights)
        gain = fitter.chi2(fitter.scene([]), noise.weights) - fitter.chi2(
            fitter.scene(targets), noise.weights
        )
        evidence["no_target"] = gain = _allowing_for_estimated_noise(gain, noise)
        if targets and gain < evidence["price"]:
            evidence["next_target"] = gain
            targets, noise = _settle(fitter, "none", [], noise.weights)
        corrections = 0
        if targets:
            fitter, targets, corrections = correct(fitter, targets, noise.weights, _FINAL_TOLERANCE)
        if corrections:
            targets, noise = _settle(fitter, "resettle", targets, noise.weights)

    targets = sorted((t.canonical() for t in targets), key=lambda t: tuple(t.centre.round(3)))
    scene = shown = fitter.scene(targets)
    # The paper's answer is the annealer's own, penalty and lattice included.
    as_annealed = (
        bool(targets) and not model.nonlinear and case.target.count == 1 and weights is stated
    )
    if as_annealed:
        shown = fitter.scene([target.canonical()])
    names, mixture = unmixing(problem)
    with job.stage("intervals"):
        model_error = _model_error(fitter, scene, noise)
        worths = [worth.chi2 for worth in appraise(fitter, scene, noise.weights)]
        estimates = (
            estimate(fitter, scene, noise, shown.targets, mixture, model_error) if targets else []
        )

    residual = phi - shown.phi
    drift = noise.weights.whitener().explained(residual)
    cost = np.sum(((residual - drift) / stated.sigma) ** 2 / noise.distrust) / 2
    if as_annealed:
        cost = annealed.replicas[annealed.best].cost
    return Solution(
        estimates, worths, shown.phi, drift, residual - drift, float(cost), noise, annealed, limits,
        lattice, evidence, corrections, model_error, names,
    )  # fmt: skip


def with_model_error(problem: Problem) -> Problem:
    """Unless it is stated: the relative error of phi that the default discretisation leaves."""
    case = problem.case
    if case.fit.model_error is not None:
        return problem
    error = 0.0005 if problem.is_plain_box and not problem.optodes.widths.any() else 0.005
    fit = replace(case.fit, model_error=0.02 if case.domain.order == 1 else error)
    return replace(problem, case=replace(case, fit=fit))


def _settle(
    fitter: Fitter, name: str, targets: list[Target], weights: Weights
) -> tuple[list[Target], Noise]:
    """Fit and judge the noise in turn, until the weights stand still."""
    problem, parameters = fitter.model.problem, len(targets) * fitter.limits.parameters
    for number in range(_MOST_REWEIGHTS):
        noise = assess_noise(problem, weights, fitter.scene(targets).phi, parameters)
        if number and np.allclose(noise.weights.sigma, weights.sigma, rtol=0.1):
            break
        weights = noise.weights
        targets = fitter.fit(f"{name}-{number}", targets, weights, _FINAL_TOLERANCE * len(targets))
    return targets, noise


def _allowing_for_estimated_noise(gain: float, noise: Noise) -> float:
    """The likelihood ratio when the noise is judged afresh without the targets."""
    if np.isinf(noise.freedom) or noise.misfits:
        return gain
    return float(noise.freedom * np.log1p(max(gain, 0) / noise.freedom))


def _model_error(fitter: Fitter, scene: Scene, noise: Noise) -> float:
    """The stated model error, or what the residual or the Rytov approximation shows if larger."""
    size = np.linalg.norm(scene.phi) + 1e-300
    error = fitter.model.problem.case.fit.model_error or 0.0
    if not fitter.model.nonlinear and scene.targets:
        full = Scene(replace(fitter.model, nonlinear=True), scene.targets)
        error = max(error, float(np.linalg.norm(full.phi - scene.phi) / size))
    # A residual that grows with phi may be noise, which averages out, or may be model error.
    return max(error, _SYSTEMATIC_SHARE * noise.proportional)


def _exercise(model: Model, limits: Limits) -> None:
    """Call every kernel that this case needs, on the least work that does so."""
    size = np.full(limits.shape.sizes, limits.size[0])
    speck = Target(
        limits.shape,
        limits.centre.mean(axis=0),
        size,
        np.zeros(limits.shape.angles),
        0 * limits.background,
    )
    Scene(replace(model, nonlinear=True), [speck])
    load_kernels(model.problem.case.search.moves == "classic")
