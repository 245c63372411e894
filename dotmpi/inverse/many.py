"""Finding many targets, and their number, under the chosen model.

Each round anneals new targets into what the others leave unexplained, refits all together, and
then tries deaths and merges; when births stall it tries splits. A target that dies in one place
and is born in another has relocated. A round stands only if it pays for the targets it adds.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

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
_LONE_TARGET_LEAVES = 0.05  # of the signal, at most, if the search is to start from it
_EARLY_SIZE = 2.0  # in units of Limits.length
_FLOOR_SHARE = 0.01  # of the error allowed on the largest phi is allowed on every channel
_PATIENCE = 3  # rounds that may fail to pay while the residual is not yet noise
_UNEXPLAINED_SHARE = 0.3  # while targets are missing, this much of the misfit passes for error
_QUIET_SHARE, _QUIET_QUANTILE = 0.1, 0.1257  # of the channels, and of a unit normal's magnitude
_DOUBTFUL_PRICES = 3  # a target worth fewer prices than this is tried for removal
_SPLIT_MISFIT = 3.0
_FAINTEST_PEAK = 0.03  # of the highest: fainter ones may be side lobes, and wait a round


@dataclass
class Census:
    """The best scene so far, and the record of the evidence."""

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

    def run(self, wanted: int | None, single: Target) -> None:
        """Find `wanted` targets, or as many as the data support. `single` is the best lone one."""
        free, limits = self.fitter, self.fitter.limits
        most = min(wanted or np.inf, len(free.phi) // (2 * limits.parameters) or 1)
        alone = self._fit("alone", [single], self.weights())
        if self._unexplained(alone) < _LONE_TARGET_LEAVES:
            self._keep_if_better(alone)
        else:
            # A large faint target would swallow its neighbours, so sizes are capped at first.
            cap = float(np.clip(_EARLY_SIZE * limits.length, *limits.size))
            self.fitter = replace(free, limits=replace(limits, size=(limits.size[0], cap)))
            self._explore(0, most, lambda: 0)
            self.fitter = free
            weights = self._search_weights(self.scene)
            freed = self._fit("freed", self.scene.targets, weights)
            self._adopt(self._pruned("freed", freed, self._search_weights, most))
            self._keep_if_better(alone)
        self._explore(_MOST_ROUNDS, most, lambda: 1 if self._explained() else _PATIENCE)
        # Exploring is lenient; what stays must earn its place against the noise as it then stands.
        scene = self.fitter.scene(
            self.fitter.fit("last", self.scene.targets, self.weights(), 0.01 * self.price, 2)
        )
        self._adopt(self._pruned("last", scene, lambda s: self.weights(self._noise(s)), most))
        self.next_worth = next((peak.gain for peak in self._peaks(self.scene, self.weights())), 0.0)
        for stage in range(2 * _MOST_ROUNDS, 2 * _MOST_ROUNDS + (wanted or 0)):
            if not 0 < len(self.scene.targets) < (wanted or 0):
                break
            targets = self._with_births(stage, self.scene, self.weights(), 1, least=0.0)
            self._adopt(self._fit(f"forced-{stage}", targets, self.weights()))

    def weights(self, noise: Noise | None = None) -> Weights:
        """Weights for choosing the number: looser than the noise, to allow for model error."""
        return (noise or self.noise).tolerant(self.fitter.phi, COUNTING_TOLERANCE)

    def _explore(self, first: int, most: float, patience: Callable[[], int]) -> None:
        scene, idle = self.scene, 0
        for stage in range(first, first + _MOST_ROUNDS):
            earlier, scene = scene, self._round(stage, scene, most, splitting=idle > 0)
            idle = 0 if self._keep_if_better(scene) else idle + 1
            if idle > min(patience(), 1 if scene is earlier else _PATIENCE):
                break

    def _round(self, stage: int, scene: Scene, most: float, splitting: bool) -> Scene:
        fitter, weights = self.fitter, self._search_weights(scene)
        targets = None
        if splitting:
            worths = appraise(fitter, scene, self._quiet_weights(scene))
            misfits = [worth.misfit for worth in worths]
            worst = np.argsort(misfits, kind="stable")[::-1][: 4 + len(worths) // 8]
            suspects = [int(own) for own in worst if misfits[own] > _SPLIT_MISFIT]
            trials = [moves.split(scene, own, worths, fitter.limits) for own in suspects]
            targets = moves.apply_moves(
                fitter, f"splits {stage}", scene, trials, weights, self.price
            )
        if targets is None:
            room = max(1, most - len(scene.targets))
            targets = self._with_births(stage, scene, weights, room, least=0.4 * self.price)
            if len(targets) == len(scene.targets):
                return scene
        grown = self._fit(f"round-{stage}", targets, weights)
        return self._pruned(str(stage), grown, self._search_weights, most)

    def _keep_if_better(self, scene: Scene) -> bool:
        """Whether `scene` pays for the targets that it adds to the best so far."""
        weights = self.weights(self._noise(scene))
        before, after = self.fitter.chi2(self.scene, weights), self.fitter.chi2(scene, weights)
        added = len(scene.targets) - len(self.scene.targets)
        if before - after <= self.price * (added or 0.5):
            return False
        self._adopt(scene)
        self.rounds.append({"targets": len(scene.targets), "chi2_gain": before - after})
        rms = np.sqrt(np.mean((self.fitter.phi - scene.phi) ** 2))
        self.fitter.job.say(f"  with {len(scene.targets)} found, the residual is {rms:.2g} rms")
        return True

    def _adopt(self, scene: Scene) -> None:
        self.scene, self.noise = scene, self._noise(scene)

    def _explained(self) -> bool:
        """Whether the residual is too like noise, or too small, to hide more targets."""
        if self.fitter.model.problem.sigma is None:
            return self._unexplained(self.scene) < COUNTING_TOLERANCE
        return not self.noise.misfits

    def _unexplained(self, scene: Scene) -> float:
        """The residual beyond the noise, as a fraction of the signal."""
        phi, weights = self.fitter.phi, self._quiet_weights(scene)
        whiten = weights.with_sigma(np.hypot(weights.sigma, 0.1 * phi)).whitener()
        misfit, signal = (np.sum(whiten(values) ** 2) for values in (phi - scene.phi, phi))
        expected = np.sum((weights.sigma / whiten.sigma) ** 2)
        return float(np.sqrt(max(misfit - expected, 0) / (signal + 1e-300)))

    def _quiet_weights(self, scene: Scene) -> Weights:
        """The stated noise, or that of the quietest channels, which missing targets spare."""
        noise, stated = self._noise(scene), self.fitter.model.problem.sigma
        residual = self.fitter.phi - scene.phi
        residual = residual - noise.weights.whitener().explained(residual)
        quiet = np.quantile(np.abs(residual), _QUIET_SHARE) / _QUIET_QUANTILE
        base = (
            np.minimum(noise.base, max(quiet, 0.1 * noise.base.min())) if stated is None else stated
        )
        return noise.weights.with_sigma(base * np.sqrt(noise.distrust))

    def _search_weights(self, scene: Scene) -> Weights:
        """While much is unexplained, error grows with phi; so the short, local channels lead."""
        phi, weights = self.fitter.phi, self._quiet_weights(scene)
        relative = max(COUNTING_TOLERANCE, _UNEXPLAINED_SHARE * self._unexplained(scene))
        floor = _FLOOR_SHARE * relative * np.abs(phi).max()
        return weights.with_sigma(np.sqrt(weights.sigma**2 + floor**2 + (relative * phi) ** 2))

    def _fit(self, name: str, targets: list[Target], weights: Weights) -> Scene:
        """Fit roughly, and go on only while that leaves much less unexplained."""
        fitter, unexplained = self.fitter, np.inf
        for step in range(4):
            tolerance = 0.02 * self.price * max(1, len(targets) / 4)
            targets = fitter.fit(f"{name}-{step}", targets, weights, tolerance, steps=1)
            scene = fitter.scene(targets)
            earlier, unexplained = unexplained, self._unexplained(scene)
            if unexplained > 0.1 or unexplained >= 0.7 * earlier:
                break
            weights = self._search_weights(scene)
        return scene

    def _pruned(
        self, name: str, scene: Scene, weigh: Callable[[Scene], Weights], most: float
    ) -> Scene:
        for attempt in range(len(scene.targets)):
            weights = weigh(scene)
            fewer = self._with_removals(f"removals {name} {attempt}", scene, weights, most)
            if fewer is None:
                break
            scene = self._fit(f"pruned-{name}-{attempt}", fewer, weights)
        return scene

    def _noise(self, scene: Scene) -> Noise:
        parameters = len(scene.targets) * self.fitter.limits.parameters
        return assess_noise(self.fitter.model.problem, self.noise.weights, scene.phi, parameters)

    def _peaks(self, scene: Scene, weights: Weights) -> list[Peak]:
        fitter = self.fitter
        residual = fitter.phi - scene.phi
        peaks = scan(
            fitter.job, self.annealer.tables, fitter.model, residual, weights, fitter.limits
        )
        return [
            p for p in peaks if all(t.gauge(p.centre) > 1 for t in _near(scene.targets, p.centre))
        ]

    def _with_births(
        self, stage: int, scene: Scene, weights: Weights, room: float, least: float
    ) -> list[Target]:
        residual = self.fitter.phi - scene.phi
        peaks = [peak for peak in self._peaks(scene, weights) if peak.gain >= least]
        chosen = self._independent(peaks, residual, weights)[: int(min(room, len(peaks)))]
        born = self.annealer.births(stage, chosen, residual, weights, scene.targets)
        return moves.admit(scene.targets, born, self.fitter.limits)

    def _independent(self, peaks: list[Peak], residual: Array, weights: Weights) -> list[Peak]:
        """The peaks that keep most of their gain once the higher ones have taken theirs."""
        model, chosen = self.fitter.model, list[Peak]()
        remaining = residual.copy()
        for peak in peaks:
            if peak.gain < _FAINTEST_PEAK * peaks[0].gain:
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
        self, name: str, scene: Scene, weights: Weights, most: float
    ) -> list[Target] | None:
        fitter = self.fitter
        worths = appraise(fitter, scene, weights)
        doubtful = moves.crowded(scene.targets) | {
            own for own, worth in enumerate(worths) if worth.chi2 < _DOUBTFUL_PRICES * self.price
        }
        trials = [moves.removal(scene, own, worths[own], fitter.limits) for own in sorted(doubtful)]
        fewer = moves.apply_moves(fitter, name, scene, trials, weights, self.price)
        if fewer is None and len(scene.targets) > most:
            weakest = int(np.argmin([worth.chi2 for worth in worths]))
            fewer = scene.targets[:weakest] + scene.targets[weakest + 1 :]
        return fewer


def _near(targets: list[Target], point: Array) -> list[Target]:
    return [target for target in targets if np.abs(target.centre - point).max() < target.radius]
