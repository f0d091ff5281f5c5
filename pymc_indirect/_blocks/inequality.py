"""The base class of blocks whose moment inequalities identify a set."""

from collections.abc import Sequence

import numpy as np
from pytensor import tensor as pt

from pymc_indirect._blocks.base import Block
from pymc_indirect._messages import quoted
from pymc_indirect._typing import Array
from pymc_indirect._validation import positive
from pymc_indirect.covariance import Estimator, resolve
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Tensor

# Floors on a moment's variance, relative to its squared mean and absolute. They make a moment without noise a hard
# constraint, with a finite gradient.
_RELATIVE_VARIANCE_FLOOR = 1e-16
_VARIANCE_FLOOR = 1e-200

_NAMED_SHARE = 0.1
"""A message names the moments whose squared violation is at least this share of the largest."""


class InequalityBlock(Block):
    """Adds -mu Q / 2, where Q sums the squared t statistics of the violated inequalities and of the equalities.

    A subclass calls ``super().__init__(name)`` and ends with :meth:`complete`. ``pmi.identified_set`` then applies.
    The block keeps its moments under the key ``"rows"``, and their t statistics under ``"t"``.

    Parameters
    ----------
    name
        The block's name in the model.
    """

    _kind = "inequality"

    def complete(
        self,
        rows: Tensor,
        *,
        statistics: Sequence[str],
        equalities: int = 0,
        covariance: str | Estimator = "hac",
        scale: float = 1.0,
        smoothing: float | None = None,
    ) -> None:
        """``rows`` has shape (n, q). Its last ``equalities`` columns have mean zero, and the others at least zero.

        Parameters
        ----------
        rows
            The per-observation moments, of shape (n, q).
        statistics
            The names of the q moments.
        equalities
            How many of the last columns are equalities.
        covariance
            How to estimate the statistics' covariance: a name, or an estimator from ``pmi.covariance``.
        scale
            The factor mu on the criterion. A larger one sharpens the draws, and leaves the estimate alone.
        smoothing
            The width, in standard errors, over which the criterion's corner is rounded for the sampler.
        """
        self.statistics = list(statistics)
        self.is_equality = np.arange(len(statistics)) >= len(statistics) - equalities
        self.covariance_estimator: Estimator = resolve(covariance, self.label)
        if not isinstance(self.covariance_estimator, Estimator):
            raise InputError(f"{self.label}: covariance must be a name or an estimator from pmi.covariance.")
        scale = self.state("scale", positive(scale, f"{self.label}: scale"))
        mean = self.track("rows", rows).mean(axis=0)
        variance = ((rows - mean) ** 2).mean(axis=0) + _RELATIVE_VARIANCE_FLOOR * mean**2 + _VARIANCE_FLOOR
        t = self.track("t", mean * pt.sqrt(rows.shape[0] / variance))
        if smoothing is None:
            shortfall = pt.minimum(t, 0.0)
        else:
            shortfall = positive(smoothing, f"{self.label}: smoothing") * pt.softplus(-t / smoothing)
        total = (pt.switch(self.is_equality, t, shortfall) ** 2).sum()
        self.track("log density", pt.switch(pt.isnan(t.sum()), -np.inf, -0.5 * scale * total))
        self._seal()
        self._recompute()
        self._register(self.tensor("log density"))

    def describe(self) -> str:
        counts = f"{(~self.is_equality).sum()} inequalities, {self.is_equality.sum()} equalities"
        return f"{type(self).__name__}, {counts}; critical values from {self.covariance_estimator!r}"


def squared_violations(block: InequalityBlock, t: Array, columns: Array | slice = slice(None)) -> Array:
    """The terms of Q, from t statistics of the moments in ``columns`` along the last axis."""
    return np.where(block.is_equality[columns], t, np.minimum(t, 0.0)) ** 2


def describe_violations(block: InequalityBlock, squares: Array) -> str:
    """The message for moments that even the best point violates, by these squared t statistics."""
    violated = [block.statistics[j] for j in np.argsort(-squares) if squares[j] > _NAMED_SHARE * squares.max()]
    return (
        f"{block.label}: no parameter value satisfies {quoted(violated)}; the best one misses by "
        f"{np.sqrt(squares.max()):.3g} standard errors. Check their signs, or widen the priors."
    )
