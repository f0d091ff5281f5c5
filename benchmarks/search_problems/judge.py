"""The judge: SciPy on a case's NumPy criterion. It uses nothing of the library.

It finds the best known criterion, the noise of a rough criterion, and the local optimum next to an estimate. Local work
is done in coordinates whose unit is about a standard error, so that one set of tolerances serves every problem.
"""

import hashlib
import json
import os
import tempfile
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement
from pathlib import Path

import numpy as np
from scipy import optimize, stats

CACHE = Path(tempfile.gettempdir(), "pymc-indirect-searches")

# Lengths in standard errors.
GRADIENT_STEP = 1e-5
HESSIAN_STEP = 2e-3
FIRST_RADIUS = 0.1
"""The polish moves in boxes that start this small, so that it cannot jump to another basin."""
LARGEST_RADIUS = 2.0
PROBE = 0.01
"""A lower point this far off shows a saddle or a stall."""
ACTIVE = 1e-5
"""A constraint this near counts as binding, and one that is violated by less as met."""
STATIONARY = 2e-3
"""The most that the Newton step along the binding constraints may be at a certified optimum."""
NOISE_SPREAD = 0.3
ROUGH_REACH = 3.0

FIRST_UNIT = 1e-2
"""The first guess at a standard error, relative to the parameter's size."""
RESCALINGS = 8
MOST_GROWTH = 30
"""The factor by which one rescaling may lengthen a unit."""
UNIDENTIFIED = 0.01
"""Along an unidentified direction, the curvature and slope over one prior standard deviation are both below this."""
POLISH_ROUNDS = 12
ROUNDING = 1e-11
"""Relative changes of a criterion below this mean nothing."""
INFEASIBLE = 1e30
"""Stands for infinity, which SciPy's optimisers do not all accept."""

PRIOR_DRAWS = 300
DESCENTS = 12
REGRESSION_POINTS = 150
REGRESSION_ROUNDS = 4
ROUGH_DESCENT_CALLS = 200
GENERATIONS = 25


@dataclass(frozen=True)
class Reference:
    x: np.ndarray
    criterion: float
    noise: float


@dataclass(frozen=True)
class LocalOptimum:
    x: np.ndarray
    certified: bool
    """Whether the first-order conditions hold. If not, the polish gave up on its way, and ``x`` is where it was."""


@dataclass(frozen=True)
class Frame:
    """Directions at a point, as columns of ``basis``, along which the criterion rises by about one in a unit step.

    None is longer than the prior's spread, so that flat directions stay finite.
    """

    basis: np.ndarray
    identified: np.ndarray
    settled: bool
    """Whether the curvature could be measured. At a singularity it cannot."""

    @property
    def std_errors(self):
        return np.linalg.norm(self.basis[:, self.identified], axis=1)


def jacobian(function, z, step=GRADIENT_STEP):
    return np.array([function(z + move) - function(z - move) for move in step * np.eye(len(z))]).T / (2 * step)


def hessian(function, size):
    """At zero, by central differences."""
    moves = HESSIAN_STEP * np.eye(size)
    centre = function(np.zeros(size))

    def second_difference(move):
        return (function(move) - 2 * centre + function(-move)) / HESSIAN_STEP**2

    result = np.diag([second_difference(move) for move in moves])
    for i, j in combinations(range(size), 2):
        result[i, j] = result[j, i] = (second_difference(moves[i] + moves[j]) - result[i, i] - result[j, j]) / 2
    return result


def along(function, x, basis):
    return lambda z: function(x + basis @ z)


def frame_at(case, x):
    """Measures the curvature, rescales by it, and repeats until the differences' steps suit it."""
    size, scale = len(x), case.prior.scale
    basis = np.diag(FIRST_UNIT * np.minimum(scale, np.abs(x) + FIRST_UNIT * scale))
    settled = False
    for _ in range(RESCALINGS):
        curvature = hessian(along(case.criterion, x, basis), size) / 2
        if not np.isfinite(curvature).all():
            basis = basis / MOST_GROWTH
            continue
        values, vectors = np.linalg.eigh(curvature)
        relative = basis / scale[:, None]
        values, vectors = np.linalg.eigh((vectors * np.abs(values)) @ vectors.T + relative.T @ relative)
        basis = basis @ vectors / np.sqrt(np.maximum(values, MOST_GROWTH**-2))
        settled = np.allclose(values, 1, atol=0.5)
        if settled:
            break
    # The prior's and the criterion's shares of the curvature sum to one in every direction.
    relative = basis / scale[:, None]
    prior_shares, vectors = np.linalg.eigh(relative.T @ relative)
    basis = basis @ vectors
    slopes = jacobian(along(case.criterion, x, basis), np.zeros(size))
    is_flat = (prior_shares > 1 - UNIDENTIFIED) & (np.abs(slopes) < UNIDENTIFIED)
    return Frame(basis, identified=~is_flat, settled=settled)


