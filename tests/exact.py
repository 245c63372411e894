"""Solutions of the diffusion equation that share no code with dotmpi."""

import numpy as np
from scipy import integrate, optimize, special


def half_plane_green(mua, diffusion, zeta, x, y):
    """The Fourier integral in the paper's appendix, between points at different depths."""

    def spectrum(q):
        rate = np.sqrt(mua / diffusion + q**2)
        reflected = (zeta * diffusion * rate - 1) / (zeta * diffusion * rate + 1)
        return (np.exp(-rate * abs(x[1] - y[1])) + reflected * np.exp(-rate * (x[1] + y[1]))) / rate

    value = integrate.quad(
        lambda q: spectrum(q) * np.cos(q * (x[0] - y[0])), 0, 80, limit=900, epsabs=1e-14
    )
    return value[0] / (2 * np.pi * diffusion)


def half_space_green(mua, diffusion, zeta, lateral, depth_a, depth_b):
    """The same in 3D, as a Hankel transform."""

    def spectrum(q):
        rate = np.sqrt(mua / diffusion + q**2)
        reflected = (zeta * diffusion * rate - 1) / (zeta * diffusion * rate + 1)
        waves = np.exp(-rate * abs(depth_a - depth_b)) + reflected * np.exp(
            -rate * (depth_a + depth_b)
        )
        return q * special.j0(q * lateral) * waves / rate

    return integrate.quad(spectrum, 0, 40, limit=900, epsabs=1e-14)[0] / (4 * np.pi * diffusion)


def robin_mode(length, extrapolation):
    """k of the slowest mode cos(k x) on an interval centred at 0."""
    return optimize.brentq(
        lambda k: k * np.tan(k * length / 2) - 1 / extrapolation, 1e-9, np.pi / length - 1e-9
    )


def concentric_phi(radius, core, outer, inner, zeta, angles):
    """phi on the rim of a disk with a central core, `angles` from a source on the rim.

    `outer` and `inner` are (mua, D). Also returns the readings without the core.
    """
    (mua, diffusion), n = outer, np.arange(60)[:, None]
    k, k_core = np.sqrt(mua / diffusion), np.sqrt(inner[0] / inner[1])

    def rim_values(share):
        value = special.iv(n, k * radius) + share * special.kv(n, k * radius)
        slope = k * (special.ivp(n, k * radius) + share * special.kvp(n, k * radius))
        return value / (diffusion * slope + value / zeta) / (2 * np.pi * radius)

    flux = inner[1] * k_core * special.ivp(n, k_core * core) / special.iv(n, k_core * core)
    share = (diffusion * k * special.ivp(n, k * core) - flux * special.iv(n, k * core)) / (
        flux * special.kv(n, k * core) - diffusion * k * special.kvp(n, k * core)
    )
    change = (
        np.where(n == 0, 1, 2) * (rim_values(share) - rim_values(0)) * np.cos(n * angles)
    ).sum(axis=0)

    # The plain series converges slowly, so it gets many terms and a smooth cut-off.
    orders, ratio = np.arange(4000), np.zeros(4101)
    for order in range(4100, 0, -1):
        ratio[order - 1] = 1 / (2 * order / (k * radius) + ratio[order])
    slopes = k * ratio[:4000] + orders / radius
    terms = np.where(orders == 0, 1, 2) / (diffusion * slopes + 1 / zeta) / (2 * np.pi * radius)
    reference = (terms * np.exp(-((orders / 2500) ** 8))) @ np.cos(np.outer(orders, angles))
    return -np.log1p(change / reference), reference
