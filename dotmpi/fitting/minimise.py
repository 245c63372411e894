"""Levenberg-Marquardt over targets, within their limits and without overlap."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dotmpi.arrays import Array
from dotmpi.fitting import coordinates as chart
from dotmpi.fitting.limits import Limits
from dotmpi.geometry.target import Target, clearance, close_pairs

Residual = Callable[[Sequence[Target]], Array]
Jacobian = Callable[[Sequence[Target], Array], Array]

# Linear conditions on a step, normal . step = value, keyed by a coordinate or a pair of targets.
Pins = dict[int | tuple[int, int], tuple[Array, float]]

_MOST_REJECTIONS = 7
_MOST_RESOLVES = 30
_LEAST_CLEARANCE = 0.02  # covers the error of testing overlap at surface points alone


class Fit(NamedTuple):
    targets: list[Target]
    residual: Array
    jacobian: Array  # of the residual, at or very near `targets`

    @property
    def chi2(self) -> float:
        return float(self.residual @ self.residual)


def minimise(
    residual_of: Residual,
    start: Sequence[Target],
    limits: Limits,
    tolerance: float,
    iterations: int = 40,
    jacobian_of: Jacobian | None = None,
    fixed: Sequence[int] = (),
    obstacles: Sequence[Target] = (),
) -> Fit:
    """Stop when a step promises to lower the squared residual by less than `tolerance`.

    The coordinates in `fixed` do not move. No target comes to overlap another, or an obstacle.
    """
    targets, residual = list(start), residual_of(start)
    each = len(targets[0].values())
    sizes = np.arange(len(targets) * each).reshape(-1, each)[:, chart.size_slice(limits.shape)]
    damping = 0.0
    for _ in range(iterations):
        if jacobian_of:
            jacobian = jacobian_of(targets, residual)
        else:
            jacobian = chart.jacobian(residual_of, targets, residual, limits.length, fixed)
        stepper = _Stepper(jacobian, targets, limits, obstacles)
        chi2 = residual @ residual
        for _ in range(_MOST_REJECTIONS):
            trial, promised, bend = stepper.step(targets, residual, damping, fixed)
            if abs(promised) < tolerance + 1e-7 * chi2:
                return Fit(targets, residual, jacobian)
            after = residual_of(trial)
            if after @ after > chi2 - 0.5 * promised:
                # A long step leaves the curved valley; with the sizes held, come back down.
                level = stepper.step(trial, after, damping, [*fixed, *sizes.ravel()])[0]
                levelled = residual_of(level)
                if levelled @ levelled < after @ after:
                    trial, after = level, levelled
            gain = float(chi2 - after @ after)
            if gain < 0.25 * abs(promised):
                damping = max(5 * damping, bend)
            elif gain > 0.6 * promised:
                damping /= 6
            if gain > 0:
                targets, residual = trial, after
                break
        else:
            break
    return Fit(targets, residual, jacobian)


def overlaps(a: Target, b: Target) -> bool:
    return clearance(a, b) < _LEAST_CLEARANCE


class _Stepper:
    """Damped Gauss-Newton steps for one Jacobian, in natural units."""

    def __init__(
        self, jacobian: Array, targets: list[Target], limits: Limits, obstacles: Sequence[Target]
    ) -> None:
        self._limits = limits
        self._obstacles = list(obstacles)
        units = np.array([chart.natural_units(target, limits.length) for target in targets])
        self._shape = units.shape
        self._units = units.ravel()
        self._jacobian = jacobian * self._units
        self._curvature = self._jacobian.T @ self._jacobian
        self._floor = 1e-13 * self._curvature.diagonal().max() + 1e-200

    def step(
        self, targets: list[Target], residual: Array, damping: float, fixed: Sequence[int]
    ) -> tuple[list[Target], float, float]:
        """The moved targets, the fall in chi2 that they promise, and the curvature on the way."""
        downhill = -self._jacobian.T @ residual
        dampings = np.full(len(targets), damping + self._floor)
        pins: Pins = {column: self._pin(column, 0.0) for column in fixed}
        geometry = self._limits.shape.geometry_parameters
        for _ in range(_MOST_RESOLVES):
            step = self._solve(downhill, dampings, pins)
            rows = step.reshape(self._shape)
            # Each target has its own trust region, so that one wild target holds up no other.
            reach = np.abs(rows[:, :geometry]).max(axis=1)
            if (reach > 1).any():
                pull = np.abs((rows * (self._curvature @ step).reshape(self._shape)).sum(axis=1))
                needed = np.maximum(3 * dampings, pull / (rows**2).sum(axis=1).clip(1e-30))
                dampings = np.where(reach > 1, needed, dampings)
                continue
            trial = list(map(chart.moved, targets, rows * self._units.reshape(self._shape)))
            if not (
                self._pin_ranges(targets, trial, pins)
                or self._pin_blocked(targets, trial, step, pins)
            ):
                promised = 2 * step @ downhill - step @ self._curvature @ step
                bend = step @ self._curvature @ step / max(step @ step, 1e-300)
                return list(map(self._limits.clipped, trial)), float(promised), float(bend)
        return targets, 0.0, 0.0

    def _solve(self, downhill: Array, dampings: Array, pins: Pins) -> Array:
        size = len(downhill)
        system = np.zeros((size + len(pins),) * 2)
        system[:size, :size] = self._curvature + np.diag(np.repeat(dampings, self._shape[1]))
        right = np.append(downhill, np.zeros(len(pins)))
        stiffness = 1e13 * self._floor
        for row, (normal, value) in enumerate(pins.values(), size):
            system[row, :size] = system[:size, row] = stiffness * normal
            right[row] = stiffness * value
            system[row, row] = -1e-12 * stiffness  # conditions may repeat one another
        return np.linalg.solve(system, right)[:size]

    def _pin(self, column: int, change: float) -> tuple[Array, float]:
        normal = np.zeros(len(self._units))
        normal[column] = 1
        return normal, change / self._units[column]

    def _pin_ranges(self, old: list[Target], new: list[Target], pins: Pins) -> bool:
        """Hold each coordinate that left its range at the edge. Says whether there was one."""
        shape, before = self._limits.shape, len(pins)
        for own, (was, now) in enumerate(zip(old, new)):
            first, inside = own * self._shape[1], self._limits.clipped(now)
            changes = np.append(inside.centre - was.centre, np.log(inside.size / was.size))
            strayed = np.append(inside.centre != now.centre, inside.size != now.size)
            fresh = [k for k in np.flatnonzero(strayed) if first + k not in pins]
            for k in fresh:
                pins[first + k] = self._pin(first + k, changes[k])
            for band in np.flatnonzero(inside.contrast != now.contrast) if not fresh else ():
                column = first + shape.geometry_parameters + band
                if column not in pins:
                    # At its limit, contrast ties strength to volume.
                    held = inside.contrast[band] * was.volume
                    normal, value = self._pin(column, held - was.strength[band])
                    sizes = first + np.arange(self._shape[1])[chart.size_slice(shape)]
                    normal[sizes] = (
                        -held
                        * chart.volume_exponents(shape)
                        * self._units[sizes]
                        / self._units[column]
                    )
                    pins[column] = normal, value
        return len(pins) > before

    def _pin_blocked(
        self,
        old: list[Target],
        new: list[Target],
        step: Array,
        pins: Pins,
    ) -> bool:
        """Cut short the moves of targets that ran out of the tissue or into one another."""
        shape = self._limits.shape
        blocked = {
            own: shape.dim
            for own, (was, now) in enumerate(zip(old, new))
            if not self._limits.allows(now.centre.clip(*self._limits.centre))
            and self._limits.allows(was.centre)
        }
        everything, earlier, sliding = new + self._obstacles, old + self._obstacles, False
        for a, b in close_pairs(everything):
            gap = clearance(everything[a], everything[b]) if a < len(new) else np.inf
            if gap < _LEAST_CLEARANCE and gap < clearance(earlier[a], earlier[b]) - 1e-9:
                if (a, b) in pins:
                    blocked |= {own: shape.geometry_parameters for own in (a, b) if own < len(new)}
                else:
                    pins[a, b], sliding = self._contact(earlier, a, b), True
        for own, count in blocked.items():
            columns = own * self._shape[1] + np.arange(count)
            share = 0.4 if np.abs(step[columns]).max() > 0.02 else 0.0
            for column in columns:
                pins[column] = self._pin(column, share * step[column] * self._units[column])
        return sliding or bool(blocked)

    def _contact(self, targets: list[Target], a: int, b: int) -> tuple[Array, float]:
        """Let two targets close most of their gap, and then slide along one another."""
        pair, gap = [targets[a], targets[b]], clearance(targets[a], targets[b])
        slopes = chart.jacobian(
            lambda moved: np.array([clearance(*moved)]), pair, np.array([gap]), self._limits.length
        ).reshape(2, -1)
        normal = np.zeros(self._shape)
        for own, slope in zip((a, b), slopes):
            normal[own : own + 1] = slope  # an obstacle has no row
        return normal.ravel() * self._units, 0.5 * min(3 * _LEAST_CLEARANCE - gap, 0.0)
