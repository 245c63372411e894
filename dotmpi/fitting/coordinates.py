"""The coordinates in which targets are fitted: centre, log size, angles and strength.

The data fix strength far better than size, so the valley along which size trades against
contrast runs nearly straight along the log size axis.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dotmpi.arrays import Array
from dotmpi.geometry.shapes import Shape
from dotmpi.geometry.target import Target

_DIFFERENCE = 2e-5  # of a natural unit


def size_slice(shape: Shape) -> slice:
    return slice(shape.dim, shape.dim + shape.sizes)


def volume_exponents(shape: Shape) -> Array:
    """d(log volume) / d(log size), for each size."""
    return np.bincount(shape.size_of_axis).astype(float)


def coordinates(target: Target) -> Array:
    return np.concatenate([target.centre, np.log(target.size), target.angles, target.strength])


def at_coordinates(shape: Shape, position: Array) -> Target:
    target = Target.from_values(shape, position)
    target = replace(target, size=np.exp(target.size))
    return replace(target, contrast=target.contrast / target.volume)


def moved(target: Target, step: Array) -> Target:
    return at_coordinates(target.shape, coordinates(target) + step)


def natural_units(target: Target, length: float) -> Array:
    """For each coordinate, a change over which the data stay roughly linear."""
    shape = target.shape
    strength = max(np.abs(target.strength).max(), 1e-5 * target.volume)
    counts = [shape.dim, shape.sizes + shape.angles, len(target.contrast)]
    return np.repeat([0.7 * length, 0.5, strength], counts)


def derivative(
    function: Callable[[Target], Array], target: Target, value: Array, length: float, column: int
) -> Array:
    """The derivative along one coordinate of `function`, whose `value` at `target` is known."""
    units = natural_units(target, length)
    step = np.zeros(len(units))
    step[column] = _DIFFERENCE * units[column]
    return (function(moved(target, step)) - value) / step[column]


def jacobian(
    function: Callable[[Sequence[Target]], Array],
    targets: Sequence[Target],
    value: Array,
    length: float,
    skip: Sequence[int] = (),
) -> Array:
    """Derivatives along every coordinate of every target; zero for the columns in `skip`."""
    each = len(targets[0].values())
    columns = np.zeros((len(value), len(targets) * each))
    for column in set(range(columns.shape[1])) - set(skip):
        own, coordinate = divmod(column, each)

        def varied(target: Target, own: int = own) -> Array:
            return function([*targets[:own], target, *targets[own + 1 :]])

        columns[:, column] = derivative(varied, targets[own], value, length, coordinate)
    return columns
