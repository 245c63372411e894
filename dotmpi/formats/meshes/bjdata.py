"""Binary JData, the little-endian binary twin of JSON in which binary JMesh files are written."""

from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from dotmpi.formats.meshes.cursor import BinaryCursor

_NUMBER_TYPES = {b"i": "i1", b"U": "u1", b"I": "i2", b"u": "u2", b"l": "i4", b"m": "u4"}
_NUMBER_TYPES |= {b"L": "i8", b"M": "u8", b"h": "f2", b"d": "f4", b"D": "f8", b"B": "u1"}
_CONSTANTS = {b"Z": None, b"T": True, b"F": False}


def decode_bjdata(path: Path, content: bytes) -> list[Any]:
    """The file's root values. Typed arrays come as NumPy arrays."""
    cursor = BinaryCursor(path, content, 0, "<")
    roots = []
    while content[cursor.offset : cursor.offset + 1].strip():
        roots.append(_value(cursor, cursor.raw(1)))
    return roots


def _value(cursor: BinaryCursor, marker: bytes) -> Any:
    while marker == b"N":  # padding
        marker = cursor.raw(1)
    if marker in _NUMBER_TYPES:
        return cursor.take(_NUMBER_TYPES[marker], 1, "numbers").item()
    if marker in _CONSTANTS:
        return _CONSTANTS[marker]
    if marker == b"C":
        return cursor.raw(1).decode("latin-1")
    if marker in (b"S", b"H"):
        return _string(cursor)
    if marker in (b"[", b"{"):
        return _container(cursor, is_object=marker == b"{")
    raise cursor.error(f"unknown binary JData marker {marker!r}; the file is damaged")


def _skip(cursor: BinaryCursor, marker: bytes) -> bool:
    found = cursor.content.startswith(marker, cursor.offset)
    cursor.offset += found
    return found


def _length(cursor: BinaryCursor) -> int:
    length = _value(cursor, cursor.raw(1))
    if not isinstance(length, int) or length < 0:
        raise cursor.error("expected a length; the file is damaged")
    return length


def _string(cursor: BinaryCursor) -> str:
    return cursor.raw(_length(cursor)).decode(errors="replace")


def _container(cursor: BinaryCursor, is_object: bool) -> Any:
    item_type = cursor.raw(1) if _skip(cursor, b"$") else None
    counted = _skip(cursor, b"#")
    if item_type is not None and (not counted or item_type not in (*_NUMBER_TYPES, b"C")):
        raise cursor.error("a typed container needs a numeric type and a count")
    if item_type and not is_object:
        return _typed_array(cursor, np.dtype("<" + _NUMBER_TYPES.get(item_type, "u1")))
    count = _length(cursor) if counted else None
    closing = b"}" if is_object else b"]"
    keys: list[str] = []
    items: list[Any] = []
    while len(items) != count and (counted or not _skip(cursor, closing)):
        if is_object:
            keys.append(_string(cursor))
        items.append(_value(cursor, item_type or cursor.raw(1)))
    return dict(zip(keys, items)) if is_object else items


def _typed_array(cursor: BinaryCursor, dtype: np.dtype[Any]) -> Any:
    size = _value(cursor, cursor.raw(1))
    # A shape within a further pair of brackets marks an array stored columns first.
    by_column = isinstance(size, list) and len(size) == 1 and isinstance(size[0], list | np.ndarray)
    size = size[0] if by_column else size
    shape = size.tolist() if isinstance(size, np.ndarray) else size
    shape = shape if isinstance(shape, list) else [shape]
    if len(shape) > 32 or not all(isinstance(n, int) and 0 <= n < 2**40 for n in shape):
        raise cursor.error("expected the shape of an array; the file is damaged")
    values = np.frombuffer(cursor.raw(prod(shape) * dtype.itemsize), dtype)
    return values.reshape(shape, order="F" if by_column else "C") if len(values) else values
