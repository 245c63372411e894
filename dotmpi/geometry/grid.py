"""The voxel grid on which Green's functions are tabulated."""

from dataclasses import dataclass

import numpy as np

from dotmpi.arrays import Array

PADDING = 2  # voxels beyond the covered box, for cubic interpolation up to its faces


@dataclass(frozen=True)
class Grid:
    """Voxel (i, j, k) has its centre at corner + (i + 1/2, j + 1/2, k + 1/2) * spacing.

    A window is a (2, dim) array: the first voxel index, and one past the last.
    """

    corner: Array
    spacing: Array
    shape: tuple[int, ...]

    @classmethod
    def covering(cls, low: Array, high: Array, voxel: float) -> "Grid":
        """A padded grid with voxel faces on the faces of the box from `low` to `high`."""
        counts = np.ceil((high - low) / voxel - 1e-9).astype(int)
        spacing = (high - low) / counts
        return cls(low - PADDING * spacing, spacing, tuple((counts + 2 * PADDING).tolist()))

    @property
    def dim(self) -> int:
        return len(self.shape)

    @property
    def whole(self) -> Array:
        return np.array([[0] * self.dim, self.shape])

    @property
    def covered(self) -> Array:
        """The low and high corners of the box inside the padding."""
        return self.corner + (self.whole + [[PADDING], [-PADDING]]) * self.spacing

    def window(self, low: Array, high: Array) -> Array:
        """The window that holds a box and its padding, cut to the grid."""
        first = np.floor((low - self.corner) / self.spacing + 1e-9) - PADDING
        last = np.ceil((high - self.corner) / self.spacing - 1e-9) + PADDING
        return np.clip([first, last], 0, self.shape).astype(np.int64)

    def axes(self, window: Array | None = None) -> list[Array]:
        """The voxel centres along each axis."""
        first, last = self.whole if window is None else window
        return [
            self.corner[k] + (np.arange(first[k], last[k]) + 0.5) * self.spacing[k]
            for k in range(self.dim)
        ]

    def centres(self, window: Array | None = None) -> Array:
        return tensor_points(self.axes(window))


def tensor_points(axes: list[Array]) -> Array:
    """Every combination of the coordinates, one a row, with the last axis fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def slices(window: Array, stride: int = 1) -> tuple[slice, ...]:
    return tuple(slice(first, last, stride) for first, last in window.T)
