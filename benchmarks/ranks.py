"""what more ranks do to time and memory, on the cube with plain quadratic elements"""

from benchmarks.harness import dotmpi, figure, fresh, result, settings

# Each stage's time on P ranks is projected as serial + work / min(P, pieces) + bytes / BANDWIDTH.
BANDWIDTH = 1e9
HEADINGS = "serial s", "work s", "MB sent", "64 ranks", "1,024"


def main() -> None:
    medium = settings("domain.spacing=1.3")
    one, two = (dotmpi("table", "rod", *medium, "-o", fresh("ranks"), ranks=n) for n in (1, 2))
    figure("tables of 250,000 unknowns on 1 rank", one.seconds, "s")
    figure("  faster on 2 ranks by", one.seconds / two.seconds, "x", least=1.7)

    large = settings("domain.spacing=0.9", "data.separation=[0, 9]", "solver.method=amg")
    pair = settings(f"data.exclude={[f'S{k}' for k in range(2, 9)]}")
    earlier = None
    for ranks in (1, 2, 4, 8):
        peaks = [
            dotmpi("table", "rod", *keys, *pair, "-o", fresh("ranks"), ranks=ranks, watch=True)
            for keys in ([*large, *settings(f"solver.group={ranks}")], [])
        ]
        share = (peaks[0].total_bytes - peaks[1].total_bytes) / ranks / 1e6
        figure(f"750,000 unknowns: the mesh's memory a rank, on {ranks}", share, "MB", most=earlier)
        earlier = share

    dotmpi("solve", "rod", *medium, "-o", folder := fresh("ranks"))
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
    # 16 solves of 10,000 unknowns a rank; 64 channels; more ranks only add replicas; 4 coordinates.
    return {"Green's functions": 16 * 25, "tables": 64, "annealing": 8, "refinement": 4}.get(
        stage, 2
    )
