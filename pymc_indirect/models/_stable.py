"""Alpha-stable variates in Nolan's S0 form, by the method of Chambers, Mallows and Stuck (1976)."""

import numpy as np

from pymc_indirect._numerics.jit import short_loops
from pymc_indirect._typing import Array

_NEARLY_ONE = 1e-100
"""Stands for 1 - alpha at alpha = 1, where the quotients then take their limits."""


def stable_shocks(size: int, rng: np.random.Generator) -> Array:
    """What does not depend on the parameters: an angle U, tan U, and log(W cos U) for an exponential W."""
    angle = np.pi * (rng.random(size) - 0.5)
    return np.stack([angle, np.tan(angle), np.log(rng.standard_exponential(size) * np.cos(angle))])


@short_loops
def stable(shocks: Array, alpha: float, skew: float, scale: float, location: float) -> Array:
    """Every quotient by e = 1 - alpha is formed without cancellation, so the result is smooth through alpha = 1."""
    out = np.full((shocks.shape[0], shocks.shape[2]), np.nan)
    if not (0 < alpha <= 2 and abs(skew) <= 1):
        return out
    e = 1 - alpha if alpha != 1 else _NEARLY_ONE
    tilt = skew * e / np.tan(np.pi * e / 2)
    for s in range(out.shape[0]):
        for t in range(out.shape[1]):
            tangent = shocks[s, 1, t]
            sine = np.sin(e * shocks[s, 0, t])
            cosine = np.sqrt((1 - sine) * (1 + sine))
            # The variate is (tan U cos eU - sin eU + tilt (k + 1 / e)) (1 + e d) - tilt / e, multiplied out.
            d = np.expm1(e / alpha * (np.log(cosine + tilt * sine / e) - shocks[s, 2, t])) / e
            k = sine / e * (tangent - sine / (1 + cosine))
            out[s, t] = location + scale * ((tangent * cosine - sine) * (1 + e * d) + tilt * (k + d + e * k * d))
    return out
