"""The search behind a first step, which learns the statistics' scales and smoothness as it goes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.stats import rankdata

from pymc_indirect._blocks.criterion import Criterion, Term, covariance_at, rest_of_model
from pymc_indirect._blocks.first_step.findings import candidates
from pymc_indirect._graph.editing import is_fixed
from pymc_indirect._graph.evaluator import unwrapped
from pymc_indirect._graph.space import Space
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.optimize import multistart
from pymc_indirect._numerics.optimize.least_squares import Optimum, levenberg_marquardt
from pymc_indirect._typing import Array
from pymc_indirect._validation import quoted, warn
from pymc_indirect._weights import from_covariance
from pymc_indirect.errors import ConvergenceWarning, IdentificationWarning, InputError
from pymc_indirect.ops.black_box import black_box_nodes

if TYPE_CHECKING:
    from pymc_indirect._blocks.quadratic import QuadraticBlock

STARTS = 8


class Search:
    def __init__(
        self, block: "QuadraticBlock", space: Space, partners: Sequence[Term] = (), with_rest: bool = False
    ) -> None:
        self.block, self.space, self.partners = block, space, list(partners)
        self.size = len(block.statistics)
        self.jagged = bool(space.discrete)
        rest = rest_of_model(space, priors=False) if with_rest else None
        self.criterion = Criterion(space, [Term(block, np.eye(self.size), np.ones(self.size)), *partners], rest)
        self.sd = np.ones(self.size)
        self._fixed_sigma: Array | None = None
        self._optima: list[Array] = []
        self._weights = block.get("weights") if block.weighting in ("given", "identity") else None
        if self._weights is None and "first_weights" in block._tensors:
            self._weights = block.get("first_weights")

    def explore(self) -> None:
        """Evaluate the starting points of a global search."""
        block, space, rng = self.block, self.space, np.random.default_rng(0)
        self.points, self.raw = np.empty((0, space.size)), np.empty((0, self.criterion.function.size))
        for _ in range(10):  # draw on while most of the prior fails
            points = candidates(space, rng)
            raw = self.criterion.standardized(points)
            good = ~np.isnan(raw[:, 0])
            self.points, self.raw = np.vstack([self.points, points[good]]), np.vstack([self.raw, raw[good]])
            if len(self.points) >= STARTS:
                break
        if not len(self.points):
            raise InputError(
                f"{block.label}: its statistics are NaN or infinite at the initial point and at all "
                f"{self.criterion.counts[0]} prior draws tried. Narrow the priors to where the model works."
            )
        self.sd = linalg.correlation(np.diag(np.quantile(np.abs(self.raw[:, : self.size]), 0.2, axis=0) ** 2))[1]

    def check_counts(self, *, alone: bool) -> None:
        """Warn of parameters without effect, and refuse fewer statistics than parameters."""
        block, space = self.block, self.space
        discrepancy = [block.tensor("discrepancy")]
        direct = space.reaching(discrepancy)
        idle = direct.copy()
        for x, raw, other in zip(self.points[:4], self.raw, space.sample[-4:], strict=False):
            moved = np.where(np.eye(space.size, dtype=bool), other, x)[idle]
            idle[idle] = (np.abs(self.criterion.standardized(moved) - raw) <= 1e-13 * np.abs(raw)).all(axis=1)
        # Indexing into a vector of parameters is ordinary; passing one to a function that ignores it is not.
        unused = idle & ~space.mask([rv for rv, at in space.slices.items() if not idle[at].all()])
        passed = [v for node in black_box_nodes(discrepancy) for v in node.inputs if not is_fixed(v)]
        whole = space.mask([rv for rv in space.rvs if any(unwrapped(v) is rv for v in passed)])
        if names := space.names(unused | (idle & whole)):
            warn(
                f"{block.label}: {quoted(names)} has no effect on its statistics, so the block leaves it at its "
                "prior. Check that the model uses it, or add a statistic that depends on it.",
                IdentificationWarning,
            )
        needed = int((direct & ~idle).sum())
        if passed:  # a hierarchy may feed many variables into few parameters
            needed = min(needed, sum(np.size(value) for value in space.function(passed)(self.points[0])))
        if needed > self.size and alone and not block._allow_underidentified:
            raise InputError(
                f"{block.label} has fewer statistics than parameters: {self.size} ({quoted(block.statistics)}) "
                f"for {needed} ({quoted(space.names(direct & ~idle))}). Add statistics or fix parameters. If "
                "priors or later blocks identify the rest, pass allow_underidentified=True."
            )

    def sigma(self, x: Array, *, rough: bool = False) -> Array:
        if self._fixed_sigma is not None:
            return self._fixed_sigma
        sigma = covariance_at(self.block, self.space, x, rough=rough)
        if not self.block.covariance_varies:
            self._fixed_sigma = sigma
        return sigma

    def _reweigh(self, sigma: Array, weights: Array | None = None) -> None:
        variances = np.diag(sigma)
        usable = np.isfinite(variances) & (variances > 0)
        self.sd = np.where(usable, np.sqrt(np.abs(variances)), self.sd)
        term = Term(self.block, np.diag(self.sd**-2.0) if weights is None else weights, self.sd)
        self.criterion = self.criterion.with_terms([term, *self.partners])

    def solve(self) -> Optimum:
        """Minimise under the first-step weights: the given ones, or else inverse variances."""
        fixed = self._weights
        x = self.points[np.argmin(rankdata(np.abs(self.raw[:, : self.size]), axis=0).sum(axis=1))]
        self._reweigh(self.sigma(x, rough=True), fixed)
        self._note_jaggedness(x)
        optima = self._search()
        # The variances so far came from a prior draw. Renew them until they are those near the estimate.
        for _ in range(8):
            before, start = self.sd, optima[0]
            self._reweigh(self.sigma(optima[0], rough=True), fixed)
            change = np.log(self.sd / before)
            was_jagged = self._note_jaggedness(optima[0])
            if self.jagged > was_jagged or (fixed is None and np.ptp(change) > np.log(30)):
                optima = self._search(optima)  # the landscape is another one now
            elif len(optima) > 1:
                objective = self.criterion.objective(self.jagged)
                rivals = [levenberg_marquardt(objective, x, tolerance=0.05, iterations=10) for x in optima[:4]]
                optima = [min(rivals, key=lambda rival: rival.value).x]
            objective = self.criterion.objective(self.jagged)
            if self.jagged:  # any consistent estimate will do, so spare the derivative-free polish
                optimum = levenberg_marquardt(objective, optima[0], tolerance=0.05)
            else:
                optimum = multistart.polish(objective, optima[0], 1e-2 if fixed is None else 1e-7)
            if np.abs(change).max() < np.log(3) or optimum.distance(start) < 1:
                break
            optima = [optimum.x]
        return (
            optimum
            if self.jagged or fixed is not None or self.criterion.rest or self.partners
            else self.descend(optimum.x) or optimum
        )

    def descend(self, x: Array) -> Optimum | None:
        """A local first step. Inverse variances are renewed until they are those at the estimate, so that the
        result does not depend on where the search began."""
        optimum: Optimum | None = None
        sd = self.sd
        for step in range(12):
            self._reweigh(self.sigma(x, rough=True), self._weights)
            objective = self.criterion.objective()
            t = objective.at(x)[0] if optimum is None else optimum.standardized * sd / self.sd
            if not np.isfinite(t).all():
                return None
            if self._weights is not None or not self.block.covariance_varies:
                return levenberg_marquardt(objective, x, tolerance=1e-7, near=True)
            slope = None if optimum is None else optimum.slope * (sd / self.sd)[:, None]
            sd = self.sd
            optimum = levenberg_marquardt(
                objective, x, tolerance=1e-4, iterations=1 + 5 * (step > 3), known_at_start=(t, slope), near=True
            )
            if optimum.distance(x) < 3e-3 and (optimum.converged or optimum.distance(x) > 0):
                return replace(optimum, converged=True)
            x = optimum.x
        return optimum

    def descend_jagged(self, x: Array) -> Optimum | None:
        self.jagged = True
        for _ in range(2):
            self._reweigh(self.sigma(x, rough=True), self._weights)
            objective = self.criterion.objective(jagged=True)
            if not np.isfinite(objective.at(x)[1]):
                return None
            optimum = levenberg_marquardt(objective, x, tolerance=0.05, iterations=20)
            x = optimum.x
        return optimum

    def identifies(self, optimum: Optimum) -> bool:
        direct = self.space.reaching([self.block.tensor("discrepancy")])
        return not linalg.column_space(optimum.slope[:, direct], 1e-4)[1].any()

    def has_rival(self, optimum: Optimum) -> bool:
        """Whether some descent ended elsewhere with a fit that other data could make the best."""
        others = np.array([x for x in self._optima if optimum.distance(x) > 3]).reshape(-1, self.space.size)
        misfits = (self.criterion.standardized(others) ** 2).sum(axis=1)
        return bool((misfits < optimum.standardized @ optimum.standardized + 100).any())

    def _note_jaggedness(self, x: Array) -> bool:
        """Test for jumps at ``x``, and return the earlier finding."""
        before = self.jagged
        if not self.space.discrete:
            self.jagged = self.criterion.is_jagged(x, self.criterion.standardized(x[None])[0])
        return before

    def _search(self, known: Sequence[Array] = ()) -> list[Array]:
        standardized = self.raw.copy()
        standardized[:, : self.size] /= self.sd
        points = np.vstack([self.points, *known])
        standardized = np.vstack([standardized, self.criterion.standardized(points[len(self.points) :])])
        optima = self.criterion.search(points, standardized, STARTS, self.jagged)
        if not optima:
            raise InputError(f"{self.block.label}: the model has zero density at every starting point.")
        self._optima += optima
        return optima

    def weights(self, optimum: Optimum) -> tuple[Array, Array]:
        """The block's W and Sigma."""
        block, weighting = self.block, self.block.weighting
        for _ in range(8 if self.jagged else 200):
            sigma = self.sigma(optimum.x)
            if not np.isfinite(sigma).all():
                raise InputError(f"{block.label}: the covariance of its statistics is not finite at the first step.")
            if weighting in ("given", "identity"):
                return block.get("weights"), sigma
            shrunken = block._shrinkage(sigma) if block._shrinkage else sigma
            weights = from_covariance(shrunken, weighting, block.statistics, block.label)
            if weighting != "iterated" or not block.covariance_varies:
                return weights, sigma
            self._reweigh(sigma, weights)
            previous, optimum = optimum, multistart.polish(self.criterion.objective(self.jagged), optimum.x)
            if optimum.distance(previous.x) < (0.3 if self.jagged else 1e-6):
                return weights, sigma
        warn(
            f"{block.label}: iterated weights did not settle; the last step moved the estimate by "
            f'{optimum.distance(previous.x):.2g} standard errors. The weights are still valid; "optimal" is cheaper.',
            ConvergenceWarning,
        )
        return weights, sigma
