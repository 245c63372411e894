"""Gmsh's MSH format, versions 2 and 4.1, as text or binary.

meshio is not used here: it loops in Python over the elements of version 2, allocates whatever
a header claims, and fails on version 4.1 when only some entities are in physical groups.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dotmpi.arrays import Array
from dotmpi.errors import InputError
from dotmpi.formats.meshes.cursor import BinaryCursor, Cursor, TextCursor
from dotmpi.formats.meshes.raw import SHAPE_DIMENSIONS, Block, Numbering, RawMesh
from dotmpi.formats.meshes.tables import line_at
from dotmpi.formats.text import read_bytes, read_text

# fmt: off
_NODES_BY_TYPE = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 43: 36,
                 44: 45, 45: 55, 46: 66},
    "quadrilateral": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 71: 84, 72: 120,
                    73: 165, 74: 220, 75: 286, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55},
}
# fmt: on
ELEMENT_TYPES = {
    code: (shape, nodes) for shape, types in _NODES_BY_TYPE.items() for code, nodes in types.items()
}
_NUMERIC_SECTIONS = ("Entities", "PartitionedEntities", "Nodes", "ParametricNodes", "Elements")
_FORMAT_LINE = r"\$MeshFormat\s+(\d+(?:\.\d+)?)[ \t]+([01])[ \t]+([48])[ \t\r]*\n"
_TEXT_OPENING = re.compile(r"\s*\$(\w+)")
_BINARY_OPENING = re.compile(rb"\s*\$(\w+)\r?\n")
_BINARY_COUNT = re.compile(rb"(\d{1,18})\r?\n")
_PHYSICAL_NAME = re.compile(r'(\d)\s+-?(\d{1,9})\s+"?(.*?)"?')


@dataclass(frozen=True)
class _Elements:
    shape: str
    node_tags: Array
    entities: Array
    groups: Array  # physical groups; 0 for none


@dataclass
class _Contents:
    """What the sections have given so far."""

    version: int
    size: str  # the kind of version 4's counts and tags
    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by dimension and group
    groups: dict[tuple[int, int], list[int]] = field(default_factory=dict)  # by dimension, entity
    node_tags: list[Array] = field(default_factory=list)
    points: list[Array] = field(default_factory=list)
    elements: list[_Elements] = field(default_factory=list)


def read_gmsh(path: Path) -> RawMesh:
    content = read_bytes(path)
    header = re.search(_FORMAT_LINE.encode(), content[:65536])
    if header and header[2] == b"1":
        version = header[1].decode()
        contents = _Contents(_major_version(path, version), "i" + header[3].decode())
        _read_binary_sections(path, content, header.end(), contents)
    else:
        text = read_text(path)
        text_header = re.search(_FORMAT_LINE, text)
        if not text_header:
            raise InputError(f'{path}: expected $MeshFormat and a line such as "4.1 0 8"')
        version = text_header[1]
        contents = _Contents(_major_version(path, version), "i8")
        _read_text_sections(path, text, text_header.start(), contents)
    return _assembled(path, f"Gmsh {version}", contents)


def _major_version(path: Path, version: str) -> int:
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"{path}: Gmsh format {version} is not supported; save as 4.1 or 2.2")
    return int(version[0])


def _read_text_sections(path: Path, text: str, offset: int, contents: _Contents) -> None:
    while opening := _TEXT_OPENING.match(text, offset):
        name, line = opening[1], line_at(text, opening.end())
        end = text.find(f"$End{name}", opening.end())
        body = text[opening.end() : end if end >= 0 else None]
        if name == "PhysicalNames":
            _read_names(path, body, contents)
        elif name in _NUMERIC_SECTIONS:  # even if unclosed, as its counts tell how much is lost
            cursor = TextCursor(path, body, line, f"${name}")
            _read_section(name, cursor, contents)
            cursor.finish()
        if end < 0:
            raise InputError(f"{path}, line {line}: ${name} has no $End{name}; it is cut short")
        offset = end + len(f"$End{name}")
    if rest := text[offset:].lstrip():
        line = line_at(text, len(text) - len(rest))
        raise InputError(f"{path}, line {line}: expected a section such as $Nodes")


def _read_binary_sections(path: Path, content: bytes, offset: int, contents: _Contents) -> None:
    byte_order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(content[offset : offset + 4])
    if byte_order is None:
        raise InputError(f"{path}: the byte-order mark after $MeshFormat is damaged")
    cursor = BinaryCursor(path, content, offset + 4, byte_order)
    name = "MeshFormat"
    while True:
        closing = f"$End{name}".encode()
        end = content.find(closing, cursor.offset)
        if end < 0:
            raise cursor.error(f"${name} has no $End{name}; the file is cut short")
        skipped = content[cursor.offset : end]
        if name == "PhysicalNames":
            _read_names(path, skipped.decode(errors="replace"), contents)
        elif name in _NUMERIC_SECTIONS and skipped.strip():
            raise cursor.error(f"${name} holds {len(skipped):,} more bytes than it announces")
        cursor.offset = end + len(closing)
        opening = _BINARY_OPENING.match(content, cursor.offset)
        if not opening:
            break
        name, cursor.offset = opening[1].decode(), opening.end()
        if name in _NUMERIC_SECTIONS:
            _read_section(name, cursor, contents)
    if content[cursor.offset :].strip():
        raise cursor.error("expected a section such as $Nodes")


def _read_names(path: Path, body: str, contents: _Contents) -> None:
    for row in body.strip().split("\n")[1:]:
        if entry := _PHYSICAL_NAME.fullmatch(row.strip()):
            contents.names[int(entry[1]), int(entry[2])] = entry[3]
        elif row.strip():
            raise InputError(f"{path}: expected dimension, tag and name, not {row[:40]!r}")


def _read_section(name: str, cursor: Cursor, contents: _Contents) -> None:
    if name == "ParametricNodes":
        raise cursor.error("parametric nodes need format 4.1; or set Mesh.SaveParametric = 0")
    if name.endswith("Entities"):
        _read_entities(cursor, contents, partitioned=name == "PartitionedEntities")
    elif contents.version == 4:
        (_read_node_blocks if name == "Nodes" else _read_element_blocks)(cursor, contents)
    elif name == "Nodes":
        tags, points = cursor.records(_count_line(cursor), [("i4", 1), ("f8", 3)], "nodes")
        contents.node_tags.append(tags[:, 0])
        contents.points.append(points)
    else:
        contents.elements.extend(_element_list(cursor))


def _read_entities(cursor: Cursor, contents: _Contents, partitioned: bool) -> None:
    def tag_list() -> list[int]:
        return cursor.integers("i4", cursor.integers(contents.size, 1)[0])

    if partitioned:
        _, ghosts = cursor.integers(contents.size, 2)
        cursor.take("i4", 2 * ghosts, "ghost entity tags")
    for dim, count in enumerate(cursor.integers(contents.size, 4)):
        for _ in range(count):
            (tag,) = cursor.integers("i4", 1)
            if partitioned:
                cursor.integers("i4", 2)  # the parent
                tag_list()  # the partitions
            cursor.take("f8", 6 if dim else 3, "bounding coordinates")
            contents.groups[dim, tag] = tag_list()
            if dim:
                tag_list()  # the boundary


def _read_node_blocks(cursor: Cursor, contents: _Contents) -> None:
    blocks, total, _, _ = cursor.integers(contents.size, 4)
    held = 0
    for _ in range(blocks):
        dim, _, parametric = cursor.integers("i4", 3)
        if dim not in range(4):
            raise cursor.error(f"a block of nodes has dimension {dim}; the file is damaged")
        (count,) = cursor.integers(contents.size, 1)
        contents.node_tags.append(cursor.take(contents.size, count, "nodes"))
        (points,) = cursor.records(count, [("f8", 3 + dim * bool(parametric))], "nodes")
        contents.points.append(points[:, :3])
        held += count
    _check_total(cursor, total, held, "nodes")


def _read_element_blocks(cursor: Cursor, contents: _Contents) -> None:
    blocks, total, _, _ = cursor.integers(contents.size, 4)
    held = 0
    for _ in range(blocks):
        dim, entity, code = cursor.integers("i4", 3)
        (count,) = cursor.integers(contents.size, 1)
        shape, nodes = _element_type(cursor, code)
        (rows,) = cursor.records(count, [(contents.size, 1 + nodes)], "elements")
        # One copy a group, as in version 2, so that overlaps are settled in one place.
        for group in contents.groups.get((dim, entity)) or [0]:
            entities, groups = np.full(count, entity), np.full(count, group)
            contents.elements.append(_Elements(shape, rows[:, 1:], entities, groups))
        held += count
    _check_total(cursor, total, held, "elements")


def _check_total(cursor: Cursor, claimed: int, held: int, what: str) -> None:
    if claimed != held:
        raise cursor.error(
            f"the header claims {claimed:,} {what}, but the file holds {held:,}; "
            "it is cut short or damaged"
        )


def _element_type(cursor: Cursor, code: int) -> tuple[str, int]:
    if code not in ELEMENT_TYPES:
        raise cursor.error(f"unsupported Gmsh element type {code}")
    return ELEMENT_TYPES[code]


def _count_line(cursor: Cursor) -> int:
    """Version 2 writes its counts as text even in binary files."""
    if not isinstance(cursor, BinaryCursor):
        return cursor.integers("i8", 1)[0]
    count = _BINARY_COUNT.match(cursor.content, cursor.offset)
    if not count:
        raise cursor.error("expected a line with a count")
    cursor.offset = count.end()
    return int(count[1])


def _element_list(cursor: Cursor) -> Iterator[_Elements]:
    """Version 2's elements, each run of one type and number of tags taken in one step."""
    total = _count_line(cursor)
    if isinstance(cursor, BinaryCursor):
        words = np.frombuffer(
            cursor.content, cursor.byte_order + "i4", cursor.left // 4, cursor.offset
        )
    else:
        assert isinstance(cursor, TextCursor)
        words = cursor.take("i8", cursor.left, "elements")
    binary = isinstance(cursor, BinaryCursor)
    start = held = 0
    while held < total and start + 3 <= len(words):
        header = words[start : start + 3].tolist()
        code, count, tags = header if binary else (header[1], 1, header[2])
        if binary and words[start : start + 2].tobytes().startswith(b"\n$End"):
            break
        shape, nodes = _element_type(cursor, code)
        if count < 1 or tags < 0:
            raise cursor.error(f"element {held + 1:,} is damaged")
        if count > 1:  # one binary header for many elements
            start, width = start + 3, 1 + tags + nodes
            count = min(count, (len(words) - start) // width)
        else:
            width = (4 if binary else 3) + tags + nodes
            repeated = slice(0 if binary else 1, 3)
            count = _run_length(words[start:], width, repeated)
        if not count:
            break
        rows = words[start : start + count * width].reshape(count, width)[:, -(tags + nodes) :]
        groups, entities = (rows[:, k] if tags > k else np.zeros(count, int) for k in range(2))
        yield _Elements(shape, rows[:, tags:], entities, groups)
        start, held = start + count * width, held + count
    _check_total(cursor, total, held, "elements")
    if isinstance(cursor, BinaryCursor):
        cursor.offset += 4 * start
    elif start < len(words):
        raise cursor.error(f"more follows than the {total:,} elements that the header announces")


def _run_length(words: Array, width: int, repeated: slice) -> int:
    """How many whole rows at the start of `words` agree in the `repeated` columns."""
    available = len(words) // width
    checked = 0
    while checked < available:
        stop = min(available, 4 * checked + 16)  # growing steps keep many short runs cheap
        rows = words[checked * width : stop * width].reshape(-1, width)
        differs = (rows[:, repeated] != words[repeated]).any(axis=1)
        if differs.any():
            return checked + int(differs.argmax())
        checked = stop
    return available


def _assembled(path: Path, format_name: str, contents: _Contents) -> RawMesh:
    if not contents.points or not contents.elements:
        missing = "$Elements" if contents.points else "$Nodes"
        raise InputError(f"{path}: {missing} is missing or empty; the file holds no mesh")
    numbering = Numbering(path, np.concatenate(contents.node_tags), "node")
    dim = max(SHAPE_DIMENSIONS[part.shape] for part in contents.elements)
    solid = [part for part in contents.elements if SHAPE_DIMENSIONS[part.shape] == dim]
    by_entity = not any(part.groups.any() for part in solid)
    if by_entity:
        entities = np.concatenate([part.entities for part in solid])
        by_entity = bool((entities != entities[:1]).any())
    raw = RawMesh(path, format_name, np.concatenate(contents.points), [])
    for part in contents.elements:
        nodes = numbering.positions(path, part.node_tags, "an element")
        # A negative group only says that the entity is reversed.
        labels = part.entities if by_entity else np.abs(part.groups)
        raw.blocks.append(Block(part.shape, nodes, labels))
    if by_entity:
        raw.notices.append("No cell is in a physical group, so regions are the entities' tags.")
    else:
        raw.region_names = {name: tag for (d, tag), name in contents.names.items() if d == dim}
    return raw
