"""Exponentially tilted empirical likelihood (Schennach, 2005)."""

from collections.abc import Sequence

import numpy as np
from pytensor import tensor as pt

from pymc_indirect import LikelihoodBlock, checks
from pymc_indirect.ops import tilted_log_weights
from pymc_indirect.typing import Values

from ._moments import Moments, as_tensor, first_finite, moment_names, tensor_trials

_LEAST_EFFECTIVE_SHARE = 1 / 3
"""Weights that leave fewer effective rows than this share show that the data hardly meet the moments."""

_SERIAL_Z = 4
"""A first autocovariance counts at this many standard errors, which chance almost never reaches."""


class ETEL(LikelihoodBlock):
    """The product of the weights nearest to uniform under which the moments have mean zero.

    The likelihood is zero where zero lies outside the convex hull of the rows.

    Parameters
    ----------
    name
        The name of the potential.
    moments
        An (n, q) tensor, or a dict or list of q tensors of length n. The rows must be uncorrelated.
    names
        Names for the moments.

    Examples
    --------
    >>> y = np.random.default_rng(0).permutation(np.linspace(0, 4, 101))
    >>> with pm.Model():
    ...     errors = y - pm.Uniform("mean", 1, 3)
    ...     block = ETEL("y", {"mean": errors, "symmetry": errors**3})
    ...     print(f"{pmi.fit(starts=1).params['mean']:.2f}")
    2.00
    """

    def __init__(self, name: str, moments: Moments, *, names: Sequence[str] | None = None) -> None:
        super().__init__(name)
        keys, rows = as_tensor(moments, self.label, names)
        table = first_finite(tensor_trials(self.track("rows", rows), self.model), self.label)
        self.statistics = moment_names(names, keys, table.shape[1], self.label)
        self._check_rank()
        self.complete(
            self.track("log weights", tilted_log_weights(pt.specify_shape(rows, (None, table.shape[1])))),
            covariance="iid",
        )

    def _check_rank(self) -> None:
        error = None
        for table in tensor_trials(self.tensor("rows"), self.model):
            try:
                if np.isfinite(table).all():
                    return checks.independent(np.atleast_2d(np.cov(table.T)), self.statistics, self.label)
            except ValueError as singular:
                error = error or singular
        if error:
            raise error

    def prepare(self) -> None:
        first_finite(tensor_trials(self.tensor("rows"), self.model), self.label)

    def explain_failure(self) -> str:
        return "There is no projection: zero is outside the convex hull of the moments."

    def concerns(self, values: Values) -> list[str]:
        rows = values("rows")
        weights = np.exp(values("log weights"))
        effective = 1 / (weights @ weights)
        found = []
        if effective < _LEAST_EFFECTIVE_SHARE * len(rows):
            found.append(
                f"{self.label}: the weights rest on {effective:.3g} effective rows of {len(rows)}, so the data hardly "
                "meet the moments. Check them with the J test."
            )
        centred = rows - rows.mean(axis=0)
        products = centred[1:] * centred[:-1]
        serial = np.abs(products.sum(axis=0)) > _SERIAL_Z * np.linalg.norm(products, axis=0)
        if serial.any():
            found.append(
                f"{self.label}: {checks.quoted(np.array(self.statistics)[serial])} is serially correlated, which this "
                "likelihood ignores. Unless the rows are merely sorted, use GMM with a HAC covariance."
            )
        return found

    def overidentification(self, values: Values) -> tuple[float, int]:
        logs = values("log weights")
        return float(-2 * (logs + np.log(len(logs))).sum()), len(self.statistics)

    def describe(self) -> str:
        return f"ETEL, {len(self.statistics)} moments"
