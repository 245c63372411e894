"""Fitting all the targets together under a model, with the derivatives spread over the ranks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dotmpi.arrays import Array
from dotmpi.fitting import coordinates as chart
from dotmpi.fitting.limits import Limits
from dotmpi.fitting.minimise import minimise
from dotmpi.fitting.weights import Weights
from dotmpi.geometry.target import Target, pack, unpack
from dotmpi.runtime.checkpoint import Record
from dotmpi.runtime.job import Job
from dotmpi.scattering.model import Model, Setting
from dotmpi.scattering.scene import Cluster, Scene

_ITERATIONS_A_STEP = 8  # between checkpoints, and between choices of the quadrature


@dataclass(frozen=True)
class Fitter:
    job: Job
    model: Model
    limits: Limits
    phi: Array
    alone: bool = False  # True within one rank's piece of work: nothing is shared or saved

    def scene(self, targets: Sequence[Target]) -> Scene:
        return Scene(self.model, targets)

    def chi2(self, scene: Scene, weights: Weights) -> float:
        residual = weights.whitener()(self.phi - scene.phi)
        return float(residual @ residual)

    def on_one_rank(self) -> "Fitter":
        return replace(self, alone=True)

    def fit(
        self,
        name: str,
        targets: Sequence[Target],
        weights: Weights,
        tolerance: float,
        steps: int = 8,
    ) -> list[Target]:
        """Refine until chi squared would fall by less than `tolerance`."""
        targets = list(targets)
        for step in range(steps if targets else 0):

            def advance(start: list[Target] = targets) -> Record:
                return self._advance(start, weights, tolerance)

            if self.alone:
                record = advance()
            else:
                self.job.stop_if_due()
                record = self.job.step(f"{name}-{step}", advance)
                self.job.progress(
                    f"refining {len(targets)} targets: chi squared {record['chi2']:.6g}"
                )
            targets = unpack(self.limits.shape, record["targets"])
            if record["settled"]:
                break
        return targets

    def derivatives(self, scene: Scene) -> Array:
        """d(phi) along every coordinate of every target: (channels, coordinates)."""
        each = len(scene.targets[0].values())
        # With fewer targets than ranks, a target's coordinates are shared out too.
        parts = 1 if self.alone else min(each, max(1, self.job.team.size // len(scene.targets)))

        def columns(piece: int) -> tuple[Array, Array]:
            own, part = divmod(piece, parts)
            cluster, target = Cluster(scene, [own]), scene.targets[own]
            value = cluster.phi([target]) if cluster.others else scene.phi[cluster.channels]
            slopes = [
                chart.derivative(lambda t: cluster.phi([t]), target, value, self.limits.length, k)
                for k in range(part, each, parts)
            ]
            return cluster.channels, np.transpose(slopes)

        jacobian = np.zeros((len(self.phi), len(scene.targets), each))
        for piece, (rows, block) in enumerate(self.map(len(scene.targets) * parts, columns)):
            jacobian[rows, piece // parts, piece % parts :: parts] = block
        return jacobian.reshape(len(self.phi), -1)

    def map(self, count: int, work: Callable[[int], Any]) -> list[Any]:
        return list(map(work, range(count))) if self.alone else self.job.map(count, work)

    def _advance(self, start: list[Target], weights: Weights, tolerance: float) -> Record:
        whiten, settings = weights.whitener(), list(map(self.model.setting, start))
        recent: list[Scene] = []
        iterations = 0

        def scene_of(targets: Sequence[Target]) -> Scene:
            for scene in recent:
                if scene.targets == targets:
                    return scene
            recent[:] = [*recent[-1:], Scene(self.model, targets, settings)]
            return recent[-1]

        def jacobian(targets: Sequence[Target], _: Array) -> Array:
            nonlocal iterations
            iterations += 1
            return -whiten(self.derivatives(scene_of(targets)))

        fit = minimise(
            lambda targets: whiten(self.phi - scene_of(targets).phi),
            start, self.limits, tolerance, _ITERATIONS_A_STEP, jacobian,
        )  # fmt: skip
        same = all(map(_same_quadrature, settings, map(self.model.setting, fit.targets)))
        settled = iterations <= 2 or (iterations < _ITERATIONS_A_STEP and same)
        return {
            "targets": pack(fit.targets),
            "chi2": np.array(fit.chi2),
            "settled": np.array(settled),
        }


def _same_quadrature(old: Setting, new: Setting) -> bool:
    lengths = [[kernel.decay_length for kernel in setting.kernels] for setting in (old, new)]
    covered = np.isin(new.channels, old.channels).mean() > 0.9
    return (
        old.rings == new.rings and bool(covered) and np.allclose(lengths[0], lengths[1], rtol=0.01)
    )
