"""Putting a run's files into its folder together, or not at all."""

import shutil
from pathlib import Path

from dotmpi.errors import DotmpiError
from dotmpi.output.result import CASE_NAME, RESULT_NAME, Result, write_result
from dotmpi.runtime.files import explained
from dotmpi.runtime.job import Job

_CASE_HEADER = "# Written by dotmpi: every value that this run used.\n"
_STAGING = ".unfinished"


def write_run(job: Job, folder: Path, result: Result, case_text: str | None, report: bool) -> None:
    """Write the report, and with `case_text` the result too. Earlier files stay till then."""
    from dotmpi.output import report as reports

    staging = folder / _STAGING

    def begin() -> None:
        with explained(staging):
            shutil.rmtree(staging, ignore_errors=True)
            staging.mkdir()

    def draw(piece: int) -> str | DotmpiError:
        """Returns its failure, so that the root can clear up, and every rank raise it."""
        try:
            with explained(folder):
                return reports.draw_piece(result, piece, staging)
        except DotmpiError as error:
            return error

    def finish() -> None:
        try:
            fragments = []
            for piece in drawn:
                if isinstance(piece, DotmpiError):
                    raise piece
                fragments.append(piece)
            with explained(folder):
                if report:
                    reports.write_page(result, fragments, staging)
                if case_text is not None:
                    name = _name_for_case(job, folder)
                    (staging / name).write_text(_CASE_HEADER + case_text, encoding="utf-8")
                    write_result(staging, result)
                for name in reports.FILES:
                    (folder / name).unlink(missing_ok=True)
                # result.json goes last: its arrival says that the run is whole.
                for path in sorted(staging.iterdir(), key=lambda path: path.name == RESULT_NAME):
                    path.replace(folder / path.name)
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    job.team.on_root(begin)
    drawn = job.map(reports.piece_count(result), draw) if report else []
    job.team.on_root(finish)


def _name_for_case(job: Job, folder: Path) -> str:
    """A case.toml that the user wrote is never replaced."""
    path = folder / CASE_NAME
    if not path.is_file() or path.read_bytes().startswith(_CASE_HEADER.encode()):
        return CASE_NAME
    job.say(f"{path} is yours and stays; the values used go to case.resolved.toml")
    return "case.resolved.toml"
