"""The first step of a quadratic block: a consistent estimate, and from it Sigma, W and difference steps."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtri

from pymc_indirect._blocks.criterion import Term
from pymc_indirect._blocks.first_step import difference_steps as steps
from pymc_indirect._blocks.first_step.findings import Findings, company, estimates, own_space, positions
from pymc_indirect._blocks.first_step.search import Search
from pymc_indirect._graph.space import Space
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.optimize.least_squares import Optimum
from pymc_indirect._typing import Array
from pymc_indirect._validation import inform, warn
from pymc_indirect.errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    from pymc_indirect._blocks.quadratic import QuadraticBlock


def run(block: "QuadraticBlock", others: Sequence["QuadraticBlock"]) -> None:
    space = own_space(block)
    if space is None:
        raise InputError(f"{block.label} depends on no free parameter. Pass it at least one with a prior.")
    if _continue(block, space):
        return
    search = Search(block, space)
    search.explore()
    _announce_if_slow(block, search)
    search.check_counts(alone=not company(block))
    optimum = search.solve()
    identified, counts = search.identifies(optimum), search.criterion.counts
    if not search.jagged:
        steps.check_jacobian(block, search.criterion, optimum)
    steps.tune(block, search.criterion, optimum, search.jagged)
    unimodal = identified and not search.jagged and not search.has_rival(optimum)
    if not identified and block.covariance_varies and company(block):
        # Sigma is wanted at the true parameters, which only the whole model can find.
        search = Search(block, Space.of(block.model), [Term.of(other) for other in others], with_rest=True)
        search.explore()
        optimum = search.solve()
    sd = search.sd
    weights, sigma = search.weights(optimum)
    _warn_of_misfit(block, optimum.standardized[: search.size] * sd, sigma)
    misfit = _j_statistic(space, optimum, sd, sigma)[0] if identified else 0.0
    block.set("weights", weights)
    block.set("covariance", sigma)
    estimate = optimum.x[positions(search.space, space)]
    Findings(search.jagged, identified, unimodal, False, company(block), int(counts[0]), misfit, estimate).store(block)


def _announce_if_slow(block: "QuadraticBlock", search: "Search") -> None:
    began, evaluations = time.perf_counter(), 120 * search.space.size
    search.criterion.function(search.points[:1])
    if (seconds := time.perf_counter() - began) * evaluations > 15:
        inform(f"{block.label}: the first step takes some {evaluations} evaluations, at {1e3 * seconds:.0f} ms each.")


def _continue(block: "QuadraticBlock", space: Space) -> bool:
    """After a change of data, descend from the last estimate alone. False if a global search is needed.

    That is safe where the last global search found one smooth optimum, and this one passes a loose J test. A jagged
    criterion has no exact optimum to insist on, so there the test alone decides, and the fit searches for itself.
    """
    if not block.get("first_step").size or space.discrete:
        return False
    before, x = Findings.of(block), estimates([block], space)
    if (
        not (before.unimodal or (before.jagged and before.identified))
        or len(before.estimate) != space.size
        or len(x) != 1
    ):
        return False
    search = Search(block, space)
    optimum = search.descend_jagged(x[0]) if before.jagged else search.descend(x[0])
    if optimum is None:
        return False
    if not _at_bound(space, optimum) and not ((optimum.converged or search.jagged) and search.identifies(optimum)):
        return False
    sd = search.sd
    steps.tune(block, search.criterion, optimum, search.jagged)
    weights, sigma = search.weights(optimum)
    misfit, df = _j_statistic(space, optimum, sd, sigma)
    # A model that the global search could not fit either is held to that misfit, plus sampling noise.
    if df and np.sqrt(misfit) > np.sqrt(max(before.misfit - df, 0)) + np.sqrt(chdtri(df, 1e-4)):
        return False
    block.set("weights", weights)
    block.set("covariance", sigma)
    estimate, evaluations = optimum.x[positions(space, space)], int(search.criterion.counts[0])
    Findings(
        search.jagged, True, before.unimodal, before.unimodal, company(block), evaluations, before.misfit, estimate
    ).store(block)
    return True


def _at_bound(space: Space, optimum: Optimum) -> bool:
    return bool((np.minimum(optimum.x - space.box.lower, space.box.upper - optimum.x) < 1e-3 * space.box.scale).any())


def _j_statistic(space: Space, optimum: Optimum, sd: Array, sigma: Array) -> tuple[float, int]:
    """With its degrees of freedom. What the parameters could still remove is no misfit, unless a bound holds them."""
    whiten = linalg.inverse_root(sigma / np.outer(sd, sd))
    left, slope = whiten @ optimum.standardized, whiten @ optimum.slope
    basis = slope[:, :0] if _at_bound(space, optimum) else slope @ linalg.column_space(slope, 1e-6)[0]
    left = left - basis @ (basis.T @ left)
    return float(left @ left), len(whiten) - basis.shape[1]


def _warn_of_misfit(block: "QuadraticBlock", scaled_discrepancy: Array, sigma: Array) -> None:
    misses = np.abs(scaled_discrepancy) / linalg.correlation(sigma)[1]
    if block.weighting not in ("given", "identity") and misses.max() > 100:
        warn(
            f'{block.label}: at the best parameters found, "{block.statistics[int(misses.argmax())]}" still misses '
            f"by {misses.max():.3g} standard errors. Either the model cannot match the data (check their units), or "
            "the search failed: narrow the priors, or give an initval.",
            ConvergenceWarning,
        )
