"""SciPy's Nelder-Mead method, restarted, in coordinates where the standard errors are about one."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.optimize.objective import Objective, Optimum
from pymc_indirect._typing import Array

_SIMPLEX_WIDTHS = (1.0, -0.3, 0.1)
"""A simplex collapses early on a step function, so it restarts: narrower each time, and once on the other side."""

_EVALUATIONS_PER_COORDINATE = 200
"""SciPy's own default."""

_LARGEST_PLAIN_SIMPLEX = 4
"""With more coordinates than this, SciPy's adaptive coefficients do better than the classical ones."""

_CONFIRMING_MOVE = 10
"""If the restart from the other side moves by less than this many tolerances, the last one is skipped."""


def nelder_mead(objective: Objective, start: Optimum, *, tolerance: float) -> Optimum:
    """Polish ``start`` without derivatives, to ``tolerance`` standard errors."""
    size = len(start.x)
    precision_root = np.vstack([start.jacobian, start.hessian_root, np.diag(1 / objective.box.scale)])
    axes = linalg.inverse_root(precision_root.T @ precision_root)
    if len(axes) < size:
        axes = np.diag(1 / np.linalg.norm(precision_root, axis=0))

    def value_at(u: Array) -> float:
        x = start.x + u @ axes
        return objective.at(x)[1] if objective.box.contains(x) else np.inf

    best = np.zeros(size)
    value = start.value
    for width in _SIMPLEX_WIDTHS:
        options = {
            "initial_simplex": best + width * np.vstack([np.zeros(size), np.eye(size)]),
            "xatol": tolerance,
            "fatol": np.inf,
            "maxfev": _EVALUATIONS_PER_COORDINATE * size,
            "adaptive": size > _LARGEST_PLAIN_SIMPLEX,
        }
        with np.errstate(invalid="ignore"):
            result = minimize(value_at, best, method="Nelder-Mead", options=options)
        converged = bool(result.success)
        moved = np.linalg.norm(result.x - best)
        if result.fun < value:
            best, value = result.x, float(result.fun)
        if converged and width < 0 and moved < _CONFIRMING_MOVE * tolerance:
            break
    x = start.x + best @ axes
    return replace(start, x=x, value=value, standardized=objective.at(x)[0], converged=converged)
