"""Quadratic blocks and the rest of a model, as a numerical objective over a :class:`Space`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from pytensor.gradient import DisconnectedInputError, NullTypeGradError
from scipy.linalg import solve_triangular

from pymc_indirect._graph.editing import cached, pushforward
from pymc_indirect._graph.evaluator import Evaluator, has_loops, plain
from pymc_indirect._graph.space import PointFunction, Space
from pymc_indirect._numerics import differences, linalg
from pymc_indirect._numerics.differences import Batched
from pymc_indirect._numerics.optimize import multistart
from pymc_indirect._numerics.optimize.least_squares import Objective
from pymc_indirect._runtime.spreading import SpreadEvaluations
from pymc_indirect._runtime.workers import Workers
from pymc_indirect._typing import Array, Model, Tensor
from pymc_indirect.ops.black_box import black_box_nodes
from pymc_indirect.ops.markers import marked

if TYPE_CHECKING:
    from pymc_indirect._blocks.base import Block
    from pymc_indirect._blocks.quadratic import QuadraticBlock


@dataclass(frozen=True)
class Term:
    """One block under particular weights. Its standardised discrepancy is t = sqrt(n) g / sd."""

    block: "QuadraticBlock"
    weights: Array
    sd: Array
    scale: float = 1.0
    continuous: bool = False
    """Whether t is instead whitened by Sigma at each point."""

    @classmethod
    def of(cls, block: "QuadraticBlock") -> "Term":
        sd = linalg.correlation(block.get("covariance"))[1]
        return cls(block, block.get("weights"), sd, block.scale, block._continuous)

    def root(self) -> Array:
        """R with |R t|^2 = mu n g'Wg."""
        if self.continuous:
            return np.sqrt(self.scale) * np.eye(len(self.sd))
        return np.sqrt(self.scale) * linalg.root(self.weights) * self.sd


class Standardized:
    """t of several blocks at a batch of points. It holds no model, so it can go to workers."""

    def __init__(self, parts: list[tuple[PointFunction, Array, bool]]) -> None:
        """Each part is a function, the factors on its g, and whether it pays to vectorise it over points."""
        self._parts = parts
        edges = np.cumsum([0, *(len(factors) for _, factors, _ in parts)]).tolist()
        self.slices = [slice(a, b) for a, b in pairwise(edges)]
        self.size = edges[-1] or 1  # without blocks, one statistic that always fits

    def __call__(self, points: Array) -> Array:
        out = np.zeros((len(points), self.size))
        with np.errstate(all="ignore"):
            for (function, factors, vectorizes), span in zip(self._parts, self.slices, strict=True):
                if vectorizes and len(points) >= 24:
                    out[:, span] = factors * function.batched(points)[0]
                    continue
                for row, x in zip(out, points, strict=True):
                    g, *sigma = function(x)
                    row[span] = factors * (_whiten(g, sigma[0]) if sigma else g)
            out[~np.isfinite((out * out).sum(axis=1))] = np.nan
        return out


def _whiten(g: Array, sigma: Array) -> Array:
    try:
        return solve_triangular(np.linalg.cholesky(sigma), g, lower=True)
    except (np.linalg.LinAlgError, ValueError):
        return np.full(len(g), np.nan)


