"""Turning residuals into independent unit normals, with the instrument's own drifts fitted out."""

from dataclasses import dataclass, replace

import numpy as np

from dotmpi.arrays import Array

_OFFSET_SPREAD = 1.0  # the prior on the offset, in units of phi: as good as flat


@dataclass(frozen=True)
class Whitener:
    """Scales by 1/sigma, then shrinks the directions that unknown linear terms could explain.

    The result's squared norm is the misfit minimised over those terms, priors included.
    """

    sigma: Array
    directions: Array  # orthonormal columns
    gains: Array  # each direction's prior spread over the noise
    mixing: Array  # from directions back to the terms

    @classmethod
    def build(cls, sigma: Array, terms: Array) -> "Whitener":
        """Each column of `terms` is one unknown's effect on phi at its prior standard deviation."""
        if not terms.shape[1]:
            return cls(sigma, terms, np.empty(0), np.empty((0, 0)))
        return cls(sigma, *np.linalg.svd(terms / sigma[:, None], full_matrices=False))

    def __call__(self, values: Array) -> Array:
        """Whiten along the first axis."""
        scaled = (values.T / self.sigma).T
        if not len(self.gains):
            return scaled
        shrinking = self.directions * (1 - 1 / np.sqrt(1 + self.gains**2))
        return scaled - shrinking @ (self.directions.T @ scaled)

    def explained(self, residual: Array) -> Array:
        """The part of a residual that the terms take up."""
        along = self.directions.T @ (residual / self.sigma)
        return self.sigma * (self.directions @ (along * self._trust))

    def terms(self, residual: Array) -> Array:
        """The terms' fitted values, in prior standard deviations."""
        along = self.directions.T @ (residual / self.sigma)
        return self.mixing.T @ (along * self.gains / (1 + self.gains**2))

    @property
    def freedom_used(self) -> float:
        return float(self._trust.sum())

    @property
    def _trust(self) -> Array:
        return self.gains**2 / (1 + self.gains**2)


@dataclass(frozen=True)
class Weights:
    """Each channel's standard deviation, and the drifts allowed between the two readings."""

    sigma: Array
    channels: Array  # source, detector and band, with both ends as optodes
    offset: bool = False
    coupling: float = 0.0

    @property
    def has_drifts(self) -> bool:
        return self.offset or self.coupling > 0

    def with_sigma(self, sigma: Array) -> "Weights":
        return replace(self, sigma=sigma)

    def whitener(self, rows: Array | slice = slice(None), also: Array | None = None) -> Whitener:
        """For some of the channels, and optionally with more unknown terms."""
        terms = self.drifts(rows)[0]
        return Whitener.build(self.sigma[rows], terms if also is None else np.hstack([terms, also]))

    def drifts(self, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The drifts as terms, and each one's band, optode (-1 for an offset) and prior spread."""
        sources, detectors, bands = self.channels[rows].T
        columns, names = [], []
        for band in np.unique(bands) if self.has_drifts else ():
            own = bands == band
            if self.offset:
                columns.append(own * _OFFSET_SPREAD)
                names.append((band, -1, _OFFSET_SPREAD))
            for optode in np.union1d(sources[own], detectors[own]) if self.coupling else ():
                columns.append(
                    (own & ((sources == optode) | (detectors == optode))) * self.coupling
                )
                names.append((band, optode, self.coupling))
        return np.reshape(columns, (-1, len(bands))).T, np.reshape(names, (-1, 3))
