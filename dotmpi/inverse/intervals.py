"""Each target's intervals: profiles spread over the ranks, then room for the model's own error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dotmpi.arrays import Array
from dotmpi.geometry.target import Target
from dotmpi.inverse import profile
from dotmpi.inverse.evidence import others_free
from dotmpi.inverse.moves import admit
from dotmpi.inverse.noise import Noise
from dotmpi.inverse.refine import Fitter
from dotmpi.runtime.checkpoint import Record
from dotmpi.scattering.scene import Cluster, Scene

_PICTURE_REACH = 1.2  # how far past the threshold a walk goes
# What a relative error e in phi does to the answer, as standard deviations in units of e:
# sizes and contrast in proportion, strength in proportion, and the centre in decay lengths.
_SIZE_ERROR, _CONTRAST_ERROR, _STRENGTH_ERROR, _CENTRE_ERROR = 2.0, 4.0, 1.0, 0.3
_SETTLED_SIZE, _SETTLED_CONTRAST = (
    1.5,
    2.5,
)  # the widest ratios of the ends that count as determined


@dataclass(frozen=True)
class Estimate:
    """A target, and each quantity as rows: the low end, the value, the high end."""

    target: Target
    background: Array
    rows: dict[str, Array]  # centre, size, angles, contrast, strength, concentration
    determined: bool  # whether the data fix size and mua
    valley: Array  # along the first size: size, chi squared, then contrast at -1, 0, +1 sigma


def estimate(
    fitter: Fitter,
    scene: Scene,
    noise: Noise,
    answers: Sequence[Target],
    unmixing: Array,
    model_error: float,
) -> list[Estimate]:
    """Intervals around the best fit `scene`, stretched if need be to hold the `answers`.

    `unmixing` takes contrasts by band to concentrations.
    """
    limits, shape, count = fitter.limits, fitter.limits.shape, len(scene.targets)
    derivatives = fitter.derivatives(scene) if count > 1 else np.zeros((len(fitter.phi), 1))
    threshold = profile.quantile(noise.freedom)

    def parts(target: Target) -> dict[str, Array]:
        return {
            "centre": target.centre,
            "size": target.size,
            "angles": target.angles,
            "contrast": target.contrast,
            "strength": target.strength,
            "concentration": unmixing @ target.contrast,
        }

    def quantities(target: Target) -> Array:
        return np.concatenate(list(parts(target).values()))

    def walk(piece: int) -> Record:
        own, which, upward = np.unravel_index(piece, (count, shape.sizes, 2))
        cluster = Cluster(scene, [int(own)])
        whiten = others_free(fitter, scene, cluster, derivatives, noise.weights)
        data = fitter.phi[cluster.channels]
        return profile.walk(
            lambda trial: whiten(data - cluster.phi(trial)), scene.targets[own], limits,
            int(which), 1 if upward else -1, _PICTURE_REACH * threshold, quantities,
        )  # fmt: skip

    walks = fitter.job.spread("profiles", count * shape.sizes * 2, walk)
    edges = np.cumsum([len(part) for part in parts(answers[0]).values()])

    def rows_around(target: Target, low: Array, high: Array) -> dict[str, Array]:
        value = quantities(target)
        table = np.array([np.minimum(low, value), value, np.maximum(high, value)])
        return dict(zip(parts(target), np.split(table, edges[:-1], axis=1)))

    estimates: list[Estimate] = []
    for own, answer in enumerate(answers):
        mine = walks[own * shape.sizes * 2 : (own + 1) * shape.sizes * 2]
        low, high = profile.extent(mine, threshold)
        for which in range(shape.sizes if shape.sizes > 1 else 0):
            column = shape.dim + which
            low[column], high[column] = profile.extent(mine[2 * which : 2 * which + 2], threshold)[
                :, column
            ]
        valley = _valley(mine[0], mine[1], shape.dim, slice(edges[2], edges[3]))

        determined = _determined(rows_around(scene.targets[own], low, high))
        if not determined and shape.sizes == 1 and answer is scene.targets[own]:
            middle = limits.clipped(_median(mine, answer, slice(edges[3], edges[4])))
            others = [e.target for e in estimates] + list(answers[own + 1 :])
            admitted = admit(others, [middle], limits)[len(others) :]
            answer = middle if admitted and admitted[0].volume == middle.volume else answer
        rows = rows_around(answer, low, high)
        _allow_for_model(rows, 1.96 * model_error, fitter.model.problem.medium.decay_lengths[0])
        rows["size"] = rows["size"].clip(*limits.size)
        rows["contrast"] = rows["contrast"].clip(*limits.contrast)
        rows["angles"] = rows["angles"].clip(answer.angles - np.pi / 2, answer.angles + np.pi / 2)
        estimates.append(Estimate(answer, scene.settings[own].background, rows, determined, valley))
    return estimates


def _median(walks: Sequence[Record], best: Target, strengths: slice) -> Target:
    """The middle of the valley by probability, with every size equally likely beforehand.

    Where the valley is flat its lowest point is an accident of the noise, often at one end.
    """
    chi2, ends = _joined(*walks)
    values, dim = ends[:, 0, 0], best.shape.dim
    sizes = np.linspace(values[0, dim], values[-1, dim], 401)
    mass = np.cumsum(np.exp(-np.interp(sizes, values[:, dim], chi2) / 2))
    size = sizes[np.searchsorted(mass, mass[-1] / 2)]
    middle = np.array([np.interp(size, values[:, dim], column) for column in values.T])
    target = replace(best, centre=middle[:dim], size=np.array([size]))
    return replace(target, contrast=middle[strengths] / target.volume)


def _allow_for_model(rows: dict[str, Array], error: float, decay_length: float) -> None:
    """Model error is alike on neighbouring channels, so unlike noise it does not average out."""
    shares = {"size": _SIZE_ERROR, "contrast": _CONTRAST_ERROR, "concentration": _CONTRAST_ERROR}
    for name, (low, value, high) in rows.items():
        share = error * shares.get(name, _STRENGTH_ERROR)
        toward, away = np.abs(value) * share / (1 + share), np.abs(value) * share
        down, up = np.where(value > 0, toward, away), np.where(value > 0, away, toward)
        if name in ("centre", "angles"):
            down = up = np.asarray(
                error * (_CENTRE_ERROR * decay_length if name == "centre" else 1)
            )
        lower, higher = value - np.hypot(value - low, down), value + np.hypot(high - value, up)
        # Widening must not carry a positive quantity through zero.
        if name != "centre" and name != "angles":
            lower = np.where(low > 0, np.maximum(lower, low / (1 + share)), lower)
        rows[name] = np.array([lower, value, higher])


def _determined(rows: dict[str, Array]) -> bool:
    size, contrast = rows["size"], rows["contrast"][:, np.abs(rows["contrast"][1]).argmax()]
    ends = np.sort(contrast[::2] * np.sign(contrast[1]))
    return bool((size[2] < _SETTLED_SIZE * size[0]).all() and ends[1] < _SETTLED_CONTRAST * ends[0])


def _joined(down: Record, up: Record) -> tuple[Array, Array]:
    """Two walks as one, by rising size: chi squared above its least, and the quantities' ends."""
    chi2, ends = (np.concatenate([down[name][:0:-1], up[name]]) for name in ("chi2", "ends"))
    return chi2 - chi2.min(), ends


def _valley(down: Record, up: Record, size_column: int, contrasts: slice) -> Array:
    chi2, ends = _joined(down, up)
    spread = [ends[:, 1, 0, contrasts], ends[:, 0, 0, contrasts], ends[:, 1, 1, contrasts]]
    return np.column_stack([ends[:, 0, 0, size_column], chi2, *spread])