def scaled_slack(case, x, basis):
    """The constraints as functions of a step, in units of the distance to them."""
    slack = along(case.slack, x, basis)
    norms = np.linalg.norm(jacobian(slack, np.zeros(basis.shape[1])), axis=1)
    return lambda z: slack(z) / np.where(norms > 0, norms, 1.0)


def newton_step_left(function, slack, z):
    """The length of the Newton step under unit curvature, less what binding constraints hold back."""
    gradient = jacobian(function, z)
    if not np.isfinite(gradient).all():
        return np.inf
    normals = jacobian(slack, z)[slack(z) < ACTIVE]
    unexplained = optimize.nnls(normals.T, gradient)[1] if len(normals) else np.linalg.norm(gradient)
    return unexplained / 2


def descend_in_box(function, slack, size, radius):
    """SLSQP from zero, with the constraints explicit. A result that is infeasible or worse gives way to zero."""
    origin = np.zeros(size)
    level = function(origin)
    # SLSQP stalls on a steep criterion, and the scale of its tolerance is absolute.
    steepness = max(1.0, np.linalg.norm(np.nan_to_num(jacobian(function, origin), posinf=0, neginf=0)))

    def scaled(z):
        return min((function(z) - level) / steepness, INFEASIBLE)

    z = optimize.minimize(
        scaled,
        origin,
        jac=lambda z: jacobian(scaled, z),
        method="SLSQP",
        bounds=[(-radius, radius)] * size,
        constraints=[{"type": "ineq", "fun": slack, "jac": lambda z: jacobian(slack, z)}] if len(slack(origin)) else [],
        options={"ftol": 1e-14, "maxiter": 60},
    ).x
    was_feasible = (slack(origin) >= 0).all()
    is_worse = was_feasible and not function(z) <= level
    return origin if is_worse or not (slack(z) > -ACTIVE).all() else z


def polish(case, x):
    """The local optimum whose basin holds ``x``. Directions that are not identified are held fixed."""
    radius = FIRST_RADIUS
    for _ in range(POLISH_ROUNDS):
        frame = frame_at(case, x)
        basis = frame.basis[:, frame.identified]
        size = basis.shape[1]
        if size == 0:
            return LocalOptimum(x, certified=frame.settled)
        function, slack = along(case.criterion, x, basis), scaled_slack(case, x, basis)
        z = descend_in_box(function, slack, size, radius)
        value = function(z)
        probes = [z + move for move in PROBE * np.vstack([np.eye(size), -np.eye(size)])]
        lowest = min([probe for probe in probes if (slack(probe) >= 0).all()], key=function, default=z)
        if function(lowest) < value - ROUNDING * (1 + abs(value)):
            z = lowest
        elif np.abs(z).max() < FIRST_RADIUS and newton_step_left(function, slack, z) < STATIONARY:
            return LocalOptimum(x + basis @ z, certified=frame.settled)
        if np.abs(z).max() > radius / 2:
            radius = min(2 * radius, LARGEST_RADIUS)
        x = x + basis @ z
    return LocalOptimum(x, certified=False)


def distances(case, estimate, optimum, std_errors):
    """The largest distance over the parameters: in ``std_errors``, and in the judge's own standard errors.

    The judge's also stand in for any of ``std_errors`` that is not finite, or is zero at a constraint.
    """
    frame = frame_at(case, estimate)
    if not frame.identified.any():
        return 0.0, 0.0
    steps = np.linalg.solve(frame.basis, optimum - estimate)
    move = np.abs(frame.basis @ np.where(frame.identified, steps, 0.0))
    own = np.where(frame.std_errors > 0, frame.std_errors, np.inf)
    is_usable = np.isfinite(std_errors) & (std_errors > STATIONARY * frame.std_errors)
    return np.max(move / np.where(is_usable, std_errors, own)), np.max(move / own)


def feasible_criterion(case):
    return lambda x: min(case.criterion(x), INFEASIBLE) if (case.slack(x) >= 0).all() else INFEASIBLE


