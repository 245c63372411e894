"""Finding one target: anneal, then refine from the replicas' distinct answers."""

import numpy as np

from dotmpi.fitting.weights import Weights
from dotmpi.geometry.target import Target, pack, unpack
from dotmpi.inverse.noise import assess_noise, first_noise
from dotmpi.inverse.refine import Fitter
from dotmpi.runtime.checkpoint import Record
from dotmpi.search.anneal import Annealed, Annealer

_MOST_STARTS = 4
_REWEIGHTED_SEARCHES = 3
_ROUGH_TOLERANCE = 0.3  # in chi squared


def find_one(
    annealer: Annealer, fitter: Fitter, stated: Weights
) -> tuple[Annealed, Target, Weights]:
    """The replicas, the target to go on with, and the weights that it was found with."""
    problem, shape = fitter.model.problem, fitter.limits.shape
    # Drifts and wild channels are judged against the noise, which shows only once a target fits.
    reweighted = stated.has_drifts or problem.case.fit.loss == "robust"
    weights = first_noise(problem, stated).weights if reweighted else stated
    for stage in range(_REWEIGHTED_SEARCHES if reweighted else 1):
        with fitter.job.stage("annealing" + (f" {stage + 1}" if stage else "")):
            annealed = annealer.one_target(stage, fitter.phi, weights)
        target = Target.from_values(shape, annealed.replicas[annealed.best].state)
        for again in range(3 if reweighted else 0):
            fitted = fitter.scene([target]).phi
            weights = assess_noise(problem, weights, fitted, len(target.values())).weights
            target = fitter.fit(f"reweight-{stage}-{again}", [target], weights, _ROUGH_TOLERANCE)[0]
    return annealed, target, weights


def refine_best(fitter: Fitter, annealed: Annealed, target: Target, weights: Weights) -> Target:
    """Rytov's best basin need not be the full model's, so a few starts compete."""
    limits, problem = fitter.limits, fitter.model.problem
    starts = [target]
    if not 0.5 < np.exp(np.log(target.size).mean()) / limits.length < 2:
        starts.append(limits.clipped(target.resized(limits.length / target.size.max())))
    best, null = float(annealed.replicas[annealed.best].cost), annealed.null_cost
    for replica in sorted(annealed.replicas, key=lambda replica: float(replica.cost)):
        other = Target.from_values(limits.shape, replica.state)
        close = replica.cost < max(2 * best, best + 0.02 * (null - best))
        if close and len(starts) < _MOST_STARTS and all(_differ(other, start) for start in starts):
            starts.append(other)
    if len(starts) == 1:
        return target
    if problem.sigma is None:
        weights = assess_noise(problem, weights, fitter.scene([target]).phi, 0).weights

    def refine(number: int) -> Record:
        alone = fitter.on_one_rank()
        fitted = alone.fit("", [starts[number]], weights, 0.01 * _ROUGH_TOLERANCE, steps=2)
        return {"targets": pack(fitted), "chi2": np.array(alone.chi2(alone.scene(fitted), weights))}

    records = fitter.job.spread("starts", len(starts), refine)
    return unpack(limits.shape, min(records, key=lambda record: float(record["chi2"]))["targets"])[
        0
    ]


def _differ(a: Target, b: Target) -> bool:
    """Whether two answers are different bodies, not the same one at another size."""
    if np.linalg.norm(a.centre - b.centre) > 0.5 * max(a.radius, b.radius, 2.0):
        return True
    forms = [target.frame @ target.frame.T / target.radius**2 for target in (a, b)]
    return bool(np.abs(forms[0] - forms[1]).max() > 0.15)
