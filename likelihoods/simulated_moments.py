"""The method of simulated moments, where the user's function returns the model's moments."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import pandas as pd

from pymc_indirect import SimulatedBlock, checks
from pymc_indirect.covariance import Shrinkage
from pymc_indirect.errors import InputError
from pymc_indirect.ops import History, as_parameter, black_box
from pymc_indirect.typing import Data, Parameter, PathLike, Tensor, Weights

from ._given_statistics import GivenStatistics
from ._statistic_labels import ModelMoments


class SimulatedMoments(GivenStatistics, SimulatedBlock):
    """The block with g = observed - ``fn(*params)``, for moments and a covariance that are given.

    This is the estimator of McFadden (1989) and of Pakes and Pollard (1989). It never sees the data.

    Parameters
    ----------
    name
        The name of the potential.
    fn
        ``fn(*params)`` returns the model's moments, on randomness that it fixes itself: an array, or a dict, Series or
        DataFrame whose labels are matched with those of ``observed``. It returns NaN where the model has no solution.
    *params
        Its arguments: any tensors, or constants.
    observed
        The data's moments: an array, ``pm.Data``, or a Series or a dict whose labels name them.
    covariance
        The covariance of the observed moments themselves, or a vector of their variances.
    nobs
        The size n of the sample behind them. It only scales Sigma, and a matrix given as ``weights``; the default is 1.
    replications
        S, the size of the simulated sample over that of the data. Simulation multiplies the variance by 1 + 1/S. None
        means that there is no simulation noise.
    weights
        ``"optimal"``, ``"diagonal"``, ``"identity"`` or the matrix W.
    scale
        mu in the log quasi-likelihood -mu n g'Wg / 2.
    budget
        The most parameter values that the block will ever evaluate. Results then rest on an emulator. For k parameters,
        a fit needs about 20 (k + 1), or twice that if the moments jump, and draws about 100 (k + 1).
    checkpoint
        A folder that keeps each evaluation as it finishes. The same script then resumes from it.
    timeout
        Seconds after which an evaluation is ended, and counts as a failure.
    allow_underidentified
        Accept fewer moments than parameters, because priors or later blocks identify the rest.
    untargeted
        Names of statistics that are computed and tested, and stay out of the criterion. Given weights leave them out.

    Examples
    --------
    >>> incomes = np.random.default_rng(0).lognormal(size=10_000)
    >>> def moments(rate):
    ...     return {"mean share": np.mean(1 / (1 + rate * incomes))}
    >>> with pm.Model():
    ...     rate, observed = pm.Uniform("rate", 0, 5), moments(2.0)
    ...     block = SimulatedMoments("m", moments, rate, observed=observed, covariance=[1e-4])
    ...     print(f"{pmi.fit().params['rate']:.2f}")
    2.00
    """

    def __init__(
        self,
        name: str,
        fn: Callable[..., Any],
        *params: Parameter,
        observed: Data | Mapping[str, float] | Tensor,
        covariance: Data | Tensor | Shrinkage,
        nobs: int | None = None,
        replications: float | None = None,
        weights: Weights = "optimal",
        scale: float = 1.0,
        budget: int | None = None,
        checkpoint: PathLike | None = None,
        timeout: float | None = None,
        allow_underidentified: bool = False,
        untargeted: Sequence[str] | None = None,
    ) -> None:
        super().__init__(name)
        label = self.label
        _check_function(fn, len(params), label)
        if isinstance(covariance, Shrinkage) and nobs is None:
            raise InputError(f"{label}: shrinkage depends on the sample's size. Pass nobs=.")
        nobs = 1 if nobs is None else checks.count(nobs, f"{label}: nobs")
        self.replications = None if replications is None else checks.positive(replications, f"{label}: replications")
        if self.replications is not None:
            self._inflation = 1 + 1 / self.replications
            self.simulation_share = 1 / (1 + self.replications)

        is_matrix = isinstance(observed, pd.DataFrame) and min(observed.shape) > 1
        shape = self._read_observed(observed, 2 if is_matrix else 1)
        self._read_covariance(covariance, nobs)
        if self.replications is not None:
            self.covariance_description += f", times 1 + 1/S with S = {self.replications:g}"

        moments = ModelMoments(fn, self._labels, shape, label)
        history = History(label, [fn], budget=budget, checkpoint=checkpoint, timeout=timeout)
        tensors = [as_parameter(param, label) for param in params]
        implied = black_box(moments, tensors, shape=(len(self.statistics),), label=label, history=history)
        if moments.labels is not self._labels:  # the function has named the moments
            self._labels = moments.labels
            self.statistics = self._labels.names
            if isinstance(covariance, pd.DataFrame | pd.Series | Mapping):
                self.set("given", self._matrix(covariance))
        self._complete_with(
            implied, nobs, weights, scale, allow_underidentified=allow_underidentified, untargeted=untargeted
        )

    def update(
        self,
        *,
        observed: Data | None = None,
        covariance: Data | None = None,
        weights: Weights | None = None,
        scale: float | None = None,
        budget: int | None = None,
    ) -> Self:
        """Change the moments, their covariance, the weights, the scale or the budget. All evaluations stay valid.

        Parameters
        ----------
        observed
            The data's moments.
        covariance
            Their covariance.
        weights
            The weighting matrix W, or a name for it such as ``"optimal"``, ``"diagonal"`` or ``"identity"``.
        scale
            The factor mu on the criterion. A larger one sharpens the draws, and leaves the estimate alone.
        budget
            The most parameter values at which the function may ever be evaluated.

        Returns
        -------
        SimulatedMoments
            The block itself.
        """
        self.set_budget(budget)
        return super().update(observed=observed, covariance=covariance, weights=weights, scale=scale)


def _check_function(fn: Any, parameter_count: int, label: str) -> None:
    if not callable(fn):
        advice = " A pmi.Simulator makes data sets, and goes to IndirectInference." if hasattr(fn, "shocks") else ""
        raise InputError(f"{label}: fn must be a function that returns the moments, not {type(fn).__name__}.{advice}")
    try:
        signature = inspect.signature(getattr(fn, "py_func", fn))
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*[None] * parameter_count)
    except TypeError as error:
        raise InputError(
            f"{label}: the function's signature is {signature}, but it is called with {parameter_count} parameters "
            f"({error}). Pass one for each of its arguments, in order."
        ) from None
