"""Reading a user's file as bytes or as text, however an editor or spreadsheet saved it."""

import codecs
import re
import stat
from pathlib import Path

from dotmpi.errors import InputError

MM_PER_UNIT = {"mm": 1.0, "cm": 10.0, "m": 1000.0}

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_BINARY_SIGNATURES = (
    (b"PK\x03\x04", "a zip archive or a workbook (.xlsx, .ods); unpack it or save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook (.xls); save it as CSV"),
    (b"\x1f\x8b", "compressed with gzip; unpack it"),
    (b"\x89HDF", "an HDF5 file"),
    (b"MATLAB 5.0 MAT", "a MATLAB file"),
    (b"MATLAB 7.3 MAT", "a MATLAB file"),
)
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19]")
_OTHER_LINE_ENDS = ("\r\r\n", "\r\n", "\r", "\x85", "\u2028", "\u2029")
_SNIFFED_BYTES = 4096


def read_bytes(path: Path, limit: int = -1) -> bytes:
    """The file's bytes, or only the first `limit` of them."""
    try:
        mode = path.stat().st_mode
        if stat.S_ISDIR(mode):
            raise InputError(f"{path}: this is a folder, not a file")
        if not stat.S_ISREG(mode):  # a pipe or a device could keep us waiting for ever
            raise InputError(f"{path}: this is not an ordinary file")
        with path.open("rb") as file:
            return file.read(limit)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {reason}") from None


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, its lines ending in \\n. `encoding` is for a file that marks none."""
    content = read_bytes(path)
    for signature, kind in _BINARY_SIGNATURES:
        if content.startswith(signature):
            raise InputError(f"{path}: expected text, but this is {kind}")
    text = _decode(path, content, encoding).lstrip("\ufeff").rstrip("\x1a")  # DOS's end mark
    for line_end in _OTHER_LINE_ENDS:
        text = text.replace(line_end, "\n")
    if control := _CONTROL_CHARACTER.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{path}, line {line}: expected text, but found the byte {ord(control[0]):#04x}; "
            "the file is binary or damaged"
        )
    return text


def _decode(path: Path, content: bytes, encoding: str | None) -> str:
    marked = (name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark))
    encoding = next(marked, None) or encoding or _wide_encoding(content)
    if encoding is None:
        # Numbers and keywords are the same in every legacy code page; only labels can differ.
        for guess in ("utf-8", "cp1252"):
            try:
                return content.decode(guess)
            except UnicodeDecodeError:
                continue
        return content.decode("latin-1").replace("\x85", "\u2026")  # not a line end here
    try:
        return content.decode(encoding)
    except UnicodeError as error:
        where = f" at byte {error.start}" if isinstance(error, UnicodeDecodeError) else ""
        raise InputError(
            f"{path}: not valid {encoding} text{where}; "
            "the file is cut short, damaged or in another encoding"
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            f'{path}: unknown encoding "{encoding}"; use a name such as "utf-8" or "cp1252"'
        ) from None


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, told by where mostly-ASCII text has its zero bytes."""
    start = content[:_SNIFFED_BYTES]
    if len(start) < 4:
        return None
    lanes = (start[offset::4] for offset in range(4))
    mostly_zero = tuple(2 * lane.count(0) > len(lane) for lane in lanes)
    patterns: dict[tuple[bool, ...], str] = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return patterns.get(mostly_zero)
