"""The base class of blocks whose moment inequalities identify a set."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor import tensor as pt

from pymc_indirect._blocks.base import Block, blocks
from pymc_indirect._typing import Model, Tensor
from pymc_indirect._validation import positive
from pymc_indirect.covariance import Estimator, resolve
from pymc_indirect.errors import InputError

__all__ = ["InequalityBlock"]


class InequalityBlock(Block):
    """Adds -mu Q / 2, where Q sums the squared t statistics of the violated inequalities and of the equalities.

    A subclass calls ``super().__init__(name)`` and ends with :meth:`complete`. ``pmi.identified_set`` then applies.
    """

    def complete(
        self,
        rows: Tensor,
        *,
        statistics: Sequence[str],
        equalities: int = 0,
        covariance: Any = "hac",
        scale: float = 1.0,
        smoothing: float | None = None,
    ) -> None:
        """``rows`` has shape (n, q). Its last ``equalities`` columns have mean zero, and the others at least zero."""
        self.statistics = list(statistics)
        self.is_equality = np.arange(len(statistics)) >= len(statistics) - equalities
        self.covariance_estimator: Estimator = resolve(covariance, self.label)
        if not isinstance(self.covariance_estimator, Estimator):
            raise InputError(f"{self.label}: covariance must be a name or an estimator from pmi.covariance.")
        scale = self.state("scale", positive(scale, f"{self.label}: scale"))
        mean = self.track("rows", rows).mean(axis=0)
        # The floor makes a moment without noise a hard constraint, with a finite gradient.
        variance = ((rows - mean) ** 2).mean(axis=0) + 1e-16 * mean**2 + 1e-200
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


def inequality_blocks(model: Model) -> list[InequalityBlock]:
    return [block for block in blocks(model).values() if isinstance(block, InequalityBlock)]
