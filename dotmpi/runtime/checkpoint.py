"""Finished pieces of work, one small file each, so that any number of ranks can resume."""

import hashlib
import io
import shutil
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dotmpi.arrays import Array
from dotmpi.runtime.files import explained, replacing

Record = dict[str, Array]

FORMAT_VERSION = 1


def fingerprint(*parts: Any) -> str:
    """A digest of arrays and plain values, the same in every process."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype.str}{part.shape}".encode())
            digest.update(np.ascontiguousarray(part).data)
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()


class Checkpoint:
    """The saved work of one stage. Its folder is named for everything the work depends on."""

    def __init__(self, output: Path, stage: str, identity: str) -> None:
        self._stage = stage
        self.folder = output / "checkpoint" / f"{stage}-v{FORMAT_VERSION}-{identity[:24]}"

    def open(self) -> str | None:
        """Make the folder and drop another case's. Returns what to tell the user."""
        stale = [p for p in self.folder.parent.glob(f"{self._stage}-*") if p != self.folder]
        saved = len(list(self.folder.glob("*.npz")))
        with explained(self.folder):
            for folder in stale:
                shutil.rmtree(folder)
            self.folder.mkdir(parents=True, exist_ok=True)
        if stale:
            return f"the case has changed since the {self._stage} checkpoint: starting it afresh"
        return f"resuming from {saved} saved steps of the {self._stage}" if saved else None

    def load(self, name: str) -> Record | None:
        """The record saved as `name`; None if it is missing or damaged, and so must be redone."""
        try:
            with np.load(self.folder / f"{name}.npz") as archive:
                return {key: archive[key] for key in archive.files}
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, name: str, record: Record) -> None:
        # Packed in memory: on a full disk, NumPy leaves an open archive that prints a traceback.
        packed = io.BytesIO()
        np.savez(packed, **record)
        with replacing(self.folder / f"{name}.npz") as partial:
            partial.write_bytes(packed.getbuffer())

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        with suppress(OSError):  # it may hold another stage's work
            self.folder.parent.rmdir()
