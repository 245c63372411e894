"""The answer as text. It holds nothing that varies from run to run."""

import math
from typing import Any

_LISTED_IN_FULL = 3


def summarise(fields: dict[str, Any]) -> str:
    targets, evidence, misfit = fields["targets"], fields["evidence"], fields["misfit"]
    lines = []
    if targets:
        count = f"{len(targets)} target{'s' * (len(targets) > 1)}"
        model = (
            "the full diffusion model" if fields["model"] == "full" else "the Rytov approximation"
        )
        lines += [f"Found {count} under {model}. Brackets are 95% intervals.", ""]
    if len(targets) > _LISTED_IN_FULL:
        lines += [*_table(fields), ""]
    else:
        for number, target in enumerate(targets, 1):
            rows = quantity_rows(fields, target)
            lines.append(f"Target {number}: {target['shape']}")
            lines += [
                f"  {line}" for line in _aligned([[n, v, u, i] for n, v, i, u in rows], "<><<")
            ]
            lines += [f"  spins {target['spins']}", ""] if "spins" in target else [""]
    lines += [line for note in fields["notes"] for line in (note, "")]
    noise = f"{misfit['noise']} noise {misfit['sigma']:.2g}"
    if misfit["noise"] == "estimated" and misfit["proportional"] > 0.002:
        noise += f" plus {misfit['proportional']:.1%} of phi"
    lines.append(
        f"Cost {fields['cost']:.4g}. Residual {misfit['rms']:.2g} rms "
        f"on {misfit['channels']} channels; {noise}."
    )
    if targets and fields["count"] == "auto":
        lines.append(
            f"Evidence, in chi squared: a target must earn {evidence['price']:.3g}; "
            f"the weakest earns {min(target['evidence'] for target in targets):.3g}, "
            f"and one more would earn about {evidence['next_target']:.3g}."
        )
    if warnings := len(fields["warnings"]):
        lines.append(
            f"{warnings} warning{'s' * (warnings > 1)}: see standard error or result.json."
        )
    return "\n".join(lines)


def quantity_rows(
    fields: dict[str, Any], target: dict[str, Any]
) -> list[tuple[str, str, str, str]]:
    """(name, value, interval, unit) for each number of a target, with fitting digits."""
    interval, bands = target["interval"], [f" at {w:g} nm" for w in fields["wavelengths"]]
    extent = len(target["centre"])
    layout = [
        ("centre", [" x", " y", " z"], "mm"),
        ("size", [" 1", " 2", " 3"], "mm"),
        ("rotation", [" about x", " about y", " about z"], "degrees"),
        ("mua", bands, "1/mm"),
        ("strength", bands, "mm" if extent == 2 else "mm^2"),
    ]
    rows = []
    for name, suffixes, unit in layout:
        if isinstance(target.get(name), list):
            entries = zip(suffixes, target[name], interval[name])
            rows += [
                (name + suffix, *_rounded(value, ends), unit) for suffix, value, ends in entries
            ]
        elif name in target:
            rows.append((name, *_rounded(target[name], interval[name]), unit))
    for name, value in target.get("concentration", {}).items():
        rows.append((f"change in {name}", *_rounded(value, interval["concentration"][name]), "uM"))
    return rows


def _rounded(value: float, ends: list[float]) -> tuple[str, str]:
    """Two digits of the interval's width, or of a small positive end."""
    width = ends[1] - ends[0] or 1e-2
    scale = min(max(3 * ends[0], width / 100), width) if ends[0] > 0 else width
    digits = min(max(1 - math.floor(math.log10(scale)), 0), 7)
    low, middle, high = (f"{round(x, digits) + 0.0:.{digits}f}" for x in (ends[0], value, ends[1]))
    return middle, f"[{low}, {high}]"


def _table(fields: dict[str, Any]) -> list[str]:
    everyone = [quantity_rows(fields, target) for target in fields["targets"]]
    header = ["", *(f"{name} ({unit})" for name, _, _, unit in everyone[0])]
    body = [
        [str(number), *(f"{value} {interval}" for _, value, interval, _ in rows)]
        for number, rows in enumerate(everyone, 1)
    ]
    return _aligned([header, *body], ">" + "<" * len(header))


def _aligned(rows: list[list[str]], sides: str) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return [
        "  ".join(f"{c:{s}{w}}" for c, s, w in zip(row, sides, widths)).rstrip() for row in rows
    ]
