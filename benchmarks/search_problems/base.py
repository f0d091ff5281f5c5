"""What a problem is, and the ways of posing one formula as different kinds of block.

Every problem has one parameter vector. It states its criterion twice: as a PyMC model for the library, and in NumPy for
the judge. A formula that serves both takes the module ``xp``, which is NumPy or ``pytensor.tensor``.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from pytensor import tensor as pt

import pymc_indirect as pmi
from pymc_indirect.likelihoods import GMM, IndirectInference, MinimumDistance, SimulatedMoments

SIMULATED = "SimulatedMoments"
DISTANCE = "MinimumDistance"
GMM_TENSOR = "GMM, tensor"
GMM_NUMPY = "GMM, NumPy"
INDIRECT = "IndirectInference"
BLACK_BOX = "black-box likelihood"
POTENTIAL = "Potential"

REPLICATIONS = 10
"""Simulated data sets in one evaluation of indirect inference."""
COVARIANCE_DRAWS = 500
"""Data sets behind a covariance that is simulated at the truth."""
MOST_WIDENING = 0.15
"""The share of a box's width by which a seed may move each side outwards."""


class Uniform:
    def __init__(self, lower, upper):
        self.lower = np.array(lower, dtype=float)
        self.upper = np.array(upper, dtype=float)
        self.scale = (self.upper - self.lower) / np.sqrt(12)

    def variable(self):
        return pm.Uniform("theta", self.lower, self.upper)

    def draw(self, rng, count):
        return rng.uniform(self.lower, self.upper, (count, len(self.scale)))

    def widened(self, rng, solution=np.nan):
        """A box with another centre. A side on which ``solution`` lies stays where it is."""
        below, above = rng.uniform(0, MOST_WIDENING, (2, len(self.scale))) * (self.upper - self.lower)
        return Uniform(
            np.where(self.lower == solution, self.lower, self.lower - below),
            np.where(self.upper == solution, self.upper, self.upper + above),
        )


class Normal:
    def __init__(self, centre, sd):
        self.centre = np.array(centre, dtype=float)
        self.scale = np.full(self.centre.shape, sd, dtype=float)
        self.lower = np.full(self.centre.shape, -np.inf)
        self.upper = np.full(self.centre.shape, np.inf)

    def variable(self):
        return pm.Normal("theta", self.centre, self.scale)

    def draw(self, rng, count):
        return rng.normal(self.centre, self.scale, (count, len(self.scale)))


class LogNormal:
    def __init__(self, median, log_sd):
        self.median = np.array(median, dtype=float)
        self.log_sd = log_sd
        self.scale = self.median * np.sinh(2 * log_sd) / 2  # a quarter of the central 95%
        self.lower = np.zeros(self.median.shape)
        self.upper = np.full(self.median.shape, np.inf)

    def variable(self):
        return pm.LogNormal("theta", np.log(self.median), self.log_sd)

    def draw(self, rng, count):
        return rng.lognormal(np.log(self.median), self.log_sd, (count, len(self.scale)))


class Counted:
    """A user's function that counts its calls."""

    def __init__(self, function):
        self.function = function
        self.calls = 0

    def __call__(self, *args):
        self.calls += 1
        with np.errstate(all="ignore"):
            return self.function(*args)


@dataclass(frozen=True, kw_only=True)
class Case:
    """A problem under one seed. The judge calls its functions only after ``add_block``."""

    prior: Uniform | Normal | LogNormal
    add_block: Callable
    """Adds the block to the model in context, given the parameter vector."""
    hint: np.ndarray
    """The published solution or the truth. Only the judge sees it."""
    residuals: Callable | None = None
    """Their sum of squares is the criterion. Like ``objective``, they continue smoothly beyond the constraints."""
    objective: Callable | None = None
    """The criterion, where it is no sum of squares."""
    constraints: Callable | None = None
    """A list of values that are not negative at a feasible point."""
    published: float | None = None
    """The criterion's published minimum."""
    counted: Counted | None = None

    def criterion(self, x):
        """On the scale of ``Fit.criterion``, and infinite where it is undefined."""
        value = self.objective(x) if self.residuals is None else np.sum(self.residuals(x) ** 2)
        return float(value) if np.isfinite(value) else np.inf

    def slack(self, x):
        """The finite bounds and the constraints, as values that are not negative at a feasible point."""
        lower, upper = self.prior.lower, self.prior.upper
        others = [] if self.constraints is None else self.constraints(x)
        return np.concatenate([(x - lower)[np.isfinite(lower)], (upper - x)[np.isfinite(upper)], others])


@dataclass(frozen=True)
class Problem:
    name: str
    block: str
    make: Callable[[np.random.Generator], Case]
    smooth: bool = True


@dataclass(frozen=True, kw_only=True)
class Formula:
    """A criterion that is not yet a block. The fields are those of ``Case``, but the first two also take ``xp``."""

    residuals: Callable | None = None
    objective: Callable | None = None
    prior: Uniform | Normal | LogNormal
    hint: np.ndarray
    constraints: Callable | None = None
    published: float | None = None

    def criterion(self, x, xp):
        return self.objective(x, xp) if self.residuals is None else xp.sum(self.residuals(x, xp) ** 2)


class BlackBoxLikelihood(pmi.LikelihoodBlock):
    def __init__(self, name, log_likelihood, theta):
        super().__init__(name)
        self.complete(pmi.ops.black_box(log_likelihood, [theta], shape=(), label=self.label))


