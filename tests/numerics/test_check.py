"""The check and its parts, on functions whose optima are known."""

import numpy as np
import pytest
from scipy import integrate, optimize

from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.bounds import Box
from pymc_indirect._numerics.optimize.archive import Archive
from pymc_indirect._numerics.optimize.check import check
from pymc_indirect._numerics.optimize.estimate import settle
from pymc_indirect._numerics.optimize.model_based.separation import separating_plane
from pymc_indirect._numerics.optimize.objective import Objective, Optimum
from pymc_indirect._numerics.optimize.search import missed_chance
from pymc_indirect._numerics.optimize.walls import measure_wall
from pymc_indirect._numerics.sandwich import sandwich


def unbounded(size):
    return Box(np.full(size, -np.inf), np.full(size, np.inf), np.full(size, 10.0))


def claimed(residuals, x, rest=None, room=np.inf, **options):
    """An archive, and a search's claim that ``x`` is an optimum, with derivatives that are wrong."""
    x = np.array(x, dtype=float)
    size = residuals(x[None]).shape[1]
    archive = Archive(Objective(residuals, np.eye(size), unbounded(len(x)), rest, **options), x[None], room)
    claim = Optimum(x, archive.values[0], archive.standardized[0], np.eye(size, len(x)), np.zeros((0, len(x))), True)
    return archive, claim


@pytest.mark.parametrize(("offset", "converged"), [(0.0, True), (0.003, True), (0.03, False), (0.24, False)])
def test_the_step_that_is_left_is_measured_in_standard_errors(offset, converged):
    verdict = check(*claimed(lambda x: (x - 1) / [0.1, 30], [1 + 0.1 * offset, 1]))
    assert verdict.converged == converged
    assert verdict.step_left == pytest.approx(offset, abs=1e-6)
    np.testing.assert_allclose(verdict.optimum.jacobian, np.diag([10, 1 / 30]), atol=1e-8)
    assert converged or verdict.better.value < 1e-12


def test_a_misfit_that_flattens_the_criterion_is_not_taken_for_convergence():
    # The criterion's curvature is a tenth of Gauss-Newton's, whose step from here is only 0.004.
    archive, claim = claimed(lambda x: np.hstack([x, 3 - 0.15 * x**2]), [0.04])
    assert not check(archive, claim).converged
    assert abs(settle(archive, claim).optimum.x[0]) < 0.01


def test_a_saddle_is_left_and_a_singular_optimum_accepted():
    assert not check(*claimed(lambda x: x**2 - 4, [0.0])).converged
    assert check(*claimed(lambda x: x**2 + 4, [1e-6])).converged


def test_a_kink_holds_only_if_it_is_steep_enough():
    for slope, converged in ((3.0, True), (1.0, False)):
        rest = lambda x, slope=slope: slope * np.abs(x).sum(axis=1)  # noqa: E731
        assert check(*claimed(lambda x: x - 2, [0.0], rest)).converged == converged


def test_nothing_is_claimed_without_room_to_check():
    verdict = check(*claimed(lambda x: x - 1, [1.0, 1.0], room=1))
    assert not verdict.converged
    assert np.isnan(verdict.step_left)


@pytest.mark.parametrize(("offset", "converged"), [(0.1, True), (4.0, False)])
def test_a_rough_criterion_is_judged_against_its_noise(offset, converged):
    def noisy(x):
        return np.hstack([x, 2 + 0 * x[:, :1]]) + 0.15 * np.sin(1e6 * x @ [[1.0, 2.3, 3.1], [1.7, 0.9, 2.9]])

    verdict = check(*claimed(noisy, [offset, 0.0], jagged=True))
    assert verdict.converged == converged
    assert 0.1 < verdict.expansion.noise < 1


REGIONS = {
    "plane": lambda x: [1 - x[..., 0] - 2 * x[..., 1] + x[..., 2]],
    "ball": lambda x: [9 - (x**2).sum(axis=-1)],
    "outside a ball": lambda x: [((x - [4.5, 3, 1]) ** 2).sum(axis=-1) - 6],
    "corner": lambda x: [1 - x[..., 0] - x[..., 1], 0.5 - x[..., 0] + x[..., 2]],
    "curved corner": lambda x: [2 - x[..., 0] - x[..., 1], x[..., 2] + 1 - x[..., 0] ** 2],
}


