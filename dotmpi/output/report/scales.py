"""The range of an axis, and its ticks."""

import math
from typing import NamedTuple

import numpy as np

from dotmpi.arrays import Array

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Scale(NamedTuple):
    """`start` is the value at the left or at the bottom, and may be the larger."""

    start: float
    end: float
    label: str = ""
    log: bool = False

    @classmethod
    def around(cls, values: Array, label: str, log: bool = False) -> "Scale":
        """A range with a little room on either side of the values."""
        spread = np.log(values) if log else values
        low, high = float(spread.min()), float(spread.max())
        alike = high - low <= 1e-9 * abs(high)
        room = (0.1 if log else 0.05 * abs(high) or 1.0) if alike else 0.06 * (high - low)
        ends = np.array([low - room, high + room])
        start, end = np.exp(ends) if log else ends
        return cls(start, end, label, log)

    def reversed(self) -> "Scale":
        return self._replace(start=self.end, end=self.start)

    def share(self, values: Array) -> Array:
        """0 at the start, 1 at the end."""
        if self.log:
            return np.log(values / self.start) / math.log(self.end / self.start)
        return (values - self.start) / (self.end - self.start)

    def ticks(self, wanted: float) -> tuple[Array, list[str]]:
        """Round values, about `wanted` of them or fewer, with their labels."""
        low, high = sorted(self[:2])
        wanted = max(wanted, 2.5)
        if self.log and high > 5 * low:
            return _log_ticks(low, high, wanted)
        rough = (high - low) / wanted
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(k * power for k in (1, 2, 5, 10) if k * power >= 0.8 * rough)
        values = step * np.arange(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
        exponent, largest = (math.floor(math.log10(x) + 1e-9) for x in (step, max(-low, high)))
        style = f".{max(0, -exponent)}f" if -5 < largest < 6 else f".{largest - exponent}e"
        return values, [signed(format(value, style)) if value else "0" for value in values]


def signed(number: str) -> str:
    """With a true minus sign."""
    return number.replace("-", "−")


def _log_ticks(low: float, high: float, wanted: float) -> tuple[Array, list[str]]:
    decades = math.log10(high / low)
    factors: tuple[int, ...] = (1, 2, 5) if decades < 1.3 or 3 * decades <= wanted else (1, 3)
    if decades > 2 and 2 * decades > wanted:
        factors = (1,)
    if 7 * decades <= wanted:
        factors = (1, 2, 3, 5, 7)
    stride = math.ceil(decades / wanted)
    ticks = [
        (factor, power)
        for power in range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        for factor in factors
        if power % stride == 0 and low * (1 - 1e-9) <= factor * 10.0**power <= high * (1 + 1e-9)
    ]
    values = np.array([factor * 10.0**power for factor, power in ticks])
    if all(-4 <= power <= 4 for _, power in ticks):
        return values, [f"{value:g}" for value in values]
    return values, [
        f"{factor}×" * (factor > 1) + "10" + str(power).translate(_SUPERSCRIPTS)
        for factor, power in ticks
    ]
