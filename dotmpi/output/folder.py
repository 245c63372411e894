"""Putting a run's files into its folder together, or not at all."""

import shutil
from pathlib import Path

from dotmpi.output.result import CASE_NAME, RESULT_NAME, Result, write_result
from dotmpi.runtime.files import explained
from dotmpi.runtime.job import Job

_STAGING = ".unfinished"


def write_run(job: Job, folder: Path, result: Result, case_text: str | None, report: bool) -> None:
    """Write the report, and with `case_text` the result too. Earlier files stay until all is ready."""
    from dotmpi.output import report as reports

    staging = folder / _STAGING

    def begin() -> None:
        with explained(staging):
            shutil.rmtree(staging, ignore_errors=True)
            staging.mkdir()

    def draw(piece: int) -> str:
        with explained(folder):
            return reports.draw_piece(result, piece, staging)

    def finish() -> None:
        try:
            with explained(folder):
                if report:
                    reports.write_page(result, fragments, staging)
                if case_text is not None:
                    (staging / CASE_NAME).write_text(case_text, encoding="utf-8")
                    write_result(staging, result)
                for name in reports.FILES:
                    (folder / name).unlink(missing_ok=True)
                # result.json goes last: its arrival says that the run is whole.
                for path in sorted(staging.iterdir(), key=lambda path: path.name == RESULT_NAME):
                    path.replace(folder / path.name)
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    job.team.on_root(begin)
    fragments = job.map(reports.piece_count(result), draw) if report else []
    job.team.on_root(finish)
