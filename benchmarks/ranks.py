"""what more ranks do to time and memory, on the cube with quadratic elements"""

from concurrent.futures import ThreadPoolExecutor
from statistics import median

from benchmarks.harness import dotmpi, figure, fresh, result, settings
from benchmarks.scale import KEYS

# Each stage's time on P ranks is projected as serial + work / min(P, pieces) + bytes / BANDWIDTH.
BANDWIDTH = 1e9
HEADINGS = "serial s", "work s", "MB sent", "64 ranks", "1,024"


def main() -> None:
    medium = settings(*KEYS, "domain.spacing=1.12")

    def table(ranks: int, name: str = "ranks") -> float:
        unbound = {"OMPI_MCA_hwloc_base_binding_policy": "none"}
        return dotmpi(
            "table", "rod", *medium, "-o", fresh(name), ranks=ranks, watch=False, **unbound
        ).seconds

    one, two = map(median, zip(*[(table(1), table(2)) for _ in range(3)]))
    with ThreadPoolExecutor() as pool:
        side_by_side = max(pool.map(table, (1, 1), ("ranks", "twin")))
    figure("tables of 390,000 unknowns and 32 optodes, 1 rank, median of 3", one, "s")
    figure("  faster on 2 ranks by", one / two, "x", least=1.7)
    figure("  the machine's ceiling: two separate jobs at once gain", 2 * one / side_by_side, "x")

    few = settings("data.separation=[0, 9]", f"data.exclude={[f'S{k}' for k in range(2, 9)]}")
    earlier = None
    for ranks in (1, 2, 4, 8):
        large, small = (
            dotmpi("table", "rod", *few, *keys, "-o", fresh("ranks"), ranks=ranks, watch=True)
            for keys in (settings("domain.spacing=0.635"), [])
        )
        share = (large.total_bytes - small.total_bytes) / ranks / 1e6
        figure(
            f"2 million unknowns: the mesh's memory a rank, on {ranks}", share, "MB", most=earlier
        )
        figure("  the largest rank, all told", large.rank_bytes / 1e6, "MB")
        earlier = share

    two_spheres = settings("medium.convention=redbird", "target.count=2")
    dotmpi("solve", "rod", *medium, *two_spheres, "-o", folder := fresh("ranks"))
    print(f"{'stage, on 2 ranks':<20}" + "".join(f"{heading:>10}" for heading in HEADINGS))
    for name, stage in result(folder)["stages"].items():
        serial, work = stage["serial_seconds"], sum(stage["busy_seconds"])
        sent, most = sum(stage["bytes_sent"]), _most_ranks(name)
        projected = [serial + work / min(ranks, most) + sent / BANDWIDTH for ranks in (64, 1024)]
        print(
            f"{name:<20}" + "".join(f"{x:>10.2f}" for x in (serial, work, sent / 1e6, *projected))
        )


def _most_ranks(stage: str) -> int:
    """How many ranks a stage of this case can keep busy."""
    # 32 solves of 10,000 unknowns a rank; 256 channels; 8 replicas; 10 coordinates; 4 profiles.
    widths = {"Green's functions": 32 * 39, "tables": 256, "annealing": 8, "refinement": 10}
    return widths.get(stage, 4)