@pytest.mark.parametrize("by_rest", [True, False])
@pytest.mark.parametrize("region", REGIONS)
def test_sliding_along_walls_agrees_with_slsqp(region, by_rest):
    margins, mixing, target = REGIONS[region], np.array([[1, 0.6, 0], [0, 1, -0.4], [0, 0, 2.0]]), [5.0, 3.0, 1.0]

    def wall(x, beyond):
        return np.where(np.min(margins(x), axis=0) > 0, 0.0, beyond)

    if by_rest:
        archive, claim = claimed(lambda x: (x - target) @ mixing, [0, 0, 0], lambda x: wall(x, np.inf))
    else:
        archive, claim = claimed(lambda x: (x - target) @ mixing + wall(x, np.nan)[:, None], [0, 0, 0])
    verdict = settle(archive, claim)
    expected = optimize.minimize(
        lambda x: np.sum(((x - target) @ mixing) ** 2),
        verdict.optimum.x,
        constraints={"type": "ineq", "fun": margins},
        tol=1e-12,
    )
    assert verdict.converged
    assert verdict.at_wall
    assert np.linalg.norm((verdict.optimum.x - expected.x) @ mixing) < 0.02
    assert np.min(margins(verdict.optimum.x)) > 0


def test_a_wall_is_measured_and_names_only_its_own_coordinates():
    normal = np.array([2.0, 0.0, -300.0])
    units = np.array([1, 1, 0.01])
    options = {"unit_steps": units, "box": unbounded(3), "precision": 1e-4}
    wall = measure_wall(lambda x: x @ normal < 1, np.zeros(3), np.array([3.0, 1.0, 0.0]), **options)
    np.testing.assert_allclose(wall.normal / wall.normal[0], normal / 2, rtol=1e-3)
    assert wall.involved.tolist() == [True, False, True]
    assert wall.point @ normal < 1 < wall.outside @ normal
    assert measure_wall(lambda x: x[:, 0] != 3, np.zeros(3), np.array([3.0, 1.0, 0.0]), **options) is None


def test_a_plane_separates_its_points_and_knows_its_own_error():
    rng, normal = np.random.default_rng(0), np.array([0.6, -0.8])
    along = rng.uniform(-1, 1, (30, 1)) * [0.8, 0.6]
    offsets = along + (0.1 + 0.01 * rng.standard_normal((30, 1))) * normal
    plane = separating_plane(offsets, offsets @ normal > 0.1)
    np.testing.assert_array_equal(offsets @ plane.normal > plane.distance, offsets @ normal > 0.1)
    assert np.linalg.norm(plane.normal - normal) < 5 * np.linalg.norm(plane.normal_root) < 0.02
    assert separating_plane(offsets, np.zeros(30, dtype=bool)) is None


@pytest.mark.parametrize("seed", range(5))
def test_the_nearest_point_of_a_polytope_agrees_with_slsqp(seed):
    rng = np.random.default_rng(seed)
    point, normals, slack = 5 * rng.standard_normal(4), rng.standard_normal((7, 4)), rng.uniform(0, 1, 7)
    inside = {"type": "ineq", "fun": lambda u: slack - normals @ u}
    expected = optimize.minimize(lambda u: np.sum((u - point) ** 2), 0 * point, constraints=inside, tol=1e-12).x
    found, binds = linalg.nearest_within(point, normals, slack)
    np.testing.assert_allclose(found, expected, atol=1e-5)
    np.testing.assert_array_equal(binds, slack - normals @ found < 1e-8)


@pytest.mark.parametrize(("starts", "agreeing"), [(1, 1), (8, 1), (8, 5), (32, 3)])
def test_the_chance_of_a_miss_is_that_of_a_basin_as_large_as_the_best(starts, agreeing):
    def posterior(p):
        return p**agreeing * (1 - p) ** (starts - agreeing)

    missed = integrate.quad(lambda p: (1 - p) ** starts * posterior(p), 0, 1)[0] / integrate.quad(posterior, 0, 1)[0]
    assert missed_chance(starts, agreeing) == pytest.approx(missed, rel=1e-6)


def test_the_sandwich_is_the_textbook_formula():
    rng = np.random.default_rng(0)
    jacobian, root, spread = rng.standard_normal((5, 3)), rng.standard_normal((5, 5)), rng.standard_normal((5, 5))
    other, scores = rng.standard_normal((2, 4, 3))
    weights, variance = root.T @ root, spread @ spread.T
    inverse = np.linalg.inv(jacobian.T @ weights @ jacobian + other.T @ other)
    meat = jacobian.T @ weights @ variance @ weights @ jacobian + scores.T @ scores
    found = sandwich(jacobian=jacobian, root=root, variance=variance, hessian_root=other, score_root=scores)
    np.testing.assert_allclose(found.covariance, inverse @ meat @ inverse, rtol=1e-8)
    np.testing.assert_allclose(found.response, -inverse @ jacobian.T @ weights, rtol=1e-8)
