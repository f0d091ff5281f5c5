"""Quadratic blocks and the rest of a model, as a numerical objective over a :class:`Space`.

Each block's discrepancy is standardised to t = sqrt(n) g / sd, where sd is the root of the diagonal of Sigma. One unit
of t is then a standard error, so tolerances and step sizes do not depend on the statistics' units.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy.linalg import solve_triangular

from pymc_indirect._blocks.base import values_at_point
from pymc_indirect._blocks.description import Quadratic, among_targets, criterion_tensors, targets
from pymc_indirect._blocks.discrepancy import (
    cannot_jump,
    discrepancy_function,
    discrepancy_jacobian,
    discrepancy_of_rows,
)
from pymc_indirect._blocks.survey.recorded import Recorded, is_budgeted, sessions
from pymc_indirect._graph.space import PointFunction, Space
from pymc_indirect._messages import describe_point
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.differences import Batched
from pymc_indirect._numerics.optimize.objective import Objective
from pymc_indirect._runtime.evaluations import Batches, Counts
from pymc_indirect._runtime.progress import Report, report_nothing
from pymc_indirect._runtime.spreading import Spreading
from pymc_indirect._runtime.threads import one_blas_thread
from pymc_indirect._typing import Array
from pymc_indirect.ops.markers import block_kind
from pymc_indirect.typing import Model, Tensor

SEARCH_EVALUATIONS = 100
"""About what a global search takes for each coordinate."""

_BATCHED_SHARE = 0.2


@dataclass(frozen=True)
class Term:
    """One block under particular weights."""

    block: Quadratic
    weights: Array
    sd: Array
    scale: float = 1.0
    continuous: bool = False
    """Whether t is instead whitened by Sigma at each point."""
    subsample: int | None = None
    """If given, g is the mean of so many rows, and n is their number."""
    whole: bool = False
    """Whether it has the untargeted statistics too."""

    @classmethod
    def of(cls, block: Quadratic) -> "Term":
        return cls(
            block,
            weights=block.get("weights"),
            sd=linalg.correlation(block.get("covariance"))[1],
            scale=block.scale,
            continuous=block.quadratic_options.continuously_updated,
        )

    @classmethod
    def of_all_statistics(cls, block: Quadratic) -> "Term":
        """For the values and variances of t, and not to be minimised."""
        sd = linalg.correlation(first_step_covariance(block, whole=True))[1]
        return cls(block, weights=np.diag(sd**-2.0), sd=sd, whole=True)

    @property
    def statistics(self) -> Array:
        """The positions of its own among all of the block's."""
        return np.arange(len(self.sd)) if self.whole else targets(self.block)

    @property
    def discrepancy(self) -> Tensor:
        return self.block.tensor("whole discrepancy" if self.whole else "discrepancy")

    def root(self) -> Array:
        """R with |R t|^2 = mu n g'Wg."""
        if self.continuous:
            return np.sqrt(self.scale) * np.eye(len(self.sd))
        return np.sqrt(self.scale) * linalg.root(self.weights) * self.sd

    def function(self, space: Space) -> Batched:
        """g at a batch of points; whitened, under continuous updating."""
        if self.continuous:
            return partial(_whitened, space.function(criterion_tensors(self.block, continuous=True)))
        if self.subsample is None:
            return discrepancy_function(self.block, space, self.discrepancy)
        rows = np.random.default_rng(0).choice(self.block.nobs, self.subsample, replace=False)
        return discrepancy_of_rows(self.block, space, np.sort(rows))

    @property
    def factors(self) -> Array:
        """They turn that function's values into t."""
        sd = np.ones(len(self.sd)) if self.continuous else self.sd
        return np.sqrt(self.subsample or self.block.nobs) / sd


class Standardized:
    """t of several blocks at a batch of points, with NaN for a failure. It holds no model, so it can go to workers."""

    def __init__(self, space: Space, terms: Sequence[Term]) -> None:
        self.recorded = Recorded.all_of([term.block for term in terms], space)
        self._functions = [term.function(space) for term in terms]
        self.factors = np.concatenate([np.empty(0), *(term.factors for term in terms)])
        edges = np.cumsum([0, *(len(term.sd) for term in terms)]).tolist()
        self.slices = [slice(a, b) for a, b in pairwise(edges)]
        self.size = edges[-1] or 1  # without blocks, one statistic that always fits

    def __call__(self, points: Array) -> Array:
        out = np.zeros((len(points), self.size))
        if not len(points):
            return out
        with np.errstate(all="ignore"):
            for recorded in self.recorded:
                recorded.fetch(points)
            for function, span in zip(self._functions, self.slices, strict=True):
                out[:, span] = self.factors[span] * function(points)
            out[~np.isfinite((out * out).sum(axis=1))] = np.nan
        return out


def _whitened(function: PointFunction, points: Array) -> Array:
    return np.array([_whiten(*function(x)) for x in points])


def _whiten(g: Array, sigma: Array) -> Array:
    try:
        return solve_triangular(np.linalg.cholesky(sigma), g, lower=True)
    except (np.linalg.LinAlgError, ValueError):
        return np.full(len(g), np.nan)


