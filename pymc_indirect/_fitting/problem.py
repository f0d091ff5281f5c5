"""A model's blocks, refreshed and ready for inference, and the quadratic ones' linearisation at a point."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from pymc_indirect._blocks.criterion import Criterion, Term, rest_of_model, values_at
from pymc_indirect._blocks.first_step.findings import Findings
from pymc_indirect._blocks.inequality import inequality_blocks
from pymc_indirect._blocks.likelihood import likelihood_blocks
from pymc_indirect._blocks.penalty import penalties_of
from pymc_indirect._blocks.quadratic import QuadraticBlock, quadratic_blocks
from pymc_indirect._graph.editing import model_of
from pymc_indirect._graph.space import Space
from pymc_indirect._numerics import differences, linalg
from pymc_indirect._numerics.optimize.least_squares import Objective, Optimum, rest_model
from pymc_indirect._typing import Array, Model
from pymc_indirect._validation import warn
from pymc_indirect.covariance import IID
from pymc_indirect.errors import InputError
from pymc_indirect.ops.routine import counting_ops


@dataclass(frozen=True)
class Linearization:
    """The criterion near a point, with t = sqrt(n) g / sd over all blocks."""

    x: Array
    standardized: Array
    slope: Array
    """The Jacobian of t."""
    root: Array
    """R, with the criterion |R t|^2 / 2."""
    variance: Array
    """Of t."""
    likelihood: Array
    """A root of the information in observed variables and other potentials."""
    penalty: Array
    """The Hessian of minus the penalties' potentials. It need not be positive."""
    criterion: Criterion


