"""Finding many targets, and their number, under the chosen model.

Each round anneals new targets into what the others leave unexplained, refits all together, and
then tries deaths and merges; when births stall it tries splits. A target that dies in one place
and is born in another has relocated. A round stands only if it pays for the targets it adds.
"""

from dataclasses import dataclass, field

import numpy as np

from dotmpi.arrays import Array
from dotmpi.fitting.weights import Weights
from dotmpi.geometry.target import Target
from dotmpi.inverse import moves
from dotmpi.inverse.evidence import appraise, price
from dotmpi.inverse.noise import Noise, assess_noise, first_noise
from dotmpi.inverse.refine import Fitter
from dotmpi.scattering.scene import Scene
from dotmpi.search.anneal import Annealer
from dotmpi.search.scan import Peak, scan

COUNTING_TOLERANCE = 0.01  # no target is added to explain less than this fraction of phi
_MOST_ROUNDS = 60
_UNEXPLAINED_SHARE = 0.3  # while targets are missing, this much of the misfit passes for error
_DOUBTFUL_PRICES = 5  # a target worth fewer prices than this is tried for removal
_SPLIT_MISFIT = 3.0
_FAINTEST_PEAK = 0.03  # of the highest: fainter ones may be side lobes, and wait a round


@dataclass
class Census:
    """The search's state, and its record of the evidence."""

    annealer: Annealer
    fitter: Fitter
    scene: Scene
    noise: Noise
    rounds: list[dict[str, float]] = field(default_factory=list)
    next_worth: float = 0.0  # of the best further target that was turned down

    @classmethod
    def empty(cls, annealer: Annealer, fitter: Fitter, stated: Weights) -> "Census":
        return cls(annealer, fitter, fitter.scene([]), first_noise(fitter.model.problem, stated))

    @property
    def price(self) -> float:
        return price(self.fitter.limits, len(self.fitter.phi))

    def run(self, wanted: int | None) -> None:
        """Find `wanted` targets, or as many as the data support."""
        most = min(wanted or np.inf, len(self.fitter.phi) // (2 * self._parameters(1)) or 1)
        for number in range(_MOST_ROUNDS):
            if not (
                self._grow(2 * number, most) or self._grow(2 * number + 1, most, splitting=True)
            ):
                break
        for number in range(wanted or 0):
            if not 0 < len(self.scene.targets) < (wanted or 0) or not self._force(1000 + number):
                break

    def weights(self, noise: Noise | None = None) -> Weights:
        """Weights for choosing the number: looser than the noise, to allow for model error."""
        return (noise or self.noise).tolerant(self.fitter.phi, COUNTING_TOLERANCE)

    def _grow(self, stage: int, most: float, splitting: bool = False) -> bool:
        fitter, old = self.fitter, self.scene
        weights = self._search_weights()
        if splitting:
            worths = appraise(fitter, old, weights)
            suspects = [own for own, worth in enumerate(worths) if worth.misfit > _SPLIT_MISFIT]
            trials = [moves.split(old, own, fitter.limits) for own in suspects]
            targets = moves.apply_moves(fitter, f"splits {stage}", old, trials, weights, self.price)
        else:
            targets = self._with_births(stage, weights, max(1, most - len(old.targets)))
        if targets is None or len(targets) == len(old.targets):
            return False
        scene, noise = self._fit(f"round-{stage}", targets, weights)
        for attempt in range(len(targets)):
            fewer = self._with_removals(f"removals {stage} {attempt}", scene, noise, most)
            if fewer is None:
                break
            scene, noise = self._fit(f"round-{stage}-{attempt}", fewer, self.weights(noise))
        weights = self.weights(noise)
        before, after = fitter.chi2(old, weights), fitter.chi2(scene, weights)
        added = len(scene.targets) - len(old.targets)
        pays = before - after > self.price * (added or 0.25)
        if pays or not added:
            self.scene, self.noise = (scene, noise) if pays or after < before else (old, self.noise)
        if pays:
            self.rounds.append({"targets": len(scene.targets), "chi2_gain": before - after})
            fitter.job.say(f"  {len(scene.targets)} targets: chi squared {after:.6g}")
        return bool(pays)

    def _force(self, stage: int) -> bool:
        """Add the best further target, whatever it is worth."""
        targets = self._with_births(stage, self.weights(), 1)
        if len(targets) == len(self.scene.targets):
            return False
        self.scene, self.noise = self._fit(f"round-{stage}", targets, self.weights())
        return True

    def _search_weights(self) -> Weights:
        """Looser still while much is unexplained, which lets the short, local channels lead."""
        phi, residual = self.fitter.phi, self.fitter.phi - self.scene.phi
        whiten = self.weights().whitener()
        misfit, signal = (np.sum(whiten(values) ** 2) for values in (residual, phi))
        unexplained = np.sqrt(max(misfit - len(phi), 0) / (signal + 1e-300))
        return self.noise.tolerant(phi, max(COUNTING_TOLERANCE, _UNEXPLAINED_SHARE * unexplained))

    def _fit(self, name: str, targets: list[Target], weights: Weights) -> tuple[Scene, Noise]:
        fitter = self.fitter
        tolerance = 0.01 * self.price * np.sqrt(len(targets))
        targets = fitter.fit(name, targets, weights, tolerance, steps=1)
        noise = self._noise(fitter.scene(targets), weights)
        scene = fitter.scene(
            fitter.fit(f"{name}-again", targets, self.weights(noise), tolerance, steps=2)
        )
        return scene, self._noise(scene, self.weights(noise))

    def _noise(self, scene: Scene, weights: Weights) -> Noise:
        parameters = self._parameters(len(scene.targets))
        return assess_noise(self.fitter.model.problem, weights, scene.phi, parameters)

    def _parameters(self, targets: int) -> int:
        limits = self.fitter.limits
        return targets * (limits.shape.geometry_parameters + len(limits.background))

    def _with_births(self, stage: int, weights: Weights, room: float) -> list[Target]:
        fitter, targets = self.fitter, self.scene.targets
        residual = fitter.phi - self.scene.phi
        peaks = scan(
            fitter.job, self.annealer.tables, fitter.model, residual, weights, fitter.limits
        )
        peaks = [p for p in peaks if all(t.gauge(p.centre) > 1 for t in _near(targets, p.centre))]
        self.next_worth = peaks[0].gain if peaks else 0.0
        chosen = self._independent(peaks, residual, weights)[: int(min(room, len(peaks)))]
        born = self.annealer.births(stage, chosen, residual, weights, targets)
        return moves.admit(targets, born, fitter.limits)

    def _independent(self, peaks: list[Peak], residual: Array, weights: Weights) -> list[Peak]:
        """The peaks that keep most of their gain once the higher ones have taken theirs."""
        model, chosen = self.fitter.model, list[Peak]()
        remaining = residual.copy()
        for peak in peaks:
            if chosen and peak.gain < max(0.5 * self.price, _FAINTEST_PEAK * peaks[0].gain):
                break
            rows = model.channels_near(peak.centre, 0.0)
            signal = model.unit_signal(peak.centre, rows)
            whiten, bands = weights.whitener(rows), model.channels[rows, 2]
            response, left = whiten(signal), whiten(remaining[rows])
            power, overlap = (
                np.bincount(bands, response**2) + 1e-300,
                np.bincount(bands, response * left),
            )
            if not chosen or (overlap**2 / power).sum() > 0.5 * peak.gain:
                chosen.append(peak)
                remaining[rows] -= signal * (overlap / power)[bands]
        return chosen

    def _with_removals(
        self, name: str, scene: Scene, noise: Noise, most: float
    ) -> list[Target] | None:
        fitter, weights = self.fitter, self.weights(noise)
        worths = appraise(fitter, scene, weights)
        doubtful = moves.crowded(scene.targets) | {
            own for own, worth in enumerate(worths) if worth.chi2 < _DOUBTFUL_PRICES * self.price
        }
        trials = [moves.removal(scene, own, worths[own]) for own in sorted(doubtful)]
        fewer = moves.apply_moves(fitter, name, scene, trials, weights, self.price)
        if fewer is None and len(scene.targets) > most:
            weakest = int(np.argmin([worth.chi2 for worth in worths]))
            fewer = scene.targets[:weakest] + scene.targets[weakest + 1 :]
        return fewer


def _near(targets: list[Target], point: Array) -> list[Target]:
    return [target for target in targets if np.abs(target.centre - point).max() < target.radius]
