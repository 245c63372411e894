"""How far to trust each channel: stated noise, noise seen in the residual, and model error."""

from dataclasses import dataclass

import numpy as np

from dotmpi.arrays import Array
from dotmpi.fitting.weights import Weights
from dotmpi.problem.assemble import Problem

DEFAULT_COUPLING = 0.05
_MAD_TO_SIGMA = 1.4826
_OUTLIER_SIGMAS = 4.0  # Cauchy-like weights halve a channel's say at this residual
_LEAST_NOISE = 1e-4  # of the largest phi: no estimate of the noise goes lower
_MISFIT_RATIO = 1.5
_PROPORTIONAL_EVIDENCE = 6.0  # in -2 log likelihood, before noise is taken to grow with phi


@dataclass(frozen=True)
class Noise:
    """The variance of a channel is base^2 + (proportional * phi)^2, times its distrust."""

    weights: Weights
    base: Array
    proportional: float
    distrust: Array  # 1 for every channel, unless the loss is robust
    excess: float  # the residual's rms over the stated noise; 1 if none is stated
    misfits: bool
    freedom: float  # of the estimate; infinite where the stated noise stands

    @property
    def outliers(self) -> Array:
        return np.flatnonzero(self.distrust > 2)

    def tolerant(self, phi: Array, relative: float) -> Weights:
        """Weights that let a fraction of phi pass for model error, and a little of the largest."""
        relative = max(relative, self.proportional)
        floor = 0.0 if np.isinf(self.freedom) else 0.1 * relative * np.abs(phi).max()
        variance = self.base**2 + floor**2 + (relative * phi) ** 2
        return self.weights.with_sigma(np.sqrt(variance * self.distrust))


def stated_weights(problem: Problem, channels: Array) -> Weights:
    """The weights of the cost: 1/sigma where it is known, and otherwise 1."""
    keys = problem.case.fit
    coupling = DEFAULT_COUPLING if keys.coupling is True else float(keys.coupling)
    sigma = np.ones(len(channels)) if problem.sigma is None else problem.sigma
    return Weights(sigma, channels, keys.offset, coupling)


def first_noise(problem: Problem, weights: Weights) -> Noise:
    """The noise as it looks before any target is known."""
    assert problem.phi is not None
    if problem.sigma is None:
        weights = weights.with_sigma(np.full(len(problem.phi), 0.1 * problem.phi.std() + 1e-12))
    return assess_noise(problem, weights, np.zeros(len(problem.phi)), 0)


def assess_noise(problem: Problem, weights: Weights, fitted: Array, parameters: int) -> Noise:
    """From the residual of a fit that was made with `weights`."""
    assert problem.phi is not None
    whiten = weights.whitener()
    residual = problem.phi - fitted
    residual = residual - whiten.explained(residual)
    count = len(residual)
    freedom = max(count - parameters - whiten.freedom_used, 1.0)
    residual = residual * np.sqrt(count / freedom)
    robust = problem.case.fit.loss == "robust"
    model_error = problem.case.fit.model_error or 0.0

    if problem.sigma is None:
        least = _LEAST_NOISE * np.abs(problem.phi).max() + 1e-12
        base, proportional = _two_part_noise(residual, fitted, least, robust)
        sigma, excess, misfits = np.full(count, base), 1.0, False
    else:
        sigma, proportional = problem.sigma, 0.0
        scores = residual / np.hypot(sigma, model_error * fitted)
        excess = _spread(scores, robust)
        misfits = excess > max(_MISFIT_RATIO, 1 + 4 / np.sqrt(freedom))
        if misfits:
            sigma = sigma * excess
        else:
            freedom = np.inf
    proportional = max(proportional, model_error)
    total = np.hypot(sigma, proportional * fitted)
    distrust = 1 + (residual / total / _OUTLIER_SIGMAS) ** 4 if robust else np.ones(count)
    weights = weights.with_sigma(total * np.sqrt(distrust))
    return Noise(
        weights, sigma, proportional, distrust, float(excess), bool(misfits), float(freedom)
    )


def _spread(scores: Array, robust: bool) -> float:
    if robust:
        rough = _MAD_TO_SIGMA * np.median(np.abs(scores))
        scores = scores[np.abs(scores) <= _OUTLIER_SIGMAS * rough]
    return float(np.sqrt(np.mean(scores**2)))


def _two_part_noise(
    residual: Array, fitted: Array, least: float, robust: bool
) -> tuple[float, float]:
    """The likeliest a and b in variance = a^2 + (b phi)^2; b is 0 unless clearly needed."""
    largest = np.abs(fitted).max() + 1e-300
    best = (np.inf, least, 0.0)
    for growth in [0.0, *np.geomspace(1, 3000, 24) / largest]:
        profile = np.hypot(1, growth * fitted)
        base = max(_spread(residual / profile, robust), least)
        squares = (residual / (base * profile)) ** 2
        deviance = 2 * np.log(base * profile).sum() + (_PROPORTIONAL_EVIDENCE if growth else 0)
        deviance += (np.minimum(squares, _OUTLIER_SIGMAS**2) if robust else squares).sum()
        best = min(best, (deviance, base, growth * base))
    return best[1:]
