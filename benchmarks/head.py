"""a sphere in the five-tissue head, simulated on a refined mesh"""

import os
from pathlib import Path

from benchmarks.harness import dotmpi, figure, fresh, result, settings

from tests import phantoms  # isort: skip

import numpy as np

from dotmpi.formats.meshes import read_mesh_set
from dotmpi.geometry.domains import MeshDomain

ON_SCALP = np.array([133.5, 90.2, 200.1])
# Round values typical of the near infrared; the CSF scatters enough for diffusion to apply.
TISSUES = {
    "2": {"mua": 0.018, "musp": 0.8},
    "3": {"mua": 0.014, "musp": 0.9},
    "4": {"mua": 0.004, "musp": 0.3},
    "5": {"mua": 0.02, "musp": 0.9},
    "6": {"mua": 0.02, "musp": 1.2},
}


def main() -> None:
    if not (samples := os.environ.get("DOTMPI_SAMPLES")):
        print("skipped: DOTMPI_SAMPLES does not name the folder that holds head/head_atlas.mat")
        return
    atlas = Path(samples).resolve() / "head" / "head_atlas.mat"
    head = MeshDomain.build(read_mesh_set(atlas).mesh)
    _, (origin,), (inward,) = head.surface(ON_SCALP[None])
    across = np.linalg.svd(inward[None])[2][1:]
    lines = 9.0 * (np.arange(5) - 2)
    flat = phantoms.chessboard_probe(lines, lines, 0)
    probe = tuple(head.surface(origin + side[:, :2] @ across).foot for side in flat)
    centre = origin + 15 * inward + [2, -3] @ across
    folder = fresh("head")
    case = phantoms.write_case(
        folder, probe, 42, domain={"kind": "mesh", "file": str(atlas)},
        medium={"n": 1.37, "region": TISSUES}, target={"shape": "sphere"},
        inclusion=[{"shape": "sphere", "centre": centre, "size": 10, "mua": 0.06}],
        simulate={"noise": 0.002},
    )  # fmt: skip
    finer = settings("domain.refine=1", "domain.order=1")
    dotmpi("simulate", case, "-o", folder / "readings.csv", *finer)
    run = dotmpi(
        "solve",
        case,
        "-o",
        folder / "out",
        *settings(f"data.file={folder}/readings.csv"),
        watch=True,
    )
    (target,) = result(folder / "out")["targets"]
    figure("centre's error", np.linalg.norm(target["centre"] - centre), "mm", most=2)
    figure("size, of a true 10", target["size"], "mm")
    figure("time", run.seconds, "s", most=120)
    figure("memory in all", run.total_bytes / 1e9, "GB")
