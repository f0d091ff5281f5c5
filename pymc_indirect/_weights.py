"""Checks on weight and covariance matrices, and the weights that follow from a covariance."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._messages import quoted
from pymc_indirect._numerics import linalg
from pymc_indirect._typing import Array, Data
from pymc_indirect._validation import choice
from pymc_indirect.data import as_array
from pymc_indirect.data._labels import is_default, is_shuffled_count, labelled_vector, match_labels
from pymc_indirect.errors import InputError, SingularCovarianceError

# Results store a position in this list, so new names go at the end.
WEIGHTINGS = ("given", "optimal", "iterated", "cue", "diagonal", "identity")
EFFICIENT = ("optimal", "iterated", "cue")

# A user's matrix, scaled to a unit diagonal, may be this asymmetric and this indefinite through rounding.
_ASYMMETRY = 1e-6
_NEGATIVE_EIGENVALUE = -1e-9


def symmetric_matrix(value: Data | Mapping[str, float], names: Sequence[str], what: str) -> Array:
    """A user's symmetric, positive semi-definite matrix over the statistics; a vector or a dict is its diagonal.

    If it has labels and the statistics have names, it is matched by them, in whatever order they come.

    Parameters
    ----------
    value
        The value to check.
    names
        The names of the statistics.
    what
        How error messages name the value.

    Returns
    -------
    ndarray
        The matrix.
    """
    matrix = as_array(_in_order_of(names, value, what), what)
    size = len(names)
    if matrix.size == size:
        matrix = np.diag(matrix.ravel())
    if matrix.shape != (size, size):
        raise InputError(
            f"{what} has shape {matrix.shape}, but there are {size} statistics. Pass a {size} x {size} matrix."
        )
    unit = linalg.correlation(matrix)[0]
    if np.abs(unit - unit.T).max() > _ASYMMETRY:
        i, j = divmod(int(np.abs(unit - unit.T).argmax()), size)
        raise InputError(f'{what} is not symmetric: its two entries for "{names[i]}" and "{names[j]}" differ.')
    matrix = (matrix + matrix.T) / 2
    if (smallest := linalg.smallest_eigenvalue(matrix)) < _NEGATIVE_EIGENVALUE:
        raise InputError(
            f"{what} is not positive definite: scaled to a unit diagonal, its smallest eigenvalue is "
            f"{smallest:.3g}. Check the signs and the order of its entries."
        )
    return matrix


def _in_order_of(names: Sequence[str], value: Any, what: str) -> Any:
    if isinstance(value, np.ndarray) and not value.dtype.names:
        return value
    value = labelled_vector(value)
    if isinstance(value, pd.Series | pd.DataFrame) and all(map(is_default, value.axes)) and is_shuffled_count(names):
        raise InputError(
            f"{what} has pandas' default labels 0, 1, 2, ..., and the statistics are {quoted(names)}, so it is not "
            "clear whether to match them by label or by position. Give it their labels, or pass a plain array."
        )
    if isinstance(value, pd.Series):
        rows = None if is_default(value.index) else match_labels(value.index, names, what)
        return value if rows is None else value.iloc[rows]
    if not isinstance(value, pd.DataFrame):
        return value
    rows, columns = (None if is_default(axis) else match_labels(axis, names, what) for axis in value.axes)
    # A square table with labels on one axis only, as polars has them, has the same order on the other.
    rows, columns = rows or columns, columns or rows
    return value if rows is None or value.shape[0] != value.shape[1] else value.iloc[rows, columns]


def parse_weights(weights: str | Data, names: Sequence[str], what: str) -> tuple[str, Array | None]:
    """The name of a choice of weights, and the matrix if it is known in advance."""
    if isinstance(weights, str):
        name = choice(weights, f"{what}, if not an array,", WEIGHTINGS[1:])
        return name, np.eye(len(names)) if name == "identity" else None
    matrix = symmetric_matrix(weights, names, what)
    if involved := linalg.first_dependence(matrix):
        raise InputError(
            f"{what} is not positive definite: it gives no weight to a combination of "
            f"{quoted(names[i] for i in involved)}. Drop a statistic rather than weighting it by zero."
        )
    return "given", matrix


def checked_untargeted(untargeted: Any, names: Sequence[str], label: str) -> list[str]:
    """The names of the statistics that stay out of the criterion. That of a group, as in ``wealth[30]``, takes all."""
    if untargeted is None:
        return []
    is_one = isinstance(untargeted, str) or not isinstance(untargeted, Iterable)
    chosen = []
    for wanted in map(str, [untargeted] if is_one else untargeted):
        found = [wanted] if wanted in names else [name for name in names if name.startswith(f"{wanted}[")]
        if not found:
            raise InputError(f'{label}: untargeted has "{wanted}", which is not among its statistics, {quoted(names)}.')
        chosen += found
    if set(chosen) == set(names):
        raise InputError(f"{label}: untargeted leaves no statistic to match. Target at least one for each parameter.")
    return chosen


def independent(sigma: Array, names: Sequence[str], label: str, otherwise: str = "") -> None:
    """Refuse a covariance that is singular, naming the statistics that are constant or redundant.

    Parameters
    ----------
    sigma
        The covariance matrix.
    names
        The names of the statistics.
    label
        The words with which error messages start.
    otherwise
        Further advice for the error message.
    """
    if constant := [name for name, variance in zip(names, np.diag(sigma), strict=True) if variance <= 0]:
        raise SingularCovarianceError(
            f"{label}: the covariance of the statistics is singular, because there is no variation in "
            f"{quoted(constant)}. Drop what is constant. If nothing varies, check that the model uses its shocks."
        )
    if involved := linalg.first_dependence(sigma):
        relation = "are collinear (perfectly correlated)" if len(involved) == 2 else "are collinear"
        raise SingularCovarianceError(
            f"{label}: the statistics {quoted(names[i] for i in involved)} {relation}, so one is redundant and "
            f"their covariance is singular. Drop one of them{otherwise}."
        )


def weights_from_covariance(sigma: Array, weighting: str, names: Sequence[str], label: str) -> Array:
    """The inverse of Sigma or of its diagonal. A singular Sigma is refused, never repaired."""
    if weighting == "diagonal":
        independent(np.diag(np.diag(sigma)), names, label)
        return np.diag(1 / np.diag(sigma))
    independent(sigma, names, label, ', or pass weights="diagonal"')
    return linalg.inverse(sigma)
