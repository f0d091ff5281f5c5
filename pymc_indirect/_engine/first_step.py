"""The first step of a quadratic block: a consistent estimate, and from it Sigma, W and difference steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.stats import rankdata

from pymc_indirect._checks import quoted, warn
from pymc_indirect._engine.criterion import Criterion, Term, covariance_at, rest_of_model, values_at
from pymc_indirect._engine.evaluator import Transparent
from pymc_indirect._engine.graphs import free_ancestors, is_fixed
from pymc_indirect._engine.space import Space
from pymc_indirect._engine.weights import from_covariance
from pymc_indirect._typing import Array, Tensor
from pymc_indirect.errors import ConvergenceWarning, IdentificationWarning, InputError
from pymc_indirect.kernels import differences, linalg, multistart
from pymc_indirect.kernels.least_squares import Optimum, levenberg_marquardt
from pymc_indirect.ops.black_box import black_box_nodes

if TYPE_CHECKING:
    from pymc_indirect.quadratic import QuadraticBlock

STARTS = 8


@dataclass(frozen=True)
class Findings:
    """What the first step learned. A block stores it as one vector, so that copies of the model have it."""

    jagged: bool
    identified: bool
    company: int
    """How many other terms the model had."""
    evaluations: int
    estimate: Array
    """In the order of the variables' names, since a copy of a model may list them in another."""

    @classmethod
    def of(cls, block: "QuadraticBlock") -> "Findings":
        stored = block.get("first_step")
        return cls(bool(stored[0]), bool(stored[1]), int(stored[2]), int(stored[3]), stored[4:])

    def store(self, block: "QuadraticBlock") -> None:
        block.set("first_step", [self.jagged, self.identified, self.company, self.evaluations, *self.estimate])


def _company(block: "QuadraticBlock") -> int:
    return len(block.model.observed_RVs) + sum(p.name != block.name for p in block.model.potentials)


def awaits_company(block: "QuadraticBlock") -> bool:
    """Whether a block that cannot identify its parameters has since been joined by other terms."""
    findings = Findings.of(block)
    return block.covariance_varies and not findings.identified and findings.company != _company(block)


def own_space(block: "QuadraticBlock") -> Space | None:
    rvs = free_ancestors(block.model, [block.tensor("discrepancy")])
    return Space.of(block.model, rvs) if rvs else None


def values_at_estimate(block: "QuadraticBlock") -> Callable[[str], Array]:
    space = own_space(block)
    assert space is not None
    return values_at(block, space, estimates([block], space)[0])


def estimates(blocks: Sequence["QuadraticBlock"], space: Space) -> Array:
    """The blocks' first-step estimates as points of a space that may have more, or fewer, variables."""
    points = np.tile(space.centre, (len(blocks) + 1, 1))
    for point, block in zip(points, blocks, strict=False):
        own, estimate = own_space(block), Findings.of(block).estimate
        if own is not None and own.size == len(estimate):
            at = _positions(space, own)
            point[at] = points[-1, at] = estimate
    return np.unique(points[space.box.contains(points)], axis=0)


def _positions(space: Space, own: Space) -> Array:
    return np.r_[tuple(space.slices[rv] for rv in sorted(own.rvs, key=lambda rv: rv.name))]