def starting_points(case, rng):
    """The hint, the best draws from the prior, and as many others."""
    draws = case.prior.draw(rng, PRIOR_DRAWS)
    values = np.array([feasible_criterion(case)(x) for x in draws])
    draws, values = draws[values < INFEASIBLE], values[values < INFEASIBLE]
    return [case.hint, *draws[np.argsort(values)[: DESCENTS // 2]], *draws[: DESCENTS // 2]]


def smooth_descent(case, start):
    prior = case.prior
    if case.residuals is not None and case.constraints is None:
        bounds = (prior.lower, prior.upper)
        try:
            return optimize.least_squares(case.residuals, start, bounds=bounds, x_scale="jac", max_nfev=300).x
        except (ValueError, np.linalg.LinAlgError):  # the residuals overflowed on the way
            return start
    basis = frame_at(case, start).basis
    function, slack = along(case.criterion, start, basis), scaled_slack(case, start, basis)
    return start + basis @ descend_in_box(function, slack, len(start), np.inf)


def smooth_reference(case, rng):
    ends = [smooth_descent(case, start) for start in starting_points(case, rng)]
    # The hint's descent is polished whatever its value, since it is the likeliest to be in the right basin.
    candidates = [polish(case, x).x for x in (ends[0], min(ends, key=case.criterion))]
    best = min(candidates, key=case.criterion)
    return Reference(best, case.criterion(best), noise=0.0)


def cloud(case, x, basis, rng):
    """Normal steps around ``x`` that end at feasible points, and those points."""
    steps = rng.standard_normal((REGRESSION_POINTS, len(x)))
    points = x + steps @ basis.T
    is_kept = np.array([feasible_criterion(case)(point) < INFEASIBLE for point in points])
    return steps[is_kept], points[is_kept]


def rough_basis(case, x, rng):
    """As ``Frame.basis``, from the slopes of a regression of the residuals over about a standard error."""
    basis = np.diag(FIRST_UNIT * case.prior.scale)
    for _ in range(REGRESSION_ROUNDS):
        steps, points = cloud(case, x, basis, rng)
        design = np.column_stack([np.ones(len(steps)), steps])
        slopes = np.linalg.lstsq(design, np.array([case.residuals(point) for point in points]))[0][1:]
        relative = basis / case.prior.scale[:, None]
        values, vectors = np.linalg.eigh(slopes @ slopes.T + relative.T @ relative)
        basis = basis @ vectors / np.sqrt(values)
    return basis


def noise_at(case, x, basis, rng):
    """The criterion's standard deviation near ``x`` about its trend, which takes each residual to be quadratic."""
    steps, points = cloud(case, x, NOISE_SPREAD * basis, rng)
    terms = [np.ones(len(steps)), *steps.T]
    design = np.column_stack([first * second for first, second in combinations_with_replacement(terms, 2)])
    residuals = np.array([case.residuals(point) for point in points])
    trend = design @ np.linalg.lstsq(design, residuals)[0]
    # From the quartiles, since one wild simulation would dominate a variance.
    return float(stats.iqr((residuals**2).sum(axis=1) - (trend**2).sum(axis=1), scale="normal"))


def rough_reference(case, rng):
    """Nelder-Mead from each start, then differential evolution around the best end."""
    criterion = feasible_criterion(case)
    size = len(case.hint)
    edges = np.vstack([np.zeros(size), np.diag(case.prior.scale / 4)])
    descents = [
        optimize.minimize(
            criterion, x, method="Nelder-Mead", options={"initial_simplex": x + edges, "maxfev": ROUGH_DESCENT_CALLS}
        )
        for x in starting_points(case, rng)[: 1 + DESCENTS // 2]
    ]
    centre = min(descents, key=lambda descent: descent.fun).x
    basis = rough_basis(case, centre, rng)
    evolved = optimize.differential_evolution(
        along(criterion, centre, basis),
        [(-ROUGH_REACH, ROUGH_REACH)] * size,
        maxiter=GENERATIONS,
        tol=0,
        polish=False,
        rng=rng,
    )
    best = min(centre, centre + basis @ evolved.x, key=criterion)
    return Reference(best, criterion(best), noise_at(case, best, basis, rng))


def reference(name, seed, case, *, smooth):
    """The best point that the judge finds. It is kept on disk, until this file, the prior or the criterion changes."""
    probes = [case.hint, *case.prior.draw(np.random.default_rng(0), 3)]
    fingerprint = [f"{value:.7g}" for x in probes for value in (*x, *case.slack(x), case.criterion(x))]
    key = hashlib.sha256(repr([name, seed, fingerprint, Path(__file__).read_text()]).encode()).hexdigest()
    path = CACHE / f"{key}.json"
    if not path.exists():
        search = smooth_reference if smooth else rough_reference
        found = search(case, np.random.default_rng(seed))
        CACHE.mkdir(exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps({"x": found.x.tolist(), "criterion": found.criterion, "noise": found.noise}))
        draft.replace(path)
    stored = json.loads(path.read_text())
    return Reference(np.array(stored["x"]), stored["criterion"], stored["noise"])
