"""Nonlinear regressions with the curves of NIST's Statistical Reference Datasets.

The data are not NIST's. Each seed simulates its own, near the certified parameters and residual standard deviation.
"""

import numpy as np

from .base import BLACK_BOX, DISTANCE, POTENTIAL, SIMULATED, Formula, LogNormal, Uniform, posed


def regression(curve, *, at, truth, sd, prior):
    """``curve(b, t, xp)`` at the regressor's values ``at``, with normal errors."""
    truth = np.array(truth, dtype=float)

    def make(rng):
        y = rng.normal(curve(truth, at, np), sd)
        return Formula(residuals=lambda b, xp: (curve(b, at, xp) - y) / sd, prior=prior, hint=truth)

    return make


def saturation(b, t, xp):
    return b[0] * (1 - xp.exp(-b[1] * t))


def damped_ratio(b, t, xp):
    return xp.exp(-b[0] * t) / (b[1] + b[2] * t)


def power(b, t, xp):
    return b[0] * t ** b[1]


def logistic(b, t, xp):
    return b[0] / (1 + xp.exp(b[1] - b[2] * t))


def richards(b, t, xp):
    return b[0] / (1 + xp.exp(b[1] - b[2] * t)) ** (1 / b[3])


def peak(b, t, xp):
    return b[0] / b[1] * xp.exp(-(((t - b[2]) / b[1]) ** 2) / 2)


def two_decays(b, t, xp):
    return b[0] * xp.exp(-b[1] * t) + b[2] * xp.exp(-b[3] * t)


MISRA = regression(
    saturation, at=np.linspace(78, 760, 14), truth=[238.9, 5.5e-4], sd=0.1, prior=LogNormal([500, 1e-4], 1.5)
)
BOX_BOD = regression(
    saturation, at=np.array([1.0, 2, 3, 5, 7, 10]), truth=[213.8, 0.547], sd=17, prior=Uniform([1, 0.01], [1000, 10])
)
CHWIRUT = regression(
    damped_ratio,
    at=np.linspace(0.5, 6, 54),
    truth=[0.167, 0.00517, 0.0122],
    sd=3.2,
    prior=LogNormal([0.1, 0.01, 0.02], 1.0),
)
DAN_WOOD = regression(
    power, at=np.linspace(1.31, 1.68, 6), truth=[0.769, 3.86], sd=0.033, prior=Uniform([0, 0], [5, 10])
)
RAT_42 = regression(
    logistic, at=np.linspace(9, 79, 9), truth=[72.5, 2.62, 0.0674], sd=1.16, prior=Uniform([10, 0, 0], [200, 10, 0.5])
)
RAT_43 = regression(
    richards,
    at=np.arange(1.0, 16),
    truth=[699.6, 5.28, 0.76, 1.28],
    sd=28,
    prior=Uniform([100, 0, 0.1, 0.2], [1500, 20, 3, 6]),
)
ECKERLE = regression(
    peak, at=np.linspace(400, 500, 35), truth=[1.55, 4.09, 451.5], sd=0.0068, prior=Uniform([0.1, 1, 400], [5, 20, 500])
)
# Two of Lanczos's three exponentials, with enough noise to blur them.
LANCZOS = regression(
    two_decays, at=np.arange(24) * 0.05, truth=[0.0951, 1, 1.558, 5], sd=0.002, prior=LogNormal([1, 1, 2, 6], 1.0)
)

PROBLEMS = [
    posed("Misra1a", SIMULATED, MISRA),
    posed("Chwirut2", SIMULATED, CHWIRUT),
    posed("Eckerle4", DISTANCE, ECKERLE),
    posed("Rat43", DISTANCE, RAT_43),
    posed("Rat42", POTENTIAL, RAT_42),
    posed("BoxBOD", POTENTIAL, BOX_BOD),
    posed("Lanczos", SIMULATED, LANCZOS),
    posed("DanWood", BLACK_BOX, DAN_WOOD),
]
