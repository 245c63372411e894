"""The report, its main picture, and the files for ParaView."""

from pathlib import Path

from dotmpi.output.result import Result

FILES: tuple[str, ...] = ()


def piece_count(result: Result) -> int:
    return 0


def draw_piece(result: Result, piece: int, folder: Path) -> str:
    raise NotImplementedError


def write_page(result: Result, fragments: list[str], folder: Path) -> None:
    return None
