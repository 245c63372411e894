"""A drawing as SVG that sits inside an HTML page."""

import struct
import zlib
from base64 import b64encode
from collections.abc import Sequence
from html import escape

from dotmpi.arrays import Array
from dotmpi.output.report.drawing import (
    DASH,
    GAP,
    SYMBOLS,
    Box,
    Clipped,
    Drawing,
    Item,
    Lines,
    Marks,
    Raster,
    Text,
)


def render(drawing: Drawing, description: str) -> str:
    return (
        f'<svg viewBox="0 0 {drawing.width:.0f} {drawing.height:.0f}" width="{drawing.width:.0f}" '
        f'role="img" aria-label="{escape(description)}" '
        f'stroke-linejoin="round" stroke-linecap="round">\n'
        f"{_all(drawing.items)}</svg>"
    )


def _all(items: Sequence[Item]) -> str:
    return "".join(_element(item) + "\n" for item in items)


def _element(item: Item) -> str:
    match item:
        case Lines():
            return _lines(item)
        case Marks():
            return _marks(item)
        case Text():
            return _text(item)
        case Raster():
            data = b64encode(_indexed_png(item.indices, item.palette)).decode()
            source = f'href="data:image/png;base64,{data}"'
            return f'<image {_place(item.box)} preserveAspectRatio="none" {source}/>'
        case Clipped():
            view = " ".join(f"{value:.1f}" for value in item.box)
            return f'<svg {_place(item.box)} viewBox="{view}">{_all(item.items)}</svg>'


def _place(box: Box) -> str:
    return 'x="{:.1f}" y="{:.1f}" width="{:.1f}" height="{:.1f}"'.format(*box)


def _path(points: Array, closed: bool) -> str:
    return "M" + ("%.1f %.1f " * len(points)) % tuple(points.ravel().tolist()) + "Z" * closed


def _lines(item: Lines) -> str:
    style = f'fill="{item.fill}" fill-opacity="{item.opacity:g}"' if item.fill else 'fill="none"'
    if item.stroke:
        style += f' stroke="{item.stroke}" stroke-width="{item.width:g}"'
    if item.dashed:
        style += f' stroke-dasharray="{DASH:g} {GAP:g}" stroke-linecap="butt"'
    return f'<path d="{"".join(_path(line, item.closed) for line in item.lines)}" {style}/>'


def _marks(item: Marks) -> str:
    if item.symbol == "dot":
        # Lines of no length with round caps: thousands of dots make one small element.
        path = ("M%.1f %.1fh0" * len(item.points)) % tuple(item.points.ravel().tolist())
        style = f'stroke="{item.fill}" stroke-width="{item.size:g}" opacity="{item.opacity:g}"'
        return f'<path d="{path}" {style}/>'
    titles = [f"<title>{escape(name)}</title>" for name in item.names] or [""] * len(item.points)
    marks = "".join(
        f'<path d="{_path(point + item.size * SYMBOLS[item.symbol], True)}">{title}</path>'
        for point, title in zip(item.points, titles)
    )
    style = f'fill="{item.fill}" stroke="{item.edge or "none"}" opacity="{item.opacity:g}"'
    return f"<g {style}>{marks}</g>"


def _text(item: Text) -> str:
    place = f'x="{item.x:.1f}" y="{item.y:.1f}" dy=".35em" text-anchor="{item.anchor}"'
    style = f'font-size="{item.size:g}" fill="{item.colour}"'
    if item.turned:
        place += f' transform="rotate(-90 {item.x:.1f} {item.y:.1f})"'
    if item.halo:
        style += ' stroke="#fff" stroke-width="3" paint-order="stroke"'
    return f"<text {place} {style}>{escape(item.text)}</text>"


def _indexed_png(indices: Array, palette: Array) -> bytes:
    rows, columns = indices.shape
    unfiltered = b"".join(b"\0" + row.tobytes() for row in indices)
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", columns, rows, 8, 3, 0, 0, 0),
        b"PLTE" + palette.tobytes(),
        b"IDAT" + zlib.compress(unfiltered, 3),
        b"IEND",
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )
