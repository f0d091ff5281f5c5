"""Bounds on parameters, and on functions of them, under moment inequalities."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._graph.parameters import element_labels
from pymc_indirect._messages import quoted
from pymc_indirect._typing import Array, Intervals
from pymc_indirect._validation import listed_names, probability
from pymc_indirect.errors import InputError
from pymc_indirect.sets._level_sets import LevelSets
from pymc_indirect.typing import InferenceData, Model

_LARGEST_DEFAULT_DETERMINISTIC = 10
"""Each element costs four searches, so larger Deterministics are bounded only on request."""


def identified_set(
    idata: InferenceData,
    *,
    prob: float = 0.95,
    var_names: Sequence[str] | None = None,
    model: Model | None = None,
    intervals: Intervals = "asymptotic",
) -> pd.DataFrame:
    """The range of each parameter and Deterministic over the set that the moment inequalities allow.

    ``lower`` and ``upper`` bound a region that covers the whole identified set with probability ``prob``, so they hold
    for all rows at once. ``estimate_lower`` and ``estimate_upper`` bound the set that fits the sample best. The draws
    only start the search for these bounds, and the priors only limit it: a credible interval would not cover.

    ``var_names`` defaults to the free variables, and the Deterministics that have at most 10 elements. With
    ``intervals="calibrated"`` the critical value allows for the bias and the noise in the moments' estimated variance,
    which matter under serial correlation and with few clusters.

    Parameters
    ----------
    idata
        Draws from ``pmi.sample`` or from a PyMC sampler.
    prob
        The probability that an interval or a set should cover.
    var_names
        The variables and Deterministics to bound.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.
    intervals
        ``"asymptotic"``, or ``"calibrated"`` for intervals that allow for a small sample.

    Returns
    -------
    DataFrame
        A row for each quantity.

    Raises
    ------
    InputError
        If no parameter value comes near to satisfying the moments.
    """
    return bounds(LevelSets(idata, model, "pmi.identified_set", intervals), probability(prob), var_names)[0]


def bounds(sets: LevelSets, prob: float, var_names: Sequence[str] | None) -> tuple[pd.DataFrame, float]:
    """The table, and the level of Q that bounds the confidence region."""
    space = sets.space
    quantities: dict[str, Callable[[int, Array], Array]] = {}
    known = {variable.name: variable for variable in [*space.rvs, *space.model.deterministics]}
    names = listed_names(var_names, default=known)
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"{sets.caller}: the model has no parameter or Deterministic {quoted(unknown)}.")
    for name in names:
        function = space.function([known[name]], batched=True)
        labels = element_labels(space.model, name, function(sets.points[:1])[0].shape[1:])
        if var_names is not None or known[name] in space.rvs or len(labels) <= _LARGEST_DEFAULT_DETERMINISTIC:
            quantities |= {label: partial(_element, function, j) for j, label in enumerate(labels)}

    def ends(level: float) -> list[list[float]]:
        return [[sign * sets.extreme(partial(q, sign), level) for sign in (1, -1)] for q in quantities.values()]

    estimates = ends(sets.estimate_level)
    level = sets.confidence_level(prob, np.random.default_rng(0))
    columns = ["lower", "upper", "estimate_lower", "estimate_upper"]
    return pd.DataFrame(np.hstack([ends(level), estimates]), list(quantities), columns), level


def _element(function: Any, position: int, sign: int, points: Array) -> Array:
    return sign * function(points)[0].reshape(len(points), -1)[:, position].astype(np.float64)
