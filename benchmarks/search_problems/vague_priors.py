"""Priors that are hundreds of times wider than the region of interest, so that most draws are of no use."""

import numpy as np

from .base import DISTANCE, GMM_TENSOR, SIMULATED, LogNormal, Normal, Problem, posed, with_prior
from .econometric import count_regression
from .least_squares import BEALE, BOX
from .regressions import BOX_BOD

VAGUE_SD = 100
VAGUE_LOG_SD = 5


def vague_normal(size):
    return lambda rng: Normal(rng.standard_normal(size), VAGUE_SD)


def vague_log_normal(size):
    return lambda rng: LogNormal(rng.lognormal(size=size), VAGUE_LOG_SD)


PROBLEMS = [
    Problem("count regression", GMM_TENSOR, count_regression(GMM_TENSOR, Normal(np.zeros(3), VAGUE_SD))),
    posed("Beale", DISTANCE, with_prior(BEALE, vague_normal(2))),
    posed("BoxBOD", SIMULATED, with_prior(BOX_BOD, vague_log_normal(2))),
    posed("Box 3D", SIMULATED, with_prior(BOX, vague_normal(3))),
]