def candidates(space: Space, rng: np.random.Generator, count: int = 0) -> Array:
    """Starting points: the initial point, prior draws, and points of order one where the prior is diffuse.

    Under a prior such as N(0, 100), nearly every draw can overflow a simulator or sit on a plateau.
    """
    draws = space.draw(count or max(30, 8 * space.size), rng)
    low, high = np.quantile(space.unconstrained.forward(space.sample), [0.001, 0.999], axis=0)
    diffuse = (low < 1) & (high > -1) & (space.box.scale > 3) & (high > 2)
    modest = space.unconstrained.backward(rng.uniform(-2, 2, (len(draws) // 3, space.size)))
    extra = np.where(diffuse, modest, draws[: len(modest)]) if diffuse.any() else draws[:0]
    return np.vstack([space.centre, draws, extra])


def run(block: "QuadraticBlock", others: Sequence["QuadraticBlock"]) -> None:
    space = own_space(block)
    if space is None:
        raise InputError(f"{block.label} depends on no free parameter. Pass it at least one with a prior.")
    search = _Search(block, space)
    search.check_counts(alone=not _company(block))
    optimum = search.solve()
    direct = space.reaching([block.tensor("discrepancy")])
    identified = not linalg.column_space(optimum.slope[:, direct], 1e-4)[1].any()
    counts = search.criterion.counts
    search.tune_steps(optimum)
    if not identified and block.covariance_varies and _company(block):
        # Sigma is wanted at the true parameters, which only the whole model can find.
        search = _Search(block, Space.of(block.model), [Term.of(other) for other in others], with_rest=True)
        optimum = search.solve()
    weights, sigma = search.weights(optimum)
    _warn_of_misfit(block, optimum.standardized[: search.size] * search.sd, sigma)
    block.set("weights", weights)
    block.set("covariance", sigma)
    Findings(
        search.jagged, identified, _company(block), int(counts[0]), optimum.x[_positions(search.space, space)]
    ).store(block)


def _warn_of_misfit(block: "QuadraticBlock", scaled_discrepancy: Array, sigma: Array) -> None:
    misses = np.abs(scaled_discrepancy) / linalg.correlation(sigma)[1]
    if block.weighting not in ("given", "identity") and misses.max() > 100:
        warn(
            f'{block.label}: at the best parameters found, "{block.statistics[int(misses.argmax())]}" still misses '
            f"by {misses.max():.3g} standard errors. Either the model cannot match the data (check their units), or "
            "the search failed: narrow the priors, or give an initval.",
            ConvergenceWarning,
        )


class _Search:
    def __init__(
        self, block: "QuadraticBlock", space: Space, partners: Sequence[Term] = (), with_rest: bool = False
    ) -> None:
        self.block, self.space, self.partners = block, space, list(partners)
        self.size = len(block.statistics)
        self.jagged = bool(space.discrete)
        rest = rest_of_model(space, priors=False) if with_rest else None
        self.criterion = Criterion(space, [Term(block, np.eye(self.size), np.ones(self.size)), *partners], rest)
        rng = np.random.default_rng(0)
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
        self._fixed_sigma: Array | None = None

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
        whole = space.mask([rv for rv in space.rvs if any(_unwrapped(v) is rv for v in passed)])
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
        block = self.block
        fixed = block.get("weights") if block.weighting in ("given", "identity") else None
        if fixed is None and "first_weights" in block._tensors:
            fixed = block.get("first_weights")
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
            optimum = multistart.polish(
                self.criterion.objective(self.jagged), optima[0], 1e-4 if fixed is None else 1e-7
            )
            if np.abs(change).max() < np.log(3) or optimum.distance(start) < 1:
                break
            optima = [optimum.x]
        return optimum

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

    def tune_steps(self, optimum: Optimum) -> None:
        """Give each black box difference steps on the scale of its parameters, and check users' Jacobians."""
        block, space, x = self.block, self.space, optimum.x
        keys = ["discrepancy", "continuous covariance"][: 1 + block._continuous]
        nodes = black_box_nodes([block.tensor(key) for key in keys])
        if not nodes:
            return
        units = self.criterion.units(x, optimum.standardized)
        if any(node.op.jacobian for node in nodes) and not self.jagged:
            self._check_jacobian(optimum, units)
        for node in nodes:
            op = node.op
            pairs = zip(node.inputs[op.data_count : op.argument_count], node.inputs[op.argument_count :], strict=True)
            for param, table in pairs:
                if is_fixed(param):
                    continue
                function = space.function([param])
                centre = np.asarray(function(x)[0], dtype=np.float64)
                changes = [np.abs(function(x + step)[0] - centre) for step in np.diag(space.box.inward(x, units))]
                unit = np.nan_to_num(np.max(changes, axis=0)).ravel()
                unit = np.where(unit > 0, unit, 1e-2 * np.maximum(np.abs(centre).ravel(), 1e-2))
                lower, upper = space.bounds_of(_unwrapped(param), centre.size)
                largest = np.minimum(unit * (1.0 if self.jagged else 1e-5), (upper - lower) / 4)
                table.set_value(np.array([largest, largest * (1.0 if self.jagged else 1e-3), lower, upper]))

    def _check_jacobian(self, optimum: Optimum, units: Array) -> None:
        exact = self.criterion.exact_jacobian()
        if exact is None:
            return
        x, box = optimum.x, self.space.box
        numeric = differences.central(self.criterion.standardized, x, optimum.standardized, 1e-4 * units, box)
        wrong = np.linalg.norm(exact(x) - numeric, axis=0) > 0.01 * np.linalg.norm(numeric, axis=0) + 1e-6 / units
        if wrong.any():
            raise InputError(
                f"{self.block.label}: the given jacobian disagrees with finite differences for "
                f"{quoted(self.space.names(wrong))}. Correct it, or leave it out."
            )


def _unwrapped(variable: Tensor) -> Tensor:
    while variable.owner and isinstance(variable.owner.op, Transparent):
        variable = variable.owner.inputs[0]
    return variable
