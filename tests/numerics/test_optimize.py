"""Optimisers and finite differences, against SciPy and known functions."""

import numpy as np
import pytest
from scipy import optimize

from pymc_indirect._numerics import differences
from pymc_indirect._numerics.bounds import Box
from pymc_indirect._numerics.jagged import is_jagged
from pymc_indirect._numerics.optimize import least_squares
from pymc_indirect._numerics.optimize.objective import Objective


@pytest.mark.parametrize("upper", [np.inf, 0.7])
def test_least_squares_agrees_with_scipy(upper):
    def residuals(x):
        return np.stack([10 * (x[..., 1] - x[..., 0] ** 2), 1 - x[..., 0], x[..., 0] * x[..., 1] - 2], axis=-1)

    box = Box(np.array([-3.0, -3.0]), np.array([upper, np.inf]), np.ones(2))
    ours = least_squares.levenberg_marquardt(
        Objective(residuals, np.eye(3), box), np.array([-0.5, 1.0]), tolerance=1e-9
    )
    theirs = optimize.least_squares(residuals, [-0.5, 1.0], bounds=(box.lower, box.upper), xtol=1e-15, ftol=1e-15)
    assert ours.at_rest
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)


@pytest.mark.parametrize(
    ("function", "jagged"),
    [(lambda x: np.exp(3 * x), False), (lambda x: 0 * x, False), (lambda x: np.floor(40 * x) / 4, True)],
)
def test_jaggedness(function, jagged):
    box, x = Box(np.array([-9.0]), np.array([9.0]), np.ones(1)), np.array([0.31])
    units = differences.unit_steps(function, x, function(x), box)
    assert is_jagged(function, x, units, box) == jagged


def test_no_step_rounds_onto_a_bound_that_a_search_has_crept_up_to():
    box = Box(np.array([0.005]), np.array([0.65]), np.ones(1))
    for digits in (1, 3, 50, 500):
        near = np.array([box.lower + digits * np.spacing(box.lower), box.upper - digits * np.spacing(box.upper)])
        down, up = box.room(near)
        assert box.contains(near - down).all() and box.contains(near + up).all()
    assert box.contains(box.off_bounds(np.array([[0.005], [0.65], [0.7]]))).tolist() == [True, True, False]