def pose(formula, block, *, budget=None, constraints_as="NaN"):
    """The formula as a block. Its constraints are a ``"Potential"`` of 0 or -inf, or a region of ``"NaN"``."""
    as_potential = formula.constraints is not None and constraints_as == "Potential"
    as_failure = formula.constraints is not None and not as_potential

    def is_feasible(x, xp):
        return xp.all(xp.stack(formula.constraints(x)) >= 0)

    def output(x, xp):
        """What the user's function returns: moments, or a log likelihood."""
        value = formula.residuals(x, xp) if block in (SIMULATED, DISTANCE) else -formula.criterion(x, xp) / 2
        return xp.where(is_feasible(x, xp), value, np.nan) if as_failure else value

    counted = Counted(lambda x: output(x, np))

    def add_block(theta):
        if as_potential:
            pm.Potential("feasible", pt.switch(is_feasible(theta, pt), 0.0, -np.inf))
        if block == POTENTIAL:
            pm.Potential("block", output(theta, pt))
        elif block == BLACK_BOX:
            BlackBoxLikelihood("block", counted, theta)
        else:
            size = len(formula.residuals(formula.hint, np))
            data = {"observed": np.zeros(size), "covariance": np.ones(size)}
            if block == DISTANCE:
                MinimumDistance("block", output(theta, pt), nobs=1, **data)
            else:
                SimulatedMoments("block", counted, theta, budget=budget, **data)

    return Case(
        prior=formula.prior,
        add_block=add_block,
        hint=formula.hint,
        residuals=None if formula.residuals is None else lambda x: formula.residuals(x, np),
        objective=lambda x: formula.criterion(x, np),
        constraints=formula.constraints,
        published=formula.published,
        counted=counted if block in (SIMULATED, BLACK_BOX) else None,
    )


def posed(name, block, make_formula, *, smooth=True, **options):
    """The problem that poses ``make_formula(rng)`` as ``block``, with the options of ``pose``."""
    return Problem(name, block, lambda rng: pose(make_formula(rng), block, **options), smooth)


def with_prior(make_formula, make_prior):
    """The same formula under the prior ``make_prior(rng)``."""
    return lambda rng: replace(make_formula(rng), prior=make_prior(rng))


def whitener(covariance):
    """The matrix that turns a vector with this covariance into one with the identity."""
    return np.linalg.inv(np.linalg.cholesky(covariance))


def gmm_case(block, rows, data, prior, truth, *, two_step=False, budget=None):
    """GMM on ``rows(data, theta, xp)``. The weights are efficient at the truth, or else the block's second step's."""
    at_truth = rows(data, truth, np)
    weights = np.linalg.inv(np.cov(at_truth.T))
    counted = Counted(lambda data, x: rows(data, x, np))
    options = {"covariance": "iid", "weights": "optimal" if two_step else weights}
    if budget is not None:
        options["budget"] = budget
    root = np.linalg.cholesky(weights).T

    def add_block(theta):
        if block == GMM_NUMPY:
            added = GMM("block", counted, theta, observed=data, **options)
        else:
            added = GMM("block", rows(data, theta, pt), **options)
        if two_step:
            root[:] = np.linalg.cholesky(added.weights.to_numpy()).T

    return Case(
        prior=prior,
        add_block=add_block,
        hint=truth,
        residuals=lambda x: np.sqrt(len(at_truth)) * root @ rows(data, x, np).mean(axis=0),
        counted=counted if block == GMM_NUMPY else None,
    )


def indirect_case(simulate, statistics, shape, prior, truth, rng, *, budget=None):
    """Indirect inference, with the statistics' covariance fixed at its value at the truth.

    ``simulate(shocks, theta)`` maps normal shocks of ``shape`` to a series, with replications on a leading axis.
    ``statistics`` works along the last axis.
    """
    observed, *others = simulate(rng.standard_normal((1 + COVARIANCE_DRAWS, *shape)), truth)
    covariance = np.cov(statistics(np.array(others)).T)
    root = whitener(covariance * (1 + 1 / REPLICATIONS))
    target = statistics(observed)
    seed = int(rng.integers(2**31))
    kept, uses = {}, Counter()

    def simulate_and_keep(shocks, x):
        key = shocks.flat[0]
        uses[key] += 1
        if key not in kept:
            kept[key] = np.array(shocks)
        return simulate(shocks, x)

    def residuals(x):
        """The block draws its own shocks. Its criterion has those that it uses most; others serve checks."""
        shocks = kept[max(uses, key=uses.get)]
        return root @ (target - statistics(simulate(shocks, x)).mean(axis=0))

    counted = Counted(simulate_and_keep)

    def add_block(theta):
        IndirectInference(
            "block",
            pmi.Simulator(lambda shocks, x: counted(shocks, x), shocks=shape, vectorized=True),
            theta,
            auxiliary=statistics,
            observed=observed,
            replications=REPLICATIONS,
            covariance=len(observed) * covariance,
            random_seed=seed,
            budget=budget,
        )

    return Case(
        prior=prior,
        add_block=add_block,
        hint=truth,
        residuals=residuals,
        counted=counted,
    )


def autocovariances(series, lags):
    """Along the last axis, as a list with an entry for each lag."""
    centred = series - series.mean(axis=-1, keepdims=True)
    length = series.shape[-1]
    return [(centred[..., lag:] * centred[..., : length - lag]).sum(axis=-1) / length for lag in lags]
