"""How each code turns optical properties into the equation and its boundary condition."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import leggauss

from dotmpi.case.schema import Case


@dataclass(frozen=True)
class Convention:
    diffusion: str  # D = 1/(3 musp), or "transport": 1/(3 (mua + musp))
    reflection: str
    reading: str
    source_depth: float | str
    detector_depth: float | str


CONVENTIONS = {
    "plain": Convention("musp", "egan-hilgeman", "fluence", 0.0, 0.0),
    "redbird": Convention("transport", "fresnel", "fluence", "transport", "transport"),
    "nirfast": Convention("transport", "keijzer", "fluence", "musp", 0.0),
    "toast": Convention("transport", "keijzer", "flux", 0.0, 0.0),
}


def with_convention(case: Case, implied: str | None, sources_fixed: bool) -> Case:
    """Fill in each part of the convention that the case does not set itself."""
    medium, optodes = case.medium, case.optodes
    name = medium.convention or implied or "plain"
    parts = CONVENTIONS[name]
    medium = replace(
        medium,
        convention=name,
        diffusion=medium.diffusion or parts.diffusion,
        reflection=medium.reflection or parts.reflection,
        reading=medium.reading or parts.reading,
    )
    if optodes.source_depth is None:
        optodes = replace(optodes, source_depth=0.0 if sources_fixed else parts.source_depth)
    if optodes.detector_depth is None:
        optodes = replace(optodes, detector_depth=parts.detector_depth)
    return replace(case, medium=medium, optodes=optodes)


def zeta(reflection: str, n: float) -> float:
    """2A in the boundary condition D du/dnu + u/zeta = 0, for refractive index n against air."""
    cos_critical = np.sqrt(1 - 1 / n**2)
    if reflection == "keijzer":
        normal = ((n - 1) / (n + 1)) ** 2
        return float(2 * (2 / (1 - normal) - 1 + cos_critical**3) / (1 - cos_critical**2))
    if reflection == "fresnel":
        reflected = _effective_reflection(n, cos_critical)
    else:
        reflected = -1.4399 / n**2 + 0.7099 / n + 0.6681 + 0.0636 * n
    return 2 * (1 + reflected) / (1 - reflected)


def _effective_reflection(n: float, cos_critical: float) -> float:
    """Haskell's R from the fluence and flux moments of Fresnel's reflectance."""
    nodes, weights = leggauss(64)
    # The transmitted angle's cosine makes the integrand smooth at the critical angle.
    outside = (nodes + 1) / 2
    inside = np.sqrt(1 - (1 - outside**2) / n**2)
    parallel = (n * outside - inside) / (n * outside + inside)
    across = (n * inside - outside) / (n * inside + outside)
    measure = weights / 2 * outside / n**2 * (parallel**2 + across**2) / 2
    fluence = cos_critical**2 + 2 * measure.sum()
    flux = cos_critical**3 + 3 * (measure * inside).sum()
    return float((fluence + flux) / (2 - fluence + flux))
