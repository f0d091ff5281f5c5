"""Working with an identified set: survey inequalities, wedges, a test of a complete model, and robust policy.

The equations are those of Tryphonides (2016), chapter 2.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._messages import collected_warnings
from pymc_indirect._typing import Data, Intervals
from pymc_indirect._validation import count, probability
from pymc_indirect._weights import independent
from pymc_indirect.data import Layout, as_array, read
from pymc_indirect.errors import InputError, SolutionError
from pymc_indirect.ops.arguments import as_parameter, is_tensor
from pymc_indirect.sets._bounds import bounds
from pymc_indirect.sets._level_sets import LevelSets
from pymc_indirect.typing import InferenceData, Model, Tensor


def survey_probability(balance: Data, *, percent: bool = False) -> Data:
    """(1 + b) / 2 for a balance b: the share of positive answers, and half that of neutral ones.

    Parameters
    ----------
    balance
        The share of positive answers less that of negative ones.
    percent
        Whether the balance is in percent.

    Returns
    -------
    ndarray or Series or DataFrame
        Shares, in the form of the input.
    """
    balance = read(balance, "survey_probability: balance")
    values = as_array(balance, "survey_probability: balance", finite=False)
    limit = 100 if percent else 1
    if (np.abs(values) > limit).any():
        advice = "" if percent else " Pass percent=True."
        raise InputError(
            f"survey_probability: a balance lies between -{limit} and {limit}, but one is "
            f"{np.nanmax(np.abs(values)):g} in size.{advice}"
        )
    return Layout.of(balance).wrap((1 + values / limit) / 2)


def survey_inequality(errors: Tensor, probability: Data | Tensor, *, sign: int = 1, kappa: float = 0.5) -> Tensor:
    """The moment 1(sign x error >= 0) - kappa x probability, whose mean is at least zero.

    It is equation 2.16 of Tryphonides (2016).

    Parameters
    ----------
    errors
        The data less the frictionless model's predictions, such as a column of ``solution.filter(data).errors``.
    probability
        For each period, the share of respondents who report a distortion of this ``sign``, known the period before.
    sign
        1 or -1, the direction in which the friction moves the series.
    kappa
        The chance that the period's shocks push the same way; a half if they are symmetric.

    Returns
    -------
    TensorVariable
        One moment for each period.
    """
    if sign not in (1, -1) or not 0 < kappa <= 1:
        raise InputError(f"survey_inequality: sign must be 1 or -1 and kappa in (0, 1], not {sign!r} and {kappa!r}.")
    shares: Any = probability
    if not is_tensor(shares):
        shares = as_array(shares, "survey_inequality: probability")
        if ((shares < 0) | (shares > 1)).any():
            raise InputError("survey_inequality: probability must lie in [0, 1]. Use survey_probability on balances.")
    errors = as_parameter(errors, "survey_inequality")
    return (sign * errors >= 0) - kappa * shares + 0 * errors  # NaN where the model has no solution


def wedges(errors: Data, signs: int | Sequence[int] = 1) -> pd.DataFrame:
    """Spread the average distortion in each column of ``errors`` over time (Tryphonides, 2016, equation 2.12).

    The ``weight`` M is the reweighting of periods with the least variance that removes those averages, and a wedge is
    (1 - M) times the error. Where ``signs`` is 1 or -1 only an average of that sign counts; where it is 0, any does.
    As in that source, M is not kept from being negative.

    Parameters
    ----------
    errors
        The data less the frictionless model's predictions, a column a series.
    signs
        1, -1 or 0, once or for each column.

    Returns
    -------
    DataFrame
        The wedges by period, and their ``weight``.
    """
    errors = read(errors, "wedges: errors")
    values = as_array(errors, "wedges: errors")
    values = values.reshape(len(values), -1)
    layout = Layout.of(errors)
    direction = np.atleast_1d(signs)
    if len(direction) not in (1, layout.width) or not np.isin(direction, [-1, 0, 1]).all():
        raise InputError(f"wedges: signs must be -1, 0 or 1, once or for each of the {layout.width} columns.")
    mean = values.mean(axis=0)
    variance = (values - mean).T @ (values - mean) / len(values)
    independent(variance, layout.variables, "wedges")
    change = (values - mean) @ np.linalg.solve(variance, np.where(direction * mean < 0, 0.0, mean))
    return pd.DataFrame(change[:, None] * values, layout.index, layout.variables).assign(weight=1 - change)


def points(
    idata: InferenceData,
    *,
    prob: float | None = 0.95,
    size: int = 200,
    model: Model | None = None,
    intervals: Intervals = "asymptotic",
) -> pd.DataFrame:
    """Parameter values in the confidence region of ``pmi.identified_set``: its extreme points, and ``size`` draws.

    With ``prob=None`` they lie in the estimated set. ``intervals`` is as there.

    Parameters
    ----------
    idata
        Draws from ``pmi.sample`` or from a PyMC sampler.
    prob
        The probability that an interval or a set should cover.
    size
        The number of draws, beside the extreme points.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.
    intervals
        ``"asymptotic"``, or ``"calibrated"`` for intervals that allow for a small sample.

    Returns
    -------
    DataFrame
        A row for each point.
    """
    sets = LevelSets(idata, model, "pmi.sets.points", intervals)
    drawn, space = len(sets.points), sets.space
    level = bounds(sets, probability(prob or 0.95), [rv.name for rv in space.rvs])[1]
    inside = np.flatnonzero(sets.values <= (sets.estimate_level if prob is None else level))
    draws = np.random.default_rng(0).permutation(inside[inside < drawn])[: count(size, "size", 0)]
    return pd.DataFrame(space.natural(sets.points[np.r_[inside[inside >= drawn], draws]]), columns=space.labels)


def worst_case(
    loss: Callable[..., float], rules: Iterable[Mapping[str, Any]] | pd.DataFrame, points: pd.DataFrame
) -> pd.DataFrame:
    """Policy rules in order of their largest loss over a set, so that the first is the minimax choice.

    ``loss(params, rule)`` gets a row of ``points`` and one of ``rules``, as dicts. A ``SolutionError`` or NaN counts as
    an infinite loss. The result has each rule, its ``worst_loss``, and the row of ``points`` that gives it.

    Parameters
    ----------
    loss
        A function of the parameters and a rule.
    rules
        The candidates, each a dict of coefficients.
    points
        Parameter values that span the set, as from :func:`points`.

    Returns
    -------
    DataFrame
        The rules, best first.
    """
    table = pd.DataFrame(rules if isinstance(rules, pd.DataFrame) else list(rules))
    if not len(table) or not len(points):
        raise InputError("worst_case needs at least one rule and one point.")

    def safely(params: dict[str, float], rule: dict[str, Any]) -> float:
        try:
            with collected_warnings():
                return float(loss(params, rule))
        except SolutionError:
            return np.inf

    cases = points.to_dict("records")
    losses = np.array([[safely(params, rule) for params in cases] for rule in table.to_dict("records")])
    losses[np.isnan(losses)] = np.inf
    if np.isinf(losses.max(axis=1)).all():
        raise InputError("worst_case: every rule has an infinite loss somewhere in the set. Try other rules.")
    table = table.assign(worst_loss=losses.max(axis=1), worst_point=points.index[losses.argmax(axis=1)])
    return table.sort_values("worst_loss", kind="stable")
