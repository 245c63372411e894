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
_WEAK_RIVAL = 0.05  # of a splitting target's worth


class Move(NamedTuple):
    """Replace some members of a scene by the best fit from any of several starts."""

    members: list[int]
    starts: list[list[Target]]


def removal(scene: Scene, own: int, worth: Worth, limits: Limits) -> Move:
    """The target dies and its rivals adjust, or it merges with one or both of them."""
    target, rivals = scene.targets[own], [scene.targets[rival] for rival in worth.rivals]
    starts = [rivals]
    for count in range(1, len(rivals) + 1):
        if count == 1 or close_pairs([target, rivals[-1]], within=1.5):
            starts.append([_merged([target, *rivals[:count]], limits), *rivals[count:]])
    return Move([own, *worth.rivals], starts)


def split(scene: Scene, own: int, worths: Sequence[Worth], limits: Limits) -> Move:
    """The target parts in two along each of its axes in turn, perhaps at a weak rival's expense."""
    target, members = scene.targets[own], worths[own].rivals
    rivals = [_modest(scene.targets[rival], limits) for rival in members]
    half = _modest(replace(target, contrast=target.contrast / 2).resized(0.6), limits)
    apart = np.clip(0.9 * target.half_axes, 0.6 * limits.length, 1.5 * limits.length)
    pairs = [
        [replace(half, centre=target.centre + side * offset) for side in (1, -1)]
        for offset in (target.frame * apart / target.half_axes).T
    ]
    kept = [r for r, k in zip(rivals, members) if worths[k].chi2 > _WEAK_RIVAL * worths[own].chi2]
    return Move([own, *members], [kept + pair for pair in pairs])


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
        gain -= price * (len(targets) == len(move.members))  # a relocation must pay too
        if gain > best["gain"]:
            best = {"gain": np.array(gain), "targets": pack(targets)}
    return best


def _merged(parts: Sequence[Target], limits: Limits) -> Target:
    shares = np.array([np.abs(part.strength).sum() + 1e-300 for part in parts])
    shares /= shares.sum()
    centres = np.array([part.centre for part in parts])
    centre = shares @ centres
    # The size that has the parts' second moment.
    spread = 16 / len(centre) * shares @ ((centres - centre) ** 2).sum(axis=1)
    size = np.sqrt(shares @ np.array([part.size for part in parts]) ** 2 + spread)
    joined = replace(
        parts[int(shares.argmax())], centre=centre, size=np.maximum(size, limits.length)
    )
    return replace(
        joined, contrast=np.sum([part.strength for part in parts], axis=0) / joined.volume
    )


def _modest(target: Target, limits: Limits) -> Target:
    """The same strength at a middling size, from which a fit can go either way."""
    size = target.size.max()
    return target.resized(np.clip(size, 0.7 * limits.length, 1.3 * limits.length) / size)
