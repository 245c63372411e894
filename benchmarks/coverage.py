"""how often each 95% interval holds the truth, over noise drawn onto mesh-free readings"""

import json
import sys

from benchmarks.harness import WORK, figure, fresh, run

DRAWS = 200
ROD = {"centre": [0, -4], "size": 5, "mua": 0.06}
DISK = {"centre": [0, 10], "size": 5, "mua": 0.22}
# name: (truth, noise, its part in proportion to phi, whether the solver is told it)
EXPERIMENTS = {
    "rod, noise 0.001": (ROD, 0.001, 0.0, True),
    "rod, noise 0.01": (ROD, 0.01, 0.0, True),
    "2D disk, noise 0.002, not stated": (DISK, 0.002, 0.0, False),
    "2D disk, noise 3% of phi, not stated": (DISK, 0.0, 0.03, False),
}


def main() -> None:
    folder = fresh("coverage")
    run(["mpirun", "--oversubscribe", "-n", 2, sys.executable, "-m", "benchmarks.coverage"])
    parts = [json.loads(path.read_text()) for path in folder.glob("*.json")]
    for name in EXPERIMENTS:
        draws = [draw for part in parts for draw in part[name]]
        for quantity in draws[0]:
            share = 100 * sum(draw[quantity] for draw in draws) / len(draws)
            figure(f"{name}: {quantity}, of {len(draws)} draws", share, "%", 90, 99)


def _draw_on_this_rank() -> None:
    from tests import phantoms  # isort: skip

    import numpy as np
    from mpi4py import MPI

    rank, ranks = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
    folder, covered = WORK / "coverage" / str(rank), {}
    folder.mkdir()
    for name, (truth, noise, relative, stated) in EXPERIMENTS.items():
        case, exact = ("rod", phantoms.CUBE_ROD)
        if truth is DISK:
            case, exact = "strip", phantoms.REFERENCE / "halfplane_disk.csv"
        phi, covered[name] = phantoms.phi_of(exact), []
        for seed in range(rank, DRAWS, ranks):
            noisy = phi + (noise + relative * phi) * np.random.default_rng(seed).normal(
                size=len(phi)
            )
            data = phantoms.write_phi(folder / "draw.csv", exact, noisy, noise if stated else None)
            found = phantoms.solve(case, folder, f"data.file={data}", "target.count=1")
            covered[name].append(phantoms.covers(found.targets[0], truth))
    folder.with_suffix(".json").write_text(json.dumps(covered))


if __name__ == "__main__":
    _draw_on_this_rank()
