"""Deaths, merges and splits, each tried on a few targets and the channels that see them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dotmpi.fitting.limits import Limits
from dotmpi.fitting.minimise import minimise, overlaps
from dotmpi.fitting.weights import Weights
from dotmpi.geometry.target import Target, close_pairs, pack, unpack
from dotmpi.inverse.evidence import Worth
from dotmpi.inverse.refine import Fitter
from dotmpi.runtime.checkpoint import Record
from dotmpi.scattering.scene import Cluster, Scene

_TRIAL_ITERATIONS = 10


class Move(NamedTuple):
    """Replace some members of a scene by the best fit from any of several starts."""

    members: list[int]
    starts: list[list[Target]]


def removal(scene: Scene, own: int, worth: Worth) -> Move:
    """The target dies and its rivals adjust, or it merges with the closest of them."""
    rivals = [scene.targets[rival] for rival in worth.rivals]
    starts = [rivals]
    if rivals:
        starts.append([_merged(scene.targets[own], rivals[0]), *rivals[1:]])
    return Move([own, *worth.rivals], starts)


def split(scene: Scene, own: int, limits: Limits) -> Move:
    """The target parts into two halves, along each of its own axes in turn."""
    target = scene.targets[own]
    half = replace(target, contrast=target.contrast / 2).resized(0.6)
    apart = np.maximum(0.9 * target.half_axes, 0.4 * limits.length) / target.half_axes
    offsets = (target.frame * apart).T
    return Move(
        [own], [[replace(half, centre=target.centre + s * o) for s in (1, -1)] for o in offsets]
    )


def apply_moves(
    fitter: Fitter, name: str, scene: Scene, moves: Sequence[Move], weights: Weights, price: float
) -> list[Target] | None:
    """Try the moves across the ranks, and make those that pay. None if none does."""
    records = fitter.job.spread(
        name, len(moves), lambda k: _try(fitter, scene, moves[k], weights, price)
    )
    shape = fitter.limits.shape
    gone: set[int] = set()
    born: list[Target] = []
    for k in np.argsort([-float(record["gain"]) for record in records], kind="stable"):
        if records[k]["gain"] > 0 and gone.isdisjoint(moves[k].members):
            gone.update(moves[k].members)
            born += unpack(shape, records[k]["targets"])
    if not gone:
        return None
    return admit([t for own, t in enumerate(scene.targets) if own not in gone], born, fitter.limits)


def admit(existing: Sequence[Target], new: Sequence[Target], limits: Limits) -> list[Target]:
    """Add targets, shrinking each until it overlaps none; one that cannot fit is left out."""
    targets = list(existing)
    for target in new:
        near = [
            other
            for other in targets
            if np.linalg.norm(other.centre - target.centre) < other.radius + target.radius
        ]
        for factor in 0.8 ** np.arange(12):
            smaller = limits.clipped(target.resized(factor) if factor < 1 else target)
            if limits.allows(smaller.centre) and not any(
                overlaps(smaller, other) for other in near
            ):
                targets.append(smaller)
                break
    return targets


def crowded(targets: Sequence[Target]) -> set[int]:
    """The targets that nearly touch another: each pair may be one body."""
    return {own for pair in close_pairs(targets) for own in pair}


def _try(fitter: Fitter, scene: Scene, move: Move, weights: Weights, price: float) -> Record:
    cluster, limits = Cluster(scene, move.members), fitter.limits
    whiten, data = weights.whitener(cluster.channels), fitter.phi[cluster.channels]
    obstacles = [scene.targets[other] for other in cluster.others]
    before = whiten(data - scene.phi[cluster.channels])
    best: Record = {"gain": np.array(-np.inf)}
    for start in move.starts:
        targets = admit(obstacles, start, limits)[len(obstacles) :]
        settings = list(map(fitter.model.setting, targets))
        residual = whiten(data - cluster.phi([]))
        if targets:
            targets, residual, _ = minimise(
                lambda trial, fixed=settings: whiten(data - cluster.phi(trial, fixed)),  # type: ignore[misc]
                targets, limits, 0.02 * min(price, 50), _TRIAL_ITERATIONS, obstacles=obstacles,
            )  # fmt: skip
        gain = before @ before - residual @ residual - price * (len(targets) - len(move.members))
        if len(targets) != len(move.members) and gain > best["gain"]:
            best = {"gain": np.array(gain), "targets": pack(targets)}
    return best


def _merged(a: Target, b: Target) -> Target:
    shares = np.array([np.abs(target.strength).sum() + 1e-300 for target in (a, b)])
    size = np.hypot(a.size, b.size)
    joined = replace(b, centre=shares @ [a.centre, b.centre] / shares.sum(), size=size)
    return replace(joined, contrast=(a.strength + b.strength) / joined.volume)
