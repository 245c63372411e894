"""Whether the data need a target: its worth in chi squared, against the price of its parameters."""

from typing import NamedTuple

import numpy as np

from dotmpi.arrays import Array
from dotmpi.fitting import coordinates as chart
from dotmpi.fitting.limits import Limits
from dotmpi.fitting.weights import Weights, Whitener
from dotmpi.inverse.refine import Fitter
from dotmpi.scattering.scene import Cluster, Scene

_STRONG_EVIDENCE = 6.0  # on top of the Bayesian information criterion: odds of 20 to 1


class Worth(NamedTuple):
    chi2: float  # what removing the target would add, once its neighbours had adjusted
    rivals: list[int]  # the neighbours whose signals are most like its own, closest first
    misfit: float  # standard deviations by which its channels' chi squared exceeds their number


def price(limits: Limits, channels: int) -> float:
    """The fall in chi squared that earns a target its place."""
    return float(limits.parameters * np.log(max(channels, 20)) + _STRONG_EVIDENCE)


def others_free(
    fitter: Fitter, scene: Scene, cluster: Cluster, derivatives: Array, weights: Weights
) -> Whitener:
    """A whitener for a cluster's channels that lets the neighbours adjust, to first order."""
    blocks = derivatives[cluster.channels].reshape(len(cluster.channels), len(scene.targets), -1)
    terms = [
        blocks[:, other] * chart.natural_units(scene.targets[other], fitter.limits.length)
        for other in cluster.others
    ]
    return weights.whitener(cluster.channels, np.hstack(terms) if terms else None)


def appraise(fitter: Fitter, scene: Scene, weights: Weights) -> list[Worth]:
    if not scene.targets:
        return []
    count = len(scene.targets)
    derivatives = fitter.derivatives(scene) if count > 1 else np.zeros((len(fitter.phi), 1))
    scaled = derivatives.reshape(len(fitter.phi), count, -1)[:, :, -1] / weights.sigma[:, None]
    scaled /= np.linalg.norm(scaled, axis=0) + 1e-300

    def worth(own: int) -> Worth:
        cluster = Cluster(scene, [own])
        rows, whiten = cluster.channels, others_free(fitter, scene, cluster, derivatives, weights)
        kept, removed = (
            whiten(fitter.phi[rows] - phi) for phi in (scene.phi[rows], cluster.phi([]))
        )
        likeness = np.abs(scaled[rows, own] @ scaled[rows][:, cluster.others])
        rivals = [
            cluster.others[k] for k in np.argsort(-likeness, kind="stable") if likeness[k] > 0.2
        ]
        share = scaled[rows, own] ** 2 if count > 1 else (removed - kept) ** 2
        share = np.sqrt(share / (share.max() + 1e-300))
        misfit = share @ (kept**2 - 1) / np.sqrt(2 * share @ share + 1e-300)
        return Worth(float(removed @ removed - kept @ kept), rivals[:2], float(misfit))

    return fitter.map(count, worth)
