"""Small cases, and real dotmpi processes to run them in."""

import json
import math
import os
import subprocess
import sys
from itertools import product
from pathlib import Path
from typing import NamedTuple

import pytest

PATIENCE = 240  # seconds; only a hang takes this long

# Root may write anywhere, so it gives up its rights to test what others may not do.
_AS_NOBODY = "setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"
ORDINARY_USER = _AS_NOBODY if os.geteuid() == 0 else ()

MEDIUM = """
[medium]
mua = 0.02
D = 0.33
n = 1.37

[data]
file = "readings.csv"

[search]
replicas = 4
seed = 3
"""
BOX = """
[domain]
kind = "box"
min = [-12, 0]
max = [12, 16]
voxel = 1.0

[target]
shape = "disk"

[[inclusion]]
shape = "disk"
centre = [2, 7]
size = 4
mua = 0.06
"""
DISC = """
[domain]
kind = "cylinder"
radius = 10
voxel = 1.0

[target]
shape = "disk"

[[inclusion]]
shape = "disk"
centre = [3, 2]
size = 5
mua = 0.1
"""
STRIP = """
[domain]
kind = "halfspace"
dim = 2
voxel = 1.0

[target]
shape = "disk"
count = "auto"

[[inclusion]]
shape = "disk"
centre = [-10, 5]
size = 3
mua = 0.06

[[inclusion]]
shape = "disk"
centre = [9, 6]
size = 3
mua = 0.08
"""
BOX_OPTODES = [(-7, 0), (0, 0), (7, 0), (-12, 8)], [(-7, 16), (0, 16), (7, 16), (12, 8)]
_RING = [(10 * math.cos(k * math.pi / 4), 10 * math.sin(k * math.pi / 4)) for k in range(8)]
DISC_OPTODES = _RING[::2], _RING[1::2]
STRIP_OPTODES = [(x, 0) for x in range(-21, 20, 8)], [(x, 0) for x in range(-17, 24, 8)]


class Solved(NamedTuple):
    case: Path
    folder: Path
    stdout: str


def write_case(folder, tables, optodes):
    """A case whose data file holds every pair of `optodes`, and no readings yet."""
    sources, detectors = (enumerate(points, 1) for points in optodes)
    rows = [
        f"{s},{d},{a[0]},{a[1]},{b[0]},{b[1]}" for (s, a), (d, b) in product(sources, detectors)
    ]
    (folder / "readings.csv").write_text("\n".join(["source,detector,sx,sy,dx,dy", *rows, ""]))
    (folder / "case.toml").write_text(MEDIUM + tables)
    return folder / "case.toml"


def simulated_case(folder, tables, optodes):
    case = write_case(folder, tables, optodes)
    run("simulate", case, "-o", folder / "readings.csv", "--noise", 0.001)
    return case


def start(
    *arguments, ranks=1, program=("-m", "dotmpi"), through=(), launcher=(), variables=None, cwd=None
):
    command = [*through, "mpirun", *launcher, "-n", ranks, sys.executable, *program, *arguments]
    return subprocess.Popen(
        list(map(str, command)),
        # Passing os.environ leaves out what MPI_Init has exported in this process.
        # mpirun would otherwise pause for seconds between the signals that end a failed job.
        env=os.environ | {"OMPI_MCA_odls_base_sigkill_timeout": "0"} | (variables or {}),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=cwd,
    )


def finish(job, status=0):
    """Wait for `job`, and check its exit status unless that is None."""
    try:
        stdout, stderr = job.communicate(timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        job.terminate()  # mpirun takes its ranks with it
        raise
    assert status in (None, job.returncode), f"exit {job.returncode}\n{stdout}{stderr}"
    return subprocess.CompletedProcess(job.args, job.returncode, stdout, stderr)


def run(*arguments, status=0, **how):
    return finish(start(*arguments, **how), status)


def mishap(what, function, rank=0, calls=0):
    """A `program` that is dotmpi, with `what` in store for one rank. See mishap.py."""
    return Path(__file__).with_name("mishap.py"), what, function, rank, calls


def answer(folder):
    """result.json without what describes the run instead of the answer."""
    fields = json.loads((folder / "result.json").read_text())
    return {key: value for key, value in fields.items() if key not in ("ranks", "stages")}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def the_error(done):
    """The one message of a failed run."""
    assert "Traceback" not in done.stderr, done.stderr
    assert done.stdout == ""
    messages = [line for line in done.stderr.splitlines() if line.startswith("error: ")]
    assert len(messages) == 1, done.stderr
    return messages[0]


def assert_alike(found, expected):
    """The same targets, up to a solver's tolerance or a compiler's rounding."""
    for ours, theirs in zip(found["targets"], expected["targets"], strict=True):
        for key in ("centre", "size", "mua", "strength"):
            assert ours[key] == pytest.approx(theirs[key], rel=1e-4), (key, ours, theirs)
