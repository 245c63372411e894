"""Annealing on all ranks: replicas of one target's search, or one search at each of many places."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dotmpi.arrays import Array
from dotmpi.fitting.limits import Limits
from dotmpi.fitting.weights import Weights
from dotmpi.geometry.target import Target
from dotmpi.problem.memory import MOST_LANDSCAPE_BYTES
from dotmpi.runtime.checkpoint import Record
from dotmpi.runtime.job import Job
from dotmpi.scattering.model import Model
from dotmpi.search.kernels import Landscape
from dotmpi.search.landscape import build_landscape
from dotmpi.search.lattice import Lattice
from dotmpi.search.replica import NoRoom, Replica, run_replica
from dotmpi.search.scan import Peak, scan, window_around
from dotmpi.tables.tables import Tables

_REPLICAS_A_BIRTH = 3
_BIRTH_RANGE, _BIRTH_SIZE = 1.0, 1.5  # in units of Limits.length


@dataclass(frozen=True)
class Annealed:
    replicas: list[Replica]
    best: int
    null_cost: float


@dataclass(frozen=True)
class Annealer:
    job: Job
    tables: Tables
    model: Model
    limits: Limits
    lattice: Lattice | None = None

    def one_target(self, stage: int, phi: Array, weights: Weights) -> Annealed:
        """Each rank runs its own replicas, and an allreduce picks the best."""
        job, team, search = self.job, self.job.team, self.model.problem.case.search
        limits, rows = self.limits, np.arange(len(phi))
        if self._bytes(limits, rows) > MOST_LANDSCAPE_BYTES:
            peaks = scan(job, self.tables, self.model, phi, weights, limits)
            limits, rows = self._narrowed(peaks[0].centre if peaks else limits.centre.mean(axis=0))
        mark = team.mark()
        land = team.publish(lambda: self.landscape(limits, rows, phi, weights, self.lattice))

        def run(replica: int) -> Record:
            try:
                return run_replica(land, limits, search, (stage, replica))._asdict()
            except NoRoom:
                error = self.model.problem.case.error
                raise error("target", "the search ranges hold next to no tissue") from None

        mine = job.share_out(f"replicas {stage}", search.replicas or 1, run)
        replicas = [Replica(**record) for record in job.collect(mine)]
        best = team.lowest({replica: float(record["cost"]) for replica, record in mine.items()})
        team.release(mark)
        return Annealed(replicas, best, land.null_cost)

    def births(
        self,
        stage: int,
        peaks: Sequence[Peak],
        residual: Array,
        weights: Weights,
        existing: Sequence[Target],
    ) -> list[Target]:
        """A small new target near each peak. Each search reads only the channels that see it."""
        search = self.model.problem.case.search

        def run(number: int) -> Record:
            centre, length = peaks[number].centre, self.limits.length
            limits = self._within(centre, _BIRTH_RANGE * length, _BIRTH_SIZE * length)
            rows = self.model.channels_near(centre, 0.0)
            near = [
                t for t in existing if np.linalg.norm(t.centre - centre) < t.radius + 3 * length
            ]
            land = self.landscape(limits, rows, residual, weights, None, near)
            try:
                keys = [(stage, number, replica) for replica in range(_REPLICAS_A_BIRTH)]
                runs = [run_replica(land, limits, search, key) for key in keys]
            except NoRoom:
                return {}
            return {"state": min(runs, key=lambda replica: float(replica.cost)).state}

        records = self.job.spread(f"births {stage}", len(peaks), run)
        return [Target.from_values(self.limits.shape, born["state"]) for born in records if born]

    def landscape(
        self,
        limits: Limits,
        rows: Array,
        residual: Array,
        weights: Weights,
        lattice: Lattice | None,
        obstacles: Sequence[Target] = (),
    ) -> Landscape:
        live, window = self.model.problem.live, self._window(limits)
        return build_landscape(
            self.tables, live, rows, residual, weights, limits, window, lattice, obstacles
        )

    def _window(self, limits: Limits) -> Array:
        reach = limits.size[1] / 2 * (np.sqrt(limits.shape.dim) if limits.shape.angles else 1)
        return window_around(self.tables, limits.centre[0] - reach, limits.centre[1] + reach)

    def _bytes(self, limits: Limits, rows: Array) -> float:
        first, last = self._window(limits)[:, : limits.shape.dim]
        return 8.0 * len(rows) * float(np.prod(last - first + 2))

    def _within(self, centre: Array, reach: float, size: float) -> Limits:
        limits = self.limits
        box = np.array([centre - reach, centre + reach]).clip(*limits.centre)
        return replace(
            limits, centre=box, size=(limits.size[0], float(np.clip(size, *limits.size)))
        )

    def _narrowed(self, centre: Array) -> tuple[Limits, Array]:
        """The widest search around `centre` whose table fits."""
        for reach in self.limits.length * 8 * 0.85 ** np.arange(16):
            limits = self._within(centre, reach, 2 * reach)
            rows = self.model.channels_near(centre, 2 * reach)
            if self._bytes(limits, rows) <= MOST_LANDSCAPE_BYTES:
                break
        return limits, rows