class Criterion:
    """The sum of the terms' mu n g'Wg / 2 and a ``rest``, with a count of evaluations and failures."""

    def __init__(self, space: Space, terms: Sequence[Term], rest: Batched | None = None) -> None:
        self.space, self.terms, self.rest = space, list(terms), rest
        parts = []
        for term in terms:
            sd = np.ones(len(term.sd)) if term.continuous else term.sd
            function, nobs = space.function(term.block._criterion_tensors(term.continuous)), term.block.nobs
            parts.append((function, np.sqrt(nobs) / sd, not term.continuous and not term.block.costly))
        self._factors = np.concatenate([np.empty(0), *(factors for _, factors, _ in parts)])
        self.function = Standardized(parts)
        self.evaluate: Batched = self.function
        """What runs the evaluations; a sampler swaps in a parallel version."""
        self.root = linalg.block_diagonal([term.root() for term in terms] or [np.eye(1)])
        self.counts = np.zeros(2, dtype=int)
        """Evaluations and failures so far."""

    def with_terms(self, terms: Sequence[Term]) -> "Criterion":
        """The same problem under other weights, adding to the same counts."""
        other = Criterion(self.space, terms, self.rest)
        other.counts = self.counts
        return other

    def standardized(self, points: Array) -> Array:
        values = self.evaluate(points)
        self.counts += len(points), np.isnan(values[:, 0]).sum()
        return values

    @contextmanager
    def spread(self) -> Iterator[None]:
        """For a global search: forked workers share the evaluations, if they turn out to be slow."""
        with Workers(self.function, None) as workers:
            before = self.evaluate
            if workers.forks and workers.count > 1 and any(term.block.costly for term in self.terms):
                workers.start_cost = 2.0  # a search is full of single evaluations, which gain nothing
                self.evaluate = SpreadEvaluations(workers, 100 * self.space.size, lambda **_: None)
            try:
                yield
            finally:
                self.evaluate = before

    def objective(self, jagged: bool = False) -> Objective:
        return Objective(self.standardized, self.root, self.space.box, self.rest, self.exact_jacobian(), jagged)

    def exact_jacobian(self) -> Callable[[Array], Array] | None:
        """The Jacobian of t by automatic differentiation, if every term has one."""
        space = self.space
        if any(term.continuous for term in self.terms):
            return None
        outputs = [term.block.tensor("discrepancy") for term in self.terms]
        evaluators = [cached(space.model, (space, "tangent", g), partial(_tangent, space, g)) for g in outputs]
        if not all(evaluators):
            return None
        directions = [space.split(row) for row in np.eye(space.size)]

        def jacobian(x: Array) -> Array:
            self.counts[0] += 1
            sweeps = [evaluator.sweep(space.split(x), directions) for evaluator in evaluators]
            return self._factors[:, None] * np.vstack([np.array([r[0] for r in rows]).T for rows in sweeps])

        return jacobian

    def distance(self, x: Array, t: Array | None = None) -> float:
        """The sum over blocks of n g'Wg."""
        t = self.standardized(x[None])[0] if t is None else t
        return float(
            sum(
                np.sum((self.root[s, s] @ t[s]) ** 2) / term.scale
                for term, s in zip(self.terms, self.function.slices, strict=True)
            )
        )

    def covariance(self, term: Term, x: Array) -> Array:
        """A block's Sigma at a point."""
        return covariance_at(term.block, self.space, x)

    def units(self, x: Array, t: Array, slope: Array | None = None) -> Array:
        """The change in each coordinate that moves the statistics by about a standard error."""
        if slope is not None and ((norms := np.linalg.norm(slope, axis=0)) * self.space.box.scale > 3).all():
            return np.minimum(1 / norms, np.maximum(*self.space.box.room(x)))
        return differences.unit_steps(self.standardized, x, t, self.space.box)

    def is_jagged(self, x: Array, t: Array) -> bool:
        return differences.is_jagged(self.standardized, x, self.units(x, t), self.space.box)

    def search(self, candidates: Array, standardized: Array, starts: int, jagged: bool) -> list[Array]:
        """The distinct local optima reached from the best of some evaluated candidates, best first."""
        objective = self.objective(jagged)
        values = objective.values(candidates, standardized)
        with self.spread():
            return [optimum.x for optimum in multistart.local_optima(objective, candidates, values, starts)]

    def frozen(self, sigmas: Sequence[Array]) -> "Criterion":
        """With continuously updated weights held at the inverse of ``sigmas``."""
        pairs = zip(self.terms, sigmas, strict=True)
        return self.with_terms(
            [replace(t, weights=linalg.inverse(s), continuous=False) if t.continuous else t for t, s in pairs]
        )


def covariance_at(block: "QuadraticBlock", space: Space, x: Array, *, rough: bool = False) -> Array:
    if not block.covariance_varies and not block.stale:
        return block.get("covariance")
    return np.asarray(block.covariance_at(values_at(block, space, x), rough=rough), dtype=np.float64)


def values_at(block: "Block", space: Space, x: Array) -> Callable[[str], Array]:
    return lambda key: np.asarray(space.function([block.tensor(key)])(x)[0])


def _tangent(space: Space, discrepancy: Tensor) -> Evaluator | None:
    """The directional derivative of g. Forward mode keeps memory at that of g, whatever its length."""
    (g,) = plain(space.substitute([discrepancy]))
    if has_loops([g]) or any(node.op.jacobian is None for node in black_box_nodes([g])):
        return None
    directions = [variable.type() for variable in space.inputs]
    try:
        change = pushforward(g, space.inputs, directions)
    except (NotImplementedError, NullTypeGradError, DisconnectedInputError):
        return None
    return Evaluator([*space.inputs, *directions], [change], rewrite=False)


def _has_key(potential: Tensor, key: str) -> bool:
    return (node := marked(potential)) is not None and key in node.op.keys


def other_potentials(model: Model) -> list[Tensor]:
    """The model's potentials that are not quadratic blocks."""
    return [potential for potential in model.potentials if not _has_key(potential, "discrepancy")]


def rest_of_model(
    space: Space, *, priors: bool, jacobian: bool = False, likelihood: bool = True, penalties: bool = True
) -> Batched | None:
    """Minus the log density of the chosen parts of a model; None if there is nothing.

    Potentials other than quadratic blocks and penalties count as likelihood.
    """
    model = space.model
    rvs = [*(space.rvs if priors else []), *(model.observed_RVs if likelihood else [])]
    potentials = [p for p in other_potentials(model) if (penalties if _has_key(p, "strength") else likelihood)]
    if not rvs and not potentials:
        return None
    density = space.log_density(rvs, potentials, jacobian)
    return lambda points: -density(points)[0]
