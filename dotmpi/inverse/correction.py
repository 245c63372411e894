"""Making the full model exact where flat mirrors are not: curved, cornered or mixed tissue.

The finite elements solve the diffusion equation with the fitted targets in place. Their difference
from the fast model becomes a constant term of it, and the fit is repeated until it stands still.
"""

from dataclasses import replace

import numpy as np

from dotmpi.fitting.weights import Weights
from dotmpi.geometry.target import Target
from dotmpi.inverse.refine import Fitter
from dotmpi.runtime.checkpoint import Record
from dotmpi.scattering.scene import Scene

_MOST_CORRECTIONS = 3
_CORNER_GAP = 0.5  # decay lengths: nearer than this to two faces, light reflects twice
_THIN_BOX = 2.0  # decay lengths
_KERNEL_DOUBT = 0.3  # the share of the nonlinear term that flat mirrors may get wrong
_STILL_CHI2 = 1.0


def correct(
    fitter: Fitter, targets: list[Target], weights: Weights, tolerance: float
) -> tuple[Fitter, list[Target], int]:
    """The corrected fitter, the refitted targets, and how many corrections that took."""
    problem, job = fitter.model.problem, fitter.job
    scene, whiten = fitter.scene(targets), weights.whitener()
    if not fitter.model.nonlinear or _mirrors_suffice(fitter, scene):
        return fitter, targets, 0
    first_order = Scene(replace(fitter.model, nonlinear=False), targets).drop
    doubt = _KERNEL_DOUBT * whiten(scene.drop - first_order)
    if doubt @ doubt < 0.1 * _STILL_CHI2:
        return fitter, targets, 0

    from dotmpi.forward.perturbed import fem_readings

    uniform = problem.case.target.uniform
    for number in range(_MOST_CORRECTIONS):
        placed = [
            replace(target, contrast=target.contrast + uniform * setting.background)
            for target, setting in zip(targets, scene.settings)
        ]

        def solve(placed: list[Target] = placed, number: int = number) -> Record:
            reference, measured = fem_readings(
                job, problem, placed, uniform, f"correction {number}"
            )
            return {"phi": np.log(reference / measured)[problem.live]}

        change = job.step(f"corrected-{number}", solve)["phi"] - scene.phi
        fitter = replace(fitter, model=fitter.model.corrected(fitter.model.correction + change))
        before = scene.phi + change
        targets = fitter.fit(f"corrected-fit-{number}", targets, weights, tolerance)
        scene = fitter.scene(targets)
        # The next correction is about the kernel's doubt times this refit's move.
        if np.sum(whiten(scene.phi - before) ** 2) * _KERNEL_DOUBT**2 < _STILL_CHI2:
            break
    return fitter, targets, number + 1


def _mirrors_suffice(fitter: Fitter, scene: Scene) -> bool:
    problem = fitter.model.problem
    if not problem.is_plain_box:
        return False
    length = problem.medium.decay_lengths[1]
    if (problem.domain.high - problem.domain.low).min() < _THIN_BOX * length:
        return False
    for target in scene.targets:
        rim, dim = target.surface(3)[0], target.shape.dim
        gaps = [
            rim.min(axis=0) - problem.domain.low[:dim],
            problem.domain.high[:dim] - rim.max(axis=0),
        ]
        if (np.array(gaps) < _CORNER_GAP * length).sum() > 1:
            return False
    return True
