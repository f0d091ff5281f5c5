"""The base class of blocks that have a log likelihood, exact or approximate, rather than a quadratic form."""

from itertools import islice

import numpy as np
from pytensor import tensor as pt

from pymc_indirect._blocks.base import Block, blocks_of_type
from pymc_indirect._typing import Data
from pymc_indirect.covariance import Estimator, resolve
from pymc_indirect.errors import InputError
from pymc_indirect.ops.arguments import trial_values
from pymc_indirect.typing import Model, Tensor, Values

_TRIALS = 60
"""Points at which the likelihood is tried before it is held to be zero everywhere."""


class LikelihoodBlock(Block):
    """A block that adds a log likelihood, which it keeps by observation under the key ``"log likelihood"``.

    A subclass calls ``super().__init__(name)``, builds its log likelihood, and ends with :meth:`complete`.

    Parameters
    ----------
    name
        The block's name in the model.
    """

    _kind = "likelihood"

    covariance_estimator: Estimator | None = None

    def complete(
        self,
        log_likelihood: Tensor,
        *,
        covariance: str | Estimator | None = None,
        observed: Tensor | None = None,
        draw: Tensor | None = None,
    ) -> None:
        """Check that the likelihood is positive somewhere, and add it to the model.

        Parameters
        ----------
        log_likelihood
            A scalar, or a vector with one term an observation. NaN gives the density zero.
        covariance
            How ``pmi.fit`` estimates the variance of those terms' scores for its sandwich: a name or an estimator from
            ``pmi.covariance``. With None its errors come from the Hessian alone.
        observed, draw
            The data, and a random tensor like them. With both, the block is an observed variable and not a potential,
            so that PyMC's predictive sampling and ``az.loo`` apply.
        """
        self.covariance_estimator = resolve(covariance, self.label)
        if covariance is not None and not isinstance(self.covariance_estimator, Estimator):
            raise InputError(f"{self.label}: covariance must be a name, an estimator from pmi.covariance, or None.")
        terms = pt.atleast_1d(log_likelihood).astype("float64")
        self.track("log likelihood", pt.switch(pt.isnan(terms), -np.inf, terms))
        self._seal()
        self._recompute()
        terms = self.tensor("log likelihood")
        trials = islice(trial_values([terms], model=self.model), _TRIALS)
        finite = next((values for (values,) in trials if np.isfinite(values).all()), None)
        if finite is None:
            raise InputError(
                f"{self.label}: the likelihood is zero at the initial point and at every prior draw tried. "
                f"{self.explain_failure()} Narrow the priors to where the model works, or give an initval."
            )
        if self.covariance_estimator is not None:
            self.covariance_estimator.check(len(finite), 1, self.label)
        can_be_stale = any(key != "checksum" for key in self._derived)
        if can_be_stale:
            terms = self._guarded(terms)
        if draw is None:
            self._register(terms.sum())
        else:
            self._register(terms, observed, draw)

    def simulate(self, values: Values, rng: np.random.Generator) -> Data:
        """A data set for ``update(observed=...)``, drawn from the model. Monte Carlo studies call this.

        Parameters
        ----------
        values
            A function from a tracked tensor's key to its value at the point in question.
        rng
            A NumPy generator.

        Returns
        -------
        ndarray or Series or DataFrame
            One data set.
        """
        raise NotImplementedError

    def explain_failure(self) -> str:
        """A sentence on why the likelihood may be zero everywhere, for the error.

        Returns
        -------
        str
            The sentence, which may be empty.
        """
        return ""

    def concerns(self, values: Values) -> list[str]:
        """What to distrust at a point, where ``values(key)`` is a tracked tensor's value. Each becomes a warning.

        Parameters
        ----------
        values
            A function from a tracked tensor's key to its value at the point in question.

        Returns
        -------
        list
            One message for each concern.
        """
        return []

    def overidentification(self, values: Values) -> tuple[float, int] | None:
        """A chi-squared statistic at the estimate and its number of moments, for the J test; None if there is none.

        Parameters
        ----------
        values
            A function from a tracked tensor's key to its value at the point in question.

        Returns
        -------
        tuple or None
            The statistic and the number of moments.
        """
        return None


def likelihood_blocks(model: Model) -> list[LikelihoodBlock]:
    return blocks_of_type(model, LikelihoodBlock)
