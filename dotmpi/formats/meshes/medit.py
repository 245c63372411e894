"""Medit's .mesh (text) and .meshb (binary) formats.

meshio is not used here: it stops at keywords that it does not know in text files, and skips
elements of higher order in binary ones.
"""

import re
from pathlib import Path

import numpy as np

from dotmpi.errors import InputError
from dotmpi.formats.meshes.cursor import BinaryCursor, Cursor, TextCursor
from dotmpi.formats.meshes.raw import Block, RawMesh
from dotmpi.formats.meshes.tables import line_at
from dotmpi.formats.text import read_bytes, read_text

# Keyword: its code in binary files, the shape, and the number of nodes.
_ELEMENTS = {
    "edges": (5, "line", 2),
    "triangles": (6, "triangle", 3),
    "trianglesp2": (24, "triangle", 6),
    "trianglesp3": (90, "triangle", 10),
    "trianglesp4": (91, "triangle", 15),
    "quadrilaterals": (7, "quadrilateral", 4),
    "quadrilateralsq2": (27, "quadrilateral", 9),
    "tetrahedra": (8, "tetrahedron", 4),
    "tetrahedrap2": (30, "tetrahedron", 10),
    "tetrahedrap3": (96, "tetrahedron", 20),
    "tetrahedrap4": (97, "tetrahedron", 35),
    "prisms": (9, "wedge", 6),
    "prismsp2": (86, "wedge", 18),
    "pyramids": (49, "pyramid", 5),
    "pyramidsp2": (87, "pyramid", 14),
    "hexahedra": (10, "hexahedron", 8),
    "hexahedraq2": (33, "hexahedron", 27),
}
_OLD_SPELLINGS = {"hexaedra": "hexahedra", "pentahedra": "prisms"}
_KEYWORDS = {3: "dimension", 4: "vertices", 54: "end"}
_KEYWORDS |= {code: keyword for keyword, (code, _, _) in _ELEMENTS.items()}
_WORD = re.compile(r"[A-Za-z][A-Za-z]\w*")  # two letters, so that no exponent is one


def read_medit_text(path: Path) -> RawMesh:
    text = re.sub(r'#.*|".*"', "", read_text(path))
    raw = RawMesh(path, "Medit", np.empty((0, 3)), [])
    words = list(_WORD.finditer(text))
    for word, end in zip(words, [word.start() for word in words[1:]] + [len(text)]):
        keyword = _OLD_SPELLINGS.get(word[0].lower(), word[0].lower())
        if keyword == "end":
            return raw
        if keyword in _KEYWORDS.values():
            line = line_at(text, word.start())
            cursor = TextCursor(path, text[word.end() : end], line, word[0])
            _read_section(keyword, cursor, "i8", "f8", raw)
            cursor.finish()
    raise InputError(f'{path}: the closing "End" is missing, so the file seems cut short')


def read_medit_binary(path: Path) -> RawMesh:
    content = read_bytes(path)
    cursor = BinaryCursor(path, content, 4, "<" if content[0] else ">")
    (version,) = cursor.integers("i4", 1)  # 1 to 4, by detection
    real = "f4" if version == 1 else "f8"
    position = "i4" if version < 3 else "i8"
    integer = "i4" if version < 4 else "i8"
    raw = RawMesh(path, "Medit", np.empty((0, 3)), [])
    while (keyword := _KEYWORDS.get(cursor.integers("i4", 1)[0])) != "end":
        (following,) = cursor.integers(position, 1)
        if keyword:
            _read_section(keyword, cursor, integer, real, raw)
        elif following:
            cursor.raw(following - cursor.offset)
        if not following and not cursor.left:
            break
    return raw


def _read_section(keyword: str, cursor: Cursor, integer: str, real: str, raw: RawMesh) -> None:
    if keyword == "dimension":
        (dim,) = cursor.integers("i4", 1)
        if dim not in (2, 3):
            raise cursor.error(f"the dimension is {dim}; expected 2 or 3")
        raw.points = np.empty((0, dim))
        return
    (count,) = cursor.integers(integer, 1)
    if keyword == "vertices":
        fields = [(real, raw.points.shape[1]), (integer, 1)]
        raw.points, _ = cursor.records(count, fields, "vertices")
    else:
        _, shape, width = _ELEMENTS[keyword]
        nodes, labels = cursor.records(count, [(integer, width), (integer, 1)], keyword)
        raw.blocks.append(Block(shape, nodes - 1, labels[:, 0]))