class Problem:
    def __init__(self, model: Model, caller: str, *, quadratic: bool = True) -> None:
        """``quadratic`` says that the caller works on quadratic blocks only."""
        self.model = model_of(model, caller)
        self.blocks: list[QuadraticBlock] = [block.refresh() for block in quadratic_blocks(self.model)]
        self.likelihoods = [block.refresh() for block in likelihood_blocks(self.model)]
        self.inequalities = [block.refresh() for block in inequality_blocks(self.model)]
        if not (self.blocks or self.likelihoods or self.inequalities):
            raise InputError(
                f"{caller}: the model has no block from pymc_indirect.likelihoods. Add one, or use PyMC's own "
                "functions."
            )
        if quadratic:
            self.require_point_identification(caller)
            if not self.blocks:
                raise InputError(
                    f"{caller} works on quadratic blocks, and {self.likelihoods[0].label} is a likelihood. pmi.fit "
                    "gives it sandwich errors."
                )
        self.penalties = penalties_of(self.model)
        self.space = Space.of(self.model)
        self.jagged = any(Findings.of(block).jagged for block in self.blocks)
        self.direct = self.space.reaching(
            [block.tensor("discrepancy") for block in self.blocks]
            or [*(b.tensor("log likelihood") for b in self.likelihoods), *(b.tensor("t") for b in self.inequalities)]
        )
        """The coordinates that the blocks see, as opposed to those that only shape a prior."""
        self._with_rows = [i for i, block in enumerate(self.blocks) if block.covariance_estimator is not None]
        by_rows: dict[int, list[int]] = {}
        for i in self._with_rows:
            by_rows.setdefault(self.blocks[i].nobs, []).append(i)
        self.coupled = [group for group in by_rows.values() if len(group) > 1]
        """Groups of blocks with the same rows, whose covariance with each other is estimated."""

    def require_point_identification(self, caller: str) -> None:
        for block in self.inequalities:
            raise InputError(
                f"{caller}: {block.label} identifies a set, so a point with standard errors would mislead. Use "
                "pmi.sample, then pmi.identified_set."
            )

    @property
    def failures(self) -> int:
        """Evaluations without a finite result so far. Blocks may share a simulator or a solution."""
        terms = [*self.model.potentials, *self.model.observed_RVs]
        return sum(int(op.failures.cell[0]) for op in counting_ops(terms))

    @property
    def continued(self) -> bool:
        """Whether the model is one block, whose first step followed its single optimum to new data."""
        alone = len(self.model.potentials) == 1 and not self.model.observed_RVs
        return alone and bool(self.blocks) and Findings.of(self.blocks[0]).continued

    def criterion(self, *, priors: bool, jacobian: bool = False) -> Criterion:
        rest = rest_of_model(self.space, priors=priors, jacobian=jacobian)
        return Criterion(self.space, [Term.of(block) for block in self.blocks], rest)

    def warn_of_shared_data(self) -> None:
        with_data = [block for block in self.blocks if "data" in block._tensors]
        for a, b in combinations(with_data, 2):
            if np.array_equal(a.get("data"), b.get("data")):
                warn(
                    f"{a.label} and {b.label} use the same data, but blocks count as independent, so intervals may "
                    "be too narrow. Put all the statistics in one block, with pmi.auxiliary.Stack."
                )

        for a, b in combinations([self.blocks[i] for i in self._with_rows], 2):
            if a.nobs != b.nobs and _move_together(*(c.contributions_at(c.values_at_first_step()) for c in (a, b))):
                warn(
                    f"The moments of {a.label} and {b.label} are correlated, but with {a.nobs} and {b.nobs} rows they "
                    "count as independent, so intervals may be wrong. Give both the same rows."
                )

    def variance(self, criterion: Criterion, x: Array, sigmas: Sequence[Array] | None = None) -> Array:
        """The variance of t at ``x``. ``sigmas`` are the blocks' own, if they are known."""
        terms, spans = criterion.terms, criterion.function.slices
        sigmas = sigmas or [criterion.covariance(term, x) for term in terms]
        own = [sigma / np.outer(term.sd, term.sd) for sigma, term in zip(sigmas, terms, strict=True)]
        variance = linalg.block_diagonal(own)
        for group in self.coupled:
            blocks = [self.blocks[i] for i in group]
            rows = np.hstack([b.contributions_at(values_at(b, self.space, x)) for b in blocks])
            at = np.r_[tuple(spans[i] for i in group)]
            estimators = [block.covariance_estimator for block in blocks if block.covariance_estimator]
            estimator = next((e for e in estimators if not isinstance(e, IID)), estimators[0])
            joint = np.zeros_like(variance)
            joint[np.ix_(at, at)] = estimator.estimate(rows / np.concatenate([terms[i].sd for i in group]))
            # Keep each block's own Sigma, and take only the correlation between blocks from the joint estimate.
            power = linalg.symmetric_power
            match = block_diag(*[power(own[i], 0.5) @ power(joint[spans[i], spans[i]], -0.5, 1e-12) for i in group])
            variance[np.ix_(at, at)] = match @ joint[np.ix_(at, at)] @ match.T
        return variance

    def linearize(
        self, criterion: Criterion, x: Array, *, trust_weights: bool = False, near: Optimum | None = None
    ) -> Linearization:
        """With ``trust_weights``, efficient blocks keep the Sigma that their weights invert.

        ``near`` is the optimum at ``x``, if there is one; its values spare some evaluations.
        """
        sigmas = [
            term.block.get("covariance")
            if trust_weights and term.block.efficient and not term.continuous
            else criterion.covariance(term, x)
            for term in criterion.terms
        ]
        if any(term.continuous for term in criterion.terms):
            criterion, near = criterion.frozen(sigmas), None
        t = criterion.standardized(x[None])[0] if near is None else near.standardized
        units, box = criterion.units(x, t, None if near is None or self.jagged else near.slope), self.space.box
        exact = None if self.jagged else criterion.exact_jacobian()
        if self.jagged:
            # n^(1/6) standard errors shrink as n^(-1/3), the rate that suits the coverage of quantile intervals.
            width = max(1.5, min(block.nobs for block in self.blocks) ** (1 / 6))
            slope = differences.regression_slope(criterion.standardized, x, t, units, box, width)
        else:
            slope = differences.central(criterion.standardized, x, t, 1e-3 * units, box)
            if exact is not None:
                # Automatic differentiation is more precise, but sees no slope in a step function.
                precise = exact(x)
                agrees = np.linalg.norm(precise - slope, axis=0) <= 0.01 * np.linalg.norm(slope, axis=0) + 1e-7 / units
                slope = np.where(agrees, precise, slope)
        variance = self.variance(criterion, x, sigmas)
        likelihood = self.bend(rest_of_model(self.space, priors=False, penalties=False), criterion, x)
        penalty = np.zeros((len(x), len(x)))
        if (function := rest_of_model(self.space, priors=False, likelihood=False)) is not None:
            penalty = differences.quadratic_model(function, x, np.maximum(2e-3 * units, 1e-9 * np.abs(x)), box)[1]
        return Linearization(x, t, slope, criterion.root, variance, likelihood, penalty, criterion)

    def bend(self, rest: differences.Batched | None, criterion: Criterion, x: Array) -> Array:
        """A root of the Hessian of ``rest``."""
        bend = np.zeros((0, len(x)))
        for _ in range(0 if rest is None else 3):  # each pass sizes the steps of the next
            objective = Objective(criterion.standardized, criterion.root, self.space.box, rest)
            bend = rest_model(objective, x, bend)[1]
        return bend


def _move_together(a: Array, b: Array) -> bool:
    """Whether two tables are strongly correlated when lined up at either end, as samples that lost rows to lags are."""
    count = min(len(a), len(b))
    with np.errstate(all="ignore"):
        pairs = [
            np.corrcoef(a[rows].T, b[rows].T)[: a.shape[1], a.shape[1] :]
            for rows in (slice(count), slice(-count, None))
        ]
    return bool((np.abs(pairs) > max(0.2, 6 / np.sqrt(count))).any())


def statistic_labels(blocks: Sequence[QuadraticBlock]) -> list[str]:
    prefix = len(blocks) > 1
    return [f"{block.name}: {name}" if prefix else name for block in blocks for name in block.statistics]


def whitened_slope(local: Linearization) -> Array:
    """Rows whose cross product is the information that efficient weights would draw from the data."""
    return np.vstack([linalg.inverse_root(local.variance) @ local.slope, local.likelihood])
