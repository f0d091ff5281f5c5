"""The shapes of penalties, among them those of Blasques and Duplinskiy (2018)."""

from typing import Any

import numpy as np
from pytensor import tensor as pt

from pymc_indirect._graph.editing import is_fixed
from pymc_indirect._graph.evaluator import evaluate
from pymc_indirect._weights import symmetric_matrix
from pymc_indirect.errors import InputError
from pymc_indirect.ops.arguments import as_parameter
from pymc_indirect.typing import Parameter, Tensor


def _tensor(value: Any) -> Tensor:
    if isinstance(value, list | tuple) and any(hasattr(part, "owner") for part in value):
        return pt.concatenate([_tensor(part).ravel() for part in value])
    return as_parameter(value, "pmi.penalties").astype("float64")


def _require(condition: Tensor, message: str) -> None:
    if is_fixed(condition) and not np.all(evaluate(condition)[0]):
        raise InputError(message)


def _total(terms: Tensor, strength: Parameter, owner: str) -> Tensor:
    strength = _tensor(strength)
    _require((strength >= 0) & (strength < np.inf), f"{owner}: strength must be finite and not negative.")
    return (strength * pt.switch(strength > 0, terms, 0.0)).sum()


def quadratic(x: Parameter, center: Parameter = 0.0, strength: Parameter = 1.0) -> Tensor:
    """The sum of strength (x - center)^2; or, if ``strength`` is a matrix C and x a vector, d'Cd for d = x - center.

    Parameters
    ----------
    x
        A parameter, or a list of them.
    center
        The value towards which the penalty pulls.
    strength
        The penalty's weight: one number, or one for each element.

    Returns
    -------
    TensorVariable
        An expression for ``pmi.Penalty``.
    """
    gap = _tensor(x) - _tensor(center)
    matrix = _tensor(strength)
    if matrix.ndim != 2 or gap.ndim != 1:
        return _total(gap**2, strength, "quadratic")
    if is_fixed(matrix):
        value = evaluate(matrix)[0]
        symmetric_matrix(value, [str(i) for i in range(len(value))], "quadratic: strength")
    return (gap[:, None] * matrix * gap).sum()


def relative(x: Parameter, center: Parameter, strength: Parameter = 1.0, *, reference: float = 1.0) -> Tensor:
    """The sum of strength (reference / center)^2 (x - center)^2: each parameter in proportion to its own size.

    With ``reference`` equal to one parameter's centre, that parameter has the plain weight ``strength``.

    Parameters
    ----------
    x
        A parameter, or a list of them.
    center
        The value towards which the penalty pulls.
    strength
        The penalty's weight: one number, or one for each element.
    reference
        The centre at which a parameter has the plain weight.

    Returns
    -------
    TensorVariable
        An expression for ``pmi.Penalty``.
    """
    center = _tensor(center)
    _require(pt.neq(center, 0), "relative: a center of zero has no size to be relative to. Use quadratic for it.")
    return _total((reference * (_tensor(x) / center - 1)) ** 2, strength, "relative")


def l1(x: Parameter, center: Parameter = 0.0, strength: Parameter = 1.0) -> Tensor:
    """The sum of strength abs(x - center), which holds estimates exactly at ``center`` unless the data object.

    Parameters
    ----------
    x
        A parameter, or a list of them.
    center
        The value towards which the penalty pulls.
    strength
        The penalty's weight: one number, or one for each element.

    Returns
    -------
    TensorVariable
        An expression for ``pmi.Penalty``.
    """
    return _total(pt.abs(_tensor(x) - _tensor(center)), strength, "l1")


def barrier(
    x: Parameter,
    center: Parameter,
    strength: Parameter = 1.0,
    *,
    lower: Parameter | None = None,
    upper: Parameter | None = None,
) -> Tensor:
    """Like :func:`quadratic` near ``center``, but rising to infinity at ``lower`` and ``upper``.

    Parameters
    ----------
    x
        A parameter, or a list of them.
    center
        The value towards which the penalty pulls.
    strength
        The penalty's weight: one number, or one for each element.
    lower
        The lower wall, if any.
    upper
        The upper wall, if any.

    Returns
    -------
    TensorVariable
        An expression for ``pmi.Penalty``.
    """
    if lower is None and upper is None:
        raise InputError("barrier: give lower, upper or both.")
    x, center = _tensor(x), _tensor(center)
    terms = (x - center) ** 2
    inside = np.True_
    for bound, sign in [(lower, 1), (upper, -1)]:
        if bound is not None:
            room = sign * (center - _tensor(bound))
            distance = sign * (x - _tensor(bound))
            _require(room > 0, "barrier: center must lie strictly between lower and upper.")
            terms = terms * room / distance
            inside = (distance > 0) & inside
    return _total(pt.switch(inside, terms, np.inf), strength, "barrier")


def repel(x: Parameter, center: Parameter = 0.0, strength: Parameter = 1.0, *, width: Parameter = 1.0) -> Tensor:
    """A bump of height ``strength`` at ``center``, shaped like a normal density with standard deviation ``width``.

    Parameters
    ----------
    x
        A parameter, or a list of them.
    center
        The value to discourage.
    strength
        The penalty's weight: one number, or one for each element.
    width
        The standard deviation of the bump.

    Returns
    -------
    TensorVariable
        An expression for ``pmi.Penalty``.
    """
    _require(_tensor(width) > 0, "repel: width must be positive.")
    return _total(pt.exp(-0.5 * ((_tensor(x) - _tensor(center)) / _tensor(width)) ** 2), strength, "repel")


def _outside(x: Parameter, lower: Parameter, upper: Parameter, owner: str) -> Tensor:
    """The distance from an interval; negative inside it."""
    x, lower, upper = _tensor(x), _tensor(lower), _tensor(upper)
    _require(lower < upper, f"{owner}: lower must be below upper.")
    return pt.maximum(lower - x, x - upper)


def exclude(x: Parameter, lower: Parameter, upper: Parameter, strength: Parameter = 1.0) -> Tensor:
    """Infinite from ``lower`` to ``upper``; outside, strength over the distance from that interval.

    Parameters
    ----------
    x
        A parameter, or a list of them.
    lower
        The lower end of the interval.
    upper
        Its upper end.
    strength
        The penalty's weight: one number, or one for each element.

    Returns
    -------
    TensorVariable
        An expression for ``pmi.Penalty``.
    """
    distance = _outside(x, lower, upper, "exclude")
    return _total(pt.switch(distance > 0, 1 / distance, np.inf), strength, "exclude")


def plateau(x: Parameter, lower: Parameter, upper: Parameter, strength: Parameter = 1.0) -> Tensor:
    """Zero from ``lower`` to ``upper``; outside, strength times the squared distance from that interval.

    Parameters
    ----------
    x
        A parameter, or a list of them.
    lower
        The lower end of the interval.
    upper
        Its upper end.
    strength
        The penalty's weight: one number, or one for each element.

    Returns
    -------
    TensorVariable
        An expression for ``pmi.Penalty``.
    """
    return _total(pt.maximum(_outside(x, lower, upper, "plateau"), 0.0) ** 2, strength, "plateau")


def restriction(left: Parameter, right: Parameter, strength: Parameter = 1.0) -> Tensor:
    """The soft version of left = right, for any expressions in the parameters: strength (left - right)^2.

    Parameters
    ----------
    left
        One side of the equation.
    right
        The other.
    strength
        The penalty's weight: one number, or one for each element.

    Returns
    -------
    TensorVariable
        An expression for ``pmi.Penalty``.
    """
    return _total((_tensor(left) - _tensor(right)) ** 2, strength, "restriction")
