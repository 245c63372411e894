"""Targets that shadow one another.

Inside the targets the field u obeys u = G - integral of G (mua - background) u. With s the light
that each quadrature point absorbs, (1 + absorption G) s = absorption G_source, and a reading falls
by G_detector . s.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dotmpi.arrays import Array
from dotmpi.geometry.target import Target
from dotmpi.scattering.model import Body, Model, Setting

_MOST_SWEEPS = 200
_SWEEP_TOLERANCE = 1e-8


class Scene:
    """All the targets, solved together by Gauss-Seidel sweeps from one to the next."""

    def __init__(
        self, model: Model, targets: Sequence[Target], settings: Sequence[Setting] | None = None
    ) -> None:
        self.model = model
        self.targets = list(targets)
        self.settings = list(settings or map(model.setting, targets))
        self.bodies = list(map(model.body, self.targets, self.settings))
        # Where each optode stands among a target's own; -1 picks a column of zeros.
        self._columns = np.full((len(targets), len(model.problem.optodes)), -1, np.int32)
        for columns, setting in zip(self._columns, self.settings):
            columns[setting.optodes] = np.arange(len(setting.optodes))
        self.drop = np.zeros(len(model.channels))
        self._absorbed = [self._solve(band) for band in range(model.problem.probe.bands)]
        self.phi = model.phi(self.drop)

    @cached_property
    def neighbours(self) -> list[Array]:
        """For each target, the others that some channel sees along with it."""
        seen = np.zeros((len(self.targets), len(self.model.channels)), bool)
        for row, setting in zip(seen, self.settings):
            row[setting.channels] = True
        shared = [np.flatnonzero(seen[:, s.channels].any(axis=1)) for s in self.settings]
        return [others[others != own] for own, others in enumerate(shared)]

    def absorbed(self, band: int, members: Sequence[int], optodes: Array) -> Array:
        """The light that the points of some targets absorb from each of `optodes`."""
        return self._stack(self._absorbed[band], members, optodes)

    def points(self, members: Sequence[int]) -> Array:
        return np.concatenate([self.bodies[member].points for member in members])

    def _stack(self, absorbed: list[Array], members: Sequence[int], optodes: Array) -> Array:
        return np.concatenate([absorbed[m][:, self._columns[m, optodes]] for m in members])

    def _solve(self, band: int) -> list[Array]:
        model = self.model
        incident = [model.fields.green(band, b.setting.optodes, b.points) for b in self.bodies]
        absorbed = [np.zeros((len(light), light.shape[1] + 1)) for light in incident]
        shadows = {}
        for own, (body, light) in enumerate(zip(self.bodies, incident)):
            others = self.neighbours[own].tolist() if model.nonlinear else []
            if others:
                towards = body.setting.kernels[band].between(body.points, self.points(others))
                response = _absorb(model, [body], band, np.eye(len(light)))
                absorbed[own][:, :-1] = response @ light
                shadows[own] = others, response, towards
            else:
                absorbed[own][:, :-1] = _absorb(model, [body], band, light)
        for _ in range(_MOST_SWEEPS if shadows else 0):
            change = 0.0
            for own, (others, response, towards) in shadows.items():
                shadow = towards @ self._stack(absorbed, others, self.settings[own].optodes)
                updated = response @ (incident[own] - shadow)
                moved = np.abs(updated - absorbed[own][:, :-1]).sum(axis=0)
                change = max(change, (moved / (np.abs(updated).sum(axis=0) + 1e-300)).max())
                absorbed[own][:, :-1] = updated
            if change < _SWEEP_TOLERANCE:
                break
        for setting, light, taken in zip(self.settings, incident, absorbed):
            ends = _Ends(model, band, setting.channels, setting.optodes)
            self.drop[setting.channels[ends.rows]] += ends.drop(light, taken)
        return absorbed


class Cluster:
    """A few of a scene's targets, free to change or be replaced while the rest stay put.

    The rest still cast their shadows. Because the equation is symmetric, holding those fixed
    leaves first derivatives exact.
    """

    def __init__(self, scene: Scene, members: Sequence[int]) -> None:
        self._model = model = scene.model
        self.settings = [scene.settings[member] for member in members]
        self.channels = np.unique(np.concatenate([s.channels for s in self.settings]))
        self._optodes = np.unique(model.channels[self.channels, :2])
        bands = range(model.problem.probe.bands)
        self._ends = [_Ends(model, band, self.channels, self._optodes) for band in bands]
        near = {int(other) for member in members for other in scene.neighbours[member]}
        self.others = sorted(near - set(members))
        self._shading = None
        if self.others and model.nonlinear:
            absorbed = [scene.absorbed(band, self.others, self._optodes) for band in bands]
            self._shading = scene.points(self.others), absorbed
        self._rest = np.zeros(len(self.channels))
        if self.others:
            own = self._drop([scene.bodies[member] for member in members])
            self._rest = scene.drop[self.channels] - own

    def phi(self, targets: Sequence[Target], settings: Sequence[Setting] | None = None) -> Array:
        """phi on the cluster's channels, with `targets` in place of its members."""
        bodies = list(map(self._model.body, targets, settings or self.settings))
        return self._model.phi(self._rest + self._drop(bodies), self.channels)

    def _drop(self, bodies: list[Body]) -> Array:
        drop = np.zeros(len(self.channels))
        if not bodies:
            return drop
        points = np.concatenate([body.points for body in bodies])
        for band, ends in enumerate(self._ends):
            light = self._model.fields.green(band, self._optodes, points)
            if self._shading:
                shaders, absorbed = self._shading
                towards = [b.setting.kernels[band].between(b.points, shaders) for b in bodies]
                light -= np.vstack(towards) @ absorbed[band]
            drop[ends.rows] = ends.drop(light, _absorb(self._model, bodies, band, light))
        return drop


class _Ends:
    """The channels of one band among some, with their ends as columns among `optodes`."""

    def __init__(self, model: Model, band: int, channels: Array, optodes: Array) -> None:
        self.rows = np.flatnonzero(model.channels[channels, 2] == band)
        self._sources, self._detectors = np.searchsorted(
            optodes, model.channels[channels[self.rows], :2]
        ).T
        self._reference = model.reference[channels[self.rows]]

    def drop(self, light: Array, absorbed: Array) -> Array:
        return (light.T @ absorbed)[self._detectors, self._sources] / self._reference


def _absorb(model: Model, bodies: list[Body], band: int, light: Array) -> Array:
    """What each point of some bodies absorbs, for each column of light falling on them."""
    if not model.nonlinear:
        return np.concatenate([body.absorption[band] for body in bodies])[:, None] * light
    rows, first = [], 0
    for a in bodies:
        kernel, last = a.setting.kernels[band], first + len(a.points)
        blocks = [
            a.self_coupling(band) if a is b else kernel.between(a.points, b.points) for b in bodies
        ]
        rows.append(a.loss(band, np.hstack([*blocks, light[first:last]])))
        first = last
    system = rows[0] if len(rows) == 1 else np.vstack(rows)
    system[np.diag_indices(first)] += 1
    return np.linalg.solve(system[:, :first], system[:, first:])
