"""The variables of a MATLAB file, of version 5 to 7 or of version 7.3.

Numeric arrays come as arrays, text as str and single structures as dicts; anything else is None.
scipy.io is not used here, because a damaged type code can crash the whole process inside it.
"""

import struct
import zlib
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from dotmpi.arrays import Array
from dotmpi.errors import InputError
from dotmpi.formats.text import read_bytes

_HEADER_BYTES = 128
_STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORED_TYPES |= {12: "i8", 13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT_CLASS, _CHAR_CLASS, _NUMERIC_CLASSES = 2, 4, range(6, 16)
_COMPLEX_FLAG = 0x800
_DEEPEST_STRUCTURE = 3
_BEST_COMPRESSION = 1100  # deflate cannot do better than about 1,030 to 1


def read_variables(path: Path, wanted: frozenset[str]) -> dict[str, Any]:
    """Every structure, and the other variables and fields whose lower-case name is `wanted`."""
    header = read_bytes(path, _HEADER_BYTES)
    if header.endswith((b"\0\2IM", b"\2\0MI")):  # the version, then the byte order
        return _read_hdf5(path, wanted)
    byte_order = {b"IM": "<", b"MI": ">"}.get(header[_HEADER_BYTES - 2 :])
    if byte_order is None:
        raise InputError(f"{path}: the MATLAB header is cut short or damaged")
    return _Version5(path, byte_order, wanted).variables(read_bytes(path))


class _Version5:
    def __init__(self, path: Path, byte_order: str, wanted: frozenset[str]) -> None:
        self._path = path
        self._order = byte_order
        self._wanted = wanted

    def variables(self, content: bytes) -> dict[str, Any]:
        found = {}
        for code, data in self._elements(memoryview(content)[_HEADER_BYTES:]):
            if code == _COMPRESSED:
                try:
                    code, data = self._next(self._elements(memoryview(zlib.decompress(data))))
                except zlib.error as error:
                    raise self._damaged(f"a variable cannot be unpacked ({error})") from None
            if code != _MATRIX:
                raise self._damaged(f"a variable has the unknown type {code}")
            name, value = self._matrix(data, None, 0)
            if isinstance(value, dict) or name.lower() in self._wanted:
                found[name] = value
        return found

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"{self._path}: {cause}; the file is cut short or damaged")

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        """Each element's type code and bytes."""
        while len(data):
            if len(data) < 8:
                raise self._damaged("the data end within a tag")
            code, size = struct.unpack_from(self._order + "II", data)
            if code >> 16:  # up to four bytes share the tag's eight
                yield code & 0xFFFF, data[4:8][: code >> 16]
                data = data[8:]
                continue
            if size > len(data) - 8:
                raise self._damaged(f"an item claims {size:,} bytes, but {len(data) - 8:,} remain")
            yield code, data[8 : 8 + size]
            data = data[8 + size + (0 if code == _COMPRESSED else -size % 8) :]

    def _next(self, elements: Iterator[tuple[int, memoryview]]) -> tuple[int, memoryview]:
        element = next(elements, None)
        if element is None:
            raise self._damaged("a variable ends early")
        return element

    def _numbers(self, elements: Iterator[tuple[int, memoryview]], kinds: str = "iuf") -> Array:
        code, data = self._next(elements)
        stored = _STORED_TYPES.get(code)
        if stored is None or stored[0] not in kinds or len(data) % int(stored[1]):
            raise self._damaged(f"an item has type {code} and {len(data):,} bytes")
        return np.frombuffer(data, self._order + stored)

    def _matrix(self, data: memoryview, field: str | None, depth: int) -> tuple[str, Any]:
        if not len(data):
            return field or "", None
        parts = self._elements(data)
        flags = int(self._numbers(parts, "iu")[:1].sum())
        kind = flags & 0xFF
        if kind not in (_STRUCT_CLASS, _CHAR_CLASS, *_NUMERIC_CLASSES) or flags & _COMPLEX_FLAG:
            return field or "", None
        shape = self._numbers(parts, "iu").tolist()
        own_name = bytes(self._next(parts)[1]).decode("latin-1")
        name = field or own_name
        if kind == _STRUCT_CLASS:
            readable = prod(shape) == 1 and depth < _DEEPEST_STRUCTURE
            return name, self._structure(parts, depth + 1) if readable else None
        if name.lower() not in self._wanted or not prod(shape):
            return name, None
        values = self._numbers(parts)
        if kind == _CHAR_CLASS:
            return name, _text(values)
        if len(values) != prod(shape) or not 2 <= len(shape) <= 32 or min(shape) < 0:
            claim = " by ".join(f"{length:,}" for length in shape[:32])
            raise self._damaged(f'"{name}" claims {claim} values, but holds {len(values):,}')
        return name, values.reshape(shape, order="F")

    def _structure(self, parts: Iterator[tuple[int, memoryview]], depth: int) -> dict[str, Any]:
        length = max(1, int(self._numbers(parts, "iu")[:1].sum()))
        names = bytes(self._next(parts)[1]).decode("latin-1")
        fields = {}
        for start in range(0, len(names), length):
            name = names[start : start + length].partition("\0")[0]
            _, value = self._matrix(self._next(parts)[1], name, depth)
            if isinstance(value, dict) or name.lower() in self._wanted:
                fields[name] = value
        return fields


def _text(codes: Array) -> str:
    """Only keywords are read as text, so ASCII is enough."""
    return codes.astype(np.uint8).tobytes().decode("ascii", errors="replace")


def _read_hdf5(path: Path, wanted: frozenset[str]) -> dict[str, Any]:
    import h5py

    def members(group: Any, depth: int) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name in group:
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            item = group[name]
            if isinstance(item, h5py.Group) and depth < _DEEPEST_STRUCTURE:
                found[name] = members(item, depth + 1)
            elif isinstance(item, h5py.Dataset) and name.lower() in wanted:
                found[name] = _dataset(path, name, item)
        return found

    try:
        with h5py.File(path, "r") as file:
            return members(file, 0)
    except InputError:
        raise
    except Exception as error:  # h5py maps HDF5's failures to many exception types
        raise InputError(f"{path}: cannot be read as a MATLAB 7.3 file: {error}") from None


def _dataset(path: Path, name: str, dataset: Any) -> Array | str | None:
    marks = dataset.attrs
    if dataset.dtype.kind not in "iuf" or "MATLAB_empty" in marks or not dataset.shape:
        return None
    if "MATLAB_object_decode" in marks:
        return None
    check_dataset_size(path, name, dataset)
    values = dataset[()].T  # MATLAB stores columns first
    is_text = marks.get("MATLAB_class") in (b"char", "char")
    return _text(values.ravel()) if is_text else values


def check_dataset_size(path: Path, name: str, dataset: Any) -> None:
    """HDF5 would fill what is missing with zeros, however much memory that takes."""
    claimed = prod(dataset.shape) * dataset.dtype.itemsize
    size = Path(dataset.file.filename).stat().st_size
    if claimed > _BEST_COMPRESSION * size:
        raise InputError(f'{path}: "{name}" claims {claimed:,} bytes in a file of {size:,}')
