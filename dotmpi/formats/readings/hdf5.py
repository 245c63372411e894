"""Numbers and strings from HDF5 datasets, in whichever shape and type they were written."""

import math
from pathlib import Path

import h5py
import numpy as np

from dotmpi.arrays import Array
from dotmpi.errors import InputError

_BEST_COMPRESSION = 1100  # deflate cannot do better than 1032 to 1


def key_of(group: h5py.Group, name: str) -> str:
    return f"{group.name.rstrip('/')}/{name}"


def contents(path: Path, dataset: h5py.Dataset) -> Array:
    """The dataset's values, unless its header claims more than the file can hold."""
    if dataset.shape is None:
        return np.empty(0)
    claimed = math.prod(dataset.shape) * dataset.dtype.itemsize
    held = path.stat().st_size
    filtered = dataset.id.get_create_plist().get_nfilters() > 0
    if claimed > held * (_BEST_COMPRESSION if filtered else 1):
        raise InputError(
            f"{path}: {dataset.name} claims {' x '.join(map(str, dataset.shape))} values, "
            f"{claimed:,} bytes, but the whole file has {held:,}; it is damaged or unfinished"
        )
    return np.asarray(dataset[()])


def optional_numbers(path: Path, group: h5py.Group, name: str) -> Array | None:
    """None if the dataset is missing or empty."""
    if name not in group:
        return None
    dataset = group[name]
    values = contents(path, dataset) if isinstance(dataset, h5py.Dataset) else None
    if values is not None and not values.size:
        return None
    if values is None or values.dtype.kind not in "biuf":
        raise InputError(f"{path}: {key_of(group, name)} does not hold real numbers")
    return values.astype(float, copy=False)


def numbers(path: Path, group: h5py.Group, name: str) -> Array:
    values = optional_numbers(path, group, name)
    if values is None:
        raise InputError(f"{path}: {key_of(group, name)} is missing or empty")
    return values


def strings(path: Path, group: h5py.Group, name: str) -> list[str]:
    """Flattened; an empty list if the dataset is missing."""
    if name not in group or not isinstance(group[name], h5py.Dataset):
        return []
    return [
        (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")
        for value in contents(path, group[name]).ravel().tolist()
    ]
