"""A model's quadratic blocks, refreshed and ready for inference, and their linearisation at a point."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pymc as pm
from scipy.linalg import block_diag

from pymc_indirect._checks import warn
from pymc_indirect._engine.criterion import Criterion, Term, rest_of_model
from pymc_indirect._engine.first_step import Findings
from pymc_indirect._engine.space import Space
from pymc_indirect._typing import Array, Model
from pymc_indirect.errors import InputError
from pymc_indirect.kernels import differences, linalg
from pymc_indirect.kernels.least_squares import Objective, rest_model
from pymc_indirect.quadratic import QuadraticBlock, quadratic_blocks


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
    criterion: Criterion


class Problem:
    def __init__(self, model: Model, caller: str) -> None:
        try:
            self.model = pm.modelcontext(model).root
        except TypeError:
            raise InputError(f"{caller} needs a model: call it inside `with model:`, or pass model=.") from None
        self.blocks: list[QuadraticBlock] = [block.refresh() for block in quadratic_blocks(self.model)]
        if not self.blocks:
            raise InputError(
                f"{caller}: the model has no block from pymc_indirect.likelihoods. Add one, or use PyMC's own "
                "functions."
            )
        self.space = Space.of(self.model)
        self.jagged = any(Findings.of(block).jagged for block in self.blocks)
        self.direct = self.space.reaching([block.tensor("discrepancy") for block in self.blocks])
        """The coordinates that the blocks see, as opposed to those that only shape a prior."""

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

    def linearize(self, criterion: Criterion, x: Array, *, trust_weights: bool = False) -> Linearization:
        """With ``trust_weights``, efficient blocks keep the Sigma that their weights invert."""
        sigmas = [
            term.block.get("covariance")
            if trust_weights and term.block.efficient and not term.continuous
            else criterion.covariance(term, x)
            for term in criterion.terms
        ]
        criterion = criterion.frozen(sigmas)
        t = criterion.standardized(x[None])[0]
        units, box = criterion.units(x, t), self.space.box
        exact = None if self.jagged else criterion.exact_jacobian()
        if self.jagged:
            slope = differences.regression_slope(criterion.standardized, x, t, units, box)
        elif exact is None or not np.isfinite(slope := exact(x)).all():
            slope = differences.central(criterion.standardized, x, t, 1e-3 * units, box)
        variance = block_diag(
            *[s / np.outer(term.sd, term.sd) for s, term in zip(sigmas, criterion.terms, strict=True)]
        )
        likelihood = self.bend(rest_of_model(self.space, priors=False), criterion, x)
        return Linearization(x, t, slope, criterion.root, variance, likelihood, criterion)

    def bend(self, rest: differences.Batched | None, criterion: Criterion, x: Array) -> Array:
        """A root of the Hessian of ``rest``."""
        bend = np.zeros((0, len(x)))
        for _ in range(0 if rest is None else 3):  # each pass sizes the steps of the next
            objective = Objective(criterion.standardized, criterion.root, self.space.box, rest)
            bend = rest_model(objective, x, bend)[1]
        return bend


def statistic_labels(blocks: Sequence[QuadraticBlock]) -> list[str]:
    prefix = len(blocks) > 1
    return [f"{block.name}: {name}" if prefix else name for block in blocks for name in block.statistics]


def whitened_slope(local: Linearization) -> Array:
    """Rows whose cross product is the information that efficient weights would draw from the data."""
    return np.vstack([linalg.inverse_root(local.variance) @ local.slope, local.likelihood])
