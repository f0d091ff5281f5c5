"""The first step of two-step estimation (Hansen, 1982): a consistent estimate, and from it Sigma and W.

It searches globally when the block is built. After a change of data it first tries a descent from the last estimate.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from pymc_indirect._blocks.criterion import Term
from pymc_indirect._blocks.description import Quadratic, has_fixed_weights
from pymc_indirect._blocks.discrepancy import forget_cross_products
from pymc_indirect._blocks.first_step import difference_steps
from pymc_indirect._blocks.first_step.findings import (
    Findings,
    count_other_terms,
    first_step_estimates,
    own_space,
    positions_by_name,
)
from pymc_indirect._blocks.first_step.order_condition import check_effects, check_order_condition
from pymc_indirect._blocks.first_step.search import FirstStep
from pymc_indirect._blocks.survey.recorded import is_budgeted, sessions
from pymc_indirect._blocks.survey.survey import Survey
from pymc_indirect._graph.space import Space
from pymc_indirect._messages import warn
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.optimize.objective import Optimum
from pymc_indirect._numerics.optimize.tolerances import AT_BOUND_IN_SPREADS
from pymc_indirect._typing import Array
from pymc_indirect.errors import ConvergenceWarning

_EVALUATIONS_PER_COORDINATE = 35
"""About what the first step of a block with a history takes."""

_WARM_START_LEVEL = 1e-4
"""The level of the J test that sends a warm start back to a global search. It is low, because that search is dear."""

_GROSS_MISS = 100
"""A statistic that misses by this many standard errors points to wrong units or a failed search, not to chance."""


def run_first_step(block: Quadratic, other_blocks: Sequence[Quadratic]) -> None:
    """Set the block's weights, covariance and :class:`Findings`, and the difference steps of its black boxes."""
    forget_cross_products(block)
    space = own_space(block)
    with sessions([block], "first step", _EVALUATIONS_PER_COORDINATE * (space.size + 1)):
        if is_budgeted([block]) or not _warm_start(block, space):
            Survey([block], space).planned(lambda: _search_globally(block, space, other_blocks))


def _search_globally(block: Quadratic, space: Space, other_blocks: Sequence[Quadratic]) -> None:
    other_terms = count_other_terms(block)
    search = FirstStep(block, space)
    search.evaluate_starts()
    check_order_condition(search, alone=not other_terms)
    optimum = search.solve()
    check_effects(search, optimum)
    identified = search.identifies(optimum)
    if not search.jagged:
        difference_steps.check_user_jacobian(block, search.criterion, optimum)
    difference_steps.tune(search, optimum)
    unimodal = identified and not search.jagged and not search.has_competing_optimum(optimum)

    if not identified and block.covariance_varies and other_terms:
        # Sigma is wanted at the true parameters, which only the whole model can find.
        search = FirstStep(block, Space.of(block.model), [Term.of(other) for other in other_blocks], with_rest=True)
        search.evaluate_starts()
        optimum = search.solve()

    sd = search.sd  # of the optimum's t; iterating the weights changes the search's
    weights, sigma, total = search.weights_and_covariance(optimum)
    if optimum.at_rest or not search.survey.budgeted:
        _warn_of_gross_miss(block, optimum.standardized[: search.size] * sd, total)
    block.set("weights", weights)
    block.set("covariance", sigma)
    Findings(
        estimate=optimum.x[positions_by_name(search.space, space)],
        jagged=search.jagged,
        identified=identified,
        unimodal=unimodal,
        other_terms=other_terms,
        j_statistic=_j_statistic(space, optimum, sd, total)[0] if identified else 0.0,
    ).store(block)


def _warm_start(block: Quadratic, space: Space) -> bool:
    """After a change of data, descend from the last estimate alone. False if a global search is needed.

    That is safe where the last global search found one smooth optimum, and this one passes a loose J test. A jagged
    criterion has no exact optimum to insist on, so there the test alone decides, and the fit searches for itself.
    """
    before = Findings.of(block)
    trusted = before.unimodal or (before.jagged and before.identified)
    if not trusted or space.discrete or len(before.estimate) != space.size:
        return False
    starts = first_step_estimates([block], space)
    if not len(starts):
        return False

    search = FirstStep(block, space)
    optimum = search.descend_jagged(starts[0]) if before.jagged else search.descend(starts[0])
    if optimum is None:
        return False
    has_ended = optimum.at_rest or search.jagged or _at_bound(space, optimum)
    # A descent can also get stuck where the model degenerates, as at a variance of zero.
    if not has_ended or not search.is_credible(optimum):
        return False

    sd = search.sd
    difference_steps.tune(search, optimum)
    weights, sigma, total = search.weights_and_covariance(optimum)
    j_statistic, df = _j_statistic(space, optimum, sd, total)
    # Correlated statistics can miss jointly, though each is close.
    if search.is_unmatched(j_statistic):
        return False
    # A model that the global search could not fit either is held to that misfit, plus sampling noise.
    if df and np.sqrt(j_statistic) > np.sqrt(max(before.j_statistic - df, 0)) + np.sqrt(chdtri(df, _WARM_START_LEVEL)):
        return False

    block.set("weights", weights)
    block.set("covariance", sigma)
    search.survey.forget_optima()
    replace(
        before,
        estimate=optimum.x[positions_by_name(space, space)],
        warm_started=before.unimodal,
        other_terms=count_other_terms(block),
    ).store(block)
    return True


def _at_bound(space: Space, optimum: Optimum) -> bool:
    return bool((space.box.distance_to_bound(optimum.x) < AT_BOUND_IN_SPREADS * space.box.scale).any())


def _j_statistic(space: Space, optimum: Optimum, sd: Array, sigma: Array) -> tuple[float, int]:
    """With its degrees of freedom. What the parameters could still remove is no misfit, unless a bound holds them."""
    whiten = linalg.inverse_root(sigma / np.outer(sd, sd))
    residual = whiten @ optimum.standardized
    jacobian = whiten @ optimum.jacobian
    removable = jacobian[:, :0] if _at_bound(space, optimum) else linalg.orthonormal_columns(jacobian)
    residual = residual - removable @ (removable.T @ residual)
    return float(residual @ residual), len(whiten) - removable.shape[1]


def _warn_of_gross_miss(block: Quadratic, scaled_discrepancy: Array, sigma: Array) -> None:
    misses = np.abs(scaled_discrepancy) / linalg.correlation(sigma)[1]
    if not has_fixed_weights(block) and misses.max() > _GROSS_MISS:
        warn(
            f'{block.label}: at the best parameters found, "{block.statistics[int(misses.argmax())]}" still misses '
            f"by {misses.max():.3g} standard errors. Either the model cannot match the data (check their units), or "
            "the search failed: narrow the priors, or give an initval.",
            ConvergenceWarning,
        )