class Criterion:
    """The sum of the terms' mu n g'Wg / 2 and a ``rest``, which is |R t|^2 / 2 + rest for R = ``root``.

    Attributes
    ----------
    standardized
        t at a batch of points. Its ``counts`` hold the evaluations and failures so far.
    emulator
        If there is one, it gives t in place of the blocks.
    size, slices
        The length of t, and each term's place in it.
    factors
        They turn g into t.
    """

    def __init__(
        self,
        space: Space,
        terms: Sequence[Term],
        rest: Batched | None = None,
        counts: Counts | None = None,
        emulator: Batched | None = None,
    ) -> None:
        self.space = space
        self.terms = list(terms)
        self.rest = rest
        self.emulator = emulator
        function = Standardized(space, terms)
        self.standardized = Batches(emulator or function, function.size, self._describe, counts)
        self.counts = self.standardized.counts
        self.size = function.size
        self.slices = function.slices
        self.factors = function.factors
        self._is_recorded = bool(function.recorded)
        self.root = linalg.block_diagonal([term.root() for term in terms] or [np.eye(1)])

    def _describe(self, x: Array) -> str:
        return describe_point(self.space.labels, self.space.natural(x[None])[0])

    def with_terms(self, terms: Sequence[Term]) -> "Criterion":
        """The same problem under other weights, adding to the same counts."""
        return Criterion(self.space, terms, self.rest, self.counts, self.emulator)

    def on_subsample(self, rows: int | None) -> "Criterion":
        """The same on so many rows of each block; with None, on all."""
        return self if rows is None else self.with_terms([replace(term, subsample=rows) for term in self.terms])

    def exact(self) -> "Criterion":
        """The same criterion without any emulator."""
        return self if self.emulator is None else Criterion(self.space, self.terms, self.rest)

    def with_fixed_weights(self, sigmas: Sequence[Array] | None = None) -> "Criterion":
        """With continuously updated weights held at the inverse of ``sigmas``, by default the first step's."""
        sigmas = sigmas or [term.block.get("covariance") for term in self.terms]
        terms = [
            replace(term, weights=linalg.inverse(sigma), continuous=False) if term.continuous else term
            for term, sigma in zip(self.terms, sigmas, strict=True)
        ]
        return self.with_terms(terms)

    @property
    def continuous(self) -> bool:
        return any(term.continuous for term in self.terms)

    @property
    def standard_errors(self) -> Array:
        """sd / sqrt(n), which turns t back into g."""
        return np.concatenate([term.sd / np.sqrt(term.block.nobs) for term in self.terms])

    @contextmanager
    def sharing(
        self, stage: str, expected: int, n_jobs: int | None = None, report: Report | None = None
    ) -> Iterator[Spreading]:
        """For a step of about ``expected`` evaluations, which workers share if they turn out to be slow."""
        if self._is_recorded:
            with sessions([term.block for term in self.terms], stage, expected, n_jobs, report) as spreadings:
                yield spreadings[0]
        else:
            with self.standardized.on_workers(expected, n_jobs, report or report_nothing) as spreading:
                yield spreading

    def searching(self) -> AbstractContextManager[object]:
        """The same for a global search. A criterion that is not costly stays here."""
        if not any(term.block.costly for term in self.terms):
            return one_blas_thread()
        # Such a search is full of single evaluations, which gain nothing from workers.
        return self.sharing("search", int(_BATCHED_SHARE * SEARCH_EVALUATIONS * self.space.size))

    def objective(self, jagged: bool = False) -> Objective:
        return replace(self._objective, jagged=True) if jagged else self._objective

    @cached_property
    def _objective(self) -> Objective:
        return Objective(
            self.standardized,
            self.root,
            self.space.box,
            rest=self.rest,
            exact_jacobian=self.exact_jacobian(),
            seen=self.space.reaching([term.discrepancy for term in self.terms]),
            may_jump=self.continuous or not all(cannot_jump(self.space, term.discrepancy) for term in self.terms),
        )

    def exact_jacobian(self) -> Callable[[Array], Array] | None:
        """The Jacobian of t by automatic differentiation, if every term has one."""
        if self.continuous or self.emulator is not None or any(term.subsample for term in self.terms):
            return None
        parts = [
            part for term in self.terms if (part := discrepancy_jacobian(term.block, self.space, term.discrepancy))
        ]
        if len(parts) < len(self.terms):
            return None

        def jacobian(x: Array) -> Array:
            self.counts.add(1)
            return self.factors[:, None] * np.vstack([part(x) for part in parts])

        return jacobian

    def distance(self, x: Array, t: Array | None = None) -> float:
        """The sum over blocks of n g'Wg."""
        t = self.standardized(x[None])[0] if t is None else t
        spans = zip(self.terms, self.slices, strict=True)
        return float(sum(np.sum((self.root[span, span] @ t[span]) ** 2) / term.scale for term, span in spans))


def first_step_covariance(block: Quadratic, *, whole: bool) -> Array:
    return block.get("whole covariance" if whole and block.has("whole covariance") else "covariance")


def covariance_at(block: Quadratic, space: Space, x: Array, *, rough: bool = False, whole: bool = False) -> Array:
    """A block's Sigma at a point. Under a budget it stays at the first step's, since another point would count."""
    if not block.stale and (not block.covariance_varies or is_budgeted([block])):
        return first_step_covariance(block, whole=whole)
    sigma = np.asarray(block.covariance_at(values_at_point(block, space, x), rough=rough), dtype=np.float64)
    return sigma if whole else among_targets(block, sigma)


def other_potentials(model: Model) -> list[Tensor]:
    """The model's potentials that are not quadratic blocks."""
    return [potential for potential in model.potentials if block_kind(potential) != "quadratic"]


def rest_of_model(
    space: Space, *, priors: bool, jacobian: bool = False, likelihood: bool = True, penalties: bool = True
) -> Batched | None:
    """Minus the log density of the chosen parts of a model; None if there is nothing.

    Potentials other than quadratic blocks and penalties count as likelihood.
    """
    model = space.model
    rvs = [*(space.rvs if priors else []), *(model.observed_RVs if likelihood else [])]
    potentials = [p for p in other_potentials(model) if (penalties if block_kind(p) == "penalty" else likelihood)]
    if not rvs and not potentials:
        return None
    density = space.log_density(rvs, potentials, jacobian)
    return lambda points: -density(points)[0]
