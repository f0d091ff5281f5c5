"""Budgets of 8 to 20 (k + 1) calls for k parameters. Some are too small, and the fit should then say so."""

import numpy as np

from .base import GMM_NUMPY, SIMULATED, Normal, Problem, posed
from .econometric import count_regression, euler_equation
from .least_squares import WATSON
from .regressions import RAT_43


def calls(units, parameters):
    return units * (parameters + 1)


PROBLEMS = [
    posed("Watson 6, 8 (k + 1)", SIMULATED, WATSON, budget=calls(8, 6)),
    posed("Rat43, 12 (k + 1)", SIMULATED, RAT_43, budget=calls(12, 4)),
    Problem("Euler equation, 20 (k + 1)", GMM_NUMPY, euler_equation(GMM_NUMPY, budget=calls(20, 2))),
    Problem(
        "count regression, 16 (k + 1)",
        GMM_NUMPY,
        count_regression(GMM_NUMPY, Normal(np.zeros(3), 1), budget=calls(16, 3)),
    ),
]
