import os

import pytest

from dotmpi.errors import InputError
from dotmpi.formats.text import read_bytes, read_text

TEXT = "# \u00b5a of Zo\u00eb\u2019s phantom\n1 2 3\n"


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_with_or_without_a_mark(tmp_path, encoding, mark):
    (tmp_path / "a").write_bytes((mark + TEXT).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize("end", ["\r\n", "\r", "\r\r\n"])
def test_windows_code_page_and_line_ends(tmp_path, end):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", end).encode("cp1252") + b"\x1a")
    assert read_text(tmp_path / "a") == TEXT


def test_named_encoding_yields_to_a_mark(tmp_path):
    for saved in ("cp1251", "utf-16"):
        (tmp_path / "a").write_bytes("\u0444 1\n".encode(saved))
        assert read_text(tmp_path / "a", "cp1251") == "\u0444 1\n"


@pytest.mark.parametrize(
    ("content", "encoding", "message"),
    [
        (b"one\ntwo \x00\x01 three", None, "line 2.*binary"),
        (b"PK\x03\x04rest", None, "save it as CSV"),
        (TEXT.encode("utf-16")[:-1], None, "cut short"),
        (b"caf\xe9", "utf-8", "not valid utf-8 text at byte 3"),
        (b"text", "utf-9", "unknown encoding"),
        (b"text", "hex", "unknown encoding"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, content, encoding, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a", encoding)


def test_what_is_not_a_file_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, message in [("absent", "no such file"), (".", "folder"), ("pipe", "not an ordinary")]:
        with pytest.raises(InputError, match=message):
            read_bytes(tmp_path / name)
