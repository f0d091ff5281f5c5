"""The base class of blocks whose log quasi-likelihood is -mu n g'Wg / 2."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from pytensor import tensor as pt

from pymc_indirect._blocks.base import Block, blocks_of_type, values_at_point
from pymc_indirect._blocks.description import GROUPS, STATE_VERSION, SUM_OF_SOME_ROWS, QuadraticOptions, targets
from pymc_indirect._blocks.first_step.estimation import run_first_step
from pymc_indirect._blocks.first_step.findings import Findings, first_step_estimates, needs_joint_first_step, own_space
from pymc_indirect._blocks.given_values import SLOPES
from pymc_indirect._blocks.survey.recorded import histories
from pymc_indirect._blocks.survey.survey import declare_survey
from pymc_indirect._blocks.witnesses import check_functions, choose_witnesses
from pymc_indirect._graph.evaluator import has_loops
from pymc_indirect._graph.state import cached
from pymc_indirect._numerics.fingerprint import checksum
from pymc_indirect._typing import Array, Data
from pymc_indirect._validation import positive
from pymc_indirect._weights import EFFICIENT, WEIGHTINGS, checked_untargeted, parse_weights, symmetric_matrix
from pymc_indirect.auxiliary.estimated import AuxiliaryFit
from pymc_indirect.covariance import Estimator, Shrinkage, WorstCase
from pymc_indirect.errors import InputError
from pymc_indirect.ops.markers import given_nodes
from pymc_indirect.ops.routine import costly_ops
from pymc_indirect.typing import Covariance, Model, Tensor, Values, Weights

_ORIGIN = "first_step_origin"
"""A state that ties the first step's results to the generation of the functions that gave them."""


class QuadraticBlock(Block, ABC):
    """A discrepancy g, its covariance Sigma, weights W, a sample size n and a scale mu.

    Sigma is the variance of sqrt(n) g. A subclass calls ``super().__init__(name)``, builds g as a tensor, and
    ends its constructor with :meth:`complete`. It implements :meth:`covariance_at`, and :meth:`prepare` if g
    uses numbers derived from data. Fitting, sampling and the sandwich then work without further code.

    Parameters
    ----------
    name
        The block's name in the model.
    """

    _kind = "quadratic"

    covariance_varies = True
    """Whether Sigma depends on the parameters."""
    covariance_description = "given by the block"
    """How Sigma is estimated, for summaries."""
    covariance_estimator: Estimator | None = None
    """Set by a block that has :meth:`contributions_at`. Such blocks get a joint Sigma when they share their rows."""

    sample_name: str | None = None
    """Blocks with one name share their rows, and those with different names are independent. One that has no
    :meth:`contributions_at` needs :meth:`resampled_discrepancies` for it."""

    simulation_share = 0.0
    """How much of Sigma is the block's own simulation noise."""
    _shrinkage: Callable[[Array], Array] | None = None
    _all_statistics: list[str] | None = None
    _is_known: Data | None = None

    def unshrunken(self, covariance: Covariance, observations: int) -> Covariance:
        """Take any ``pmi.covariance.Shrinkage`` off a user's ``covariance``, and apply it to the weights.

        ``observations`` is how many independent observations the covariance is estimated from. A
        ``pmi.covariance.WorstCase`` becomes its matrix with zeros between the groups, which the block remembers.

        Parameters
        ----------
        covariance
            How to estimate the statistics' covariance: a name, or an estimator from ``pmi.covariance``.
        observations
            The number of independent observations.

        Returns
        -------
        str or Estimator or Shrinkage or ndarray or Series or DataFrame
            The covariance without its shrinkage.
        """
        if isinstance(covariance, WorstCase):
            self._is_known = covariance._is_known
            return covariance._uncorrelated
        if not isinstance(covariance, Shrinkage):
            return covariance
        observations = getattr(covariance.estimator, "clusters", observations)
        self._shrinkage = partial(covariance.shrink, observations=observations)
        return covariance.estimator

    def complete(
        self,
        discrepancy: Tensor,
        *,
        statistics: Sequence[str],
        nobs: int | Tensor,
        weights: Weights = "optimal",
        scale: float = 1.0,
        covariance: Tensor | None = None,
        first_weights: Weights | None = None,
        allow_underidentified: bool = True,
        check: Callable[[Values], None] | None = None,
        untargeted: Sequence[str] | None = None,
    ) -> None:
        """Run the first step and add the potential to the model.

        Parameters
        ----------
        discrepancy
            g, a vector. Any NaN in it gives the density zero.
        statistics
            A name for each element of g.
        nobs
            The sample size n.
        weights
            The weighting matrix W, or a name for it such as ``"optimal"``, ``"diagonal"`` or ``"identity"``.
        scale
            The factor mu on the criterion. A larger one sharpens the draws, and leaves the estimate alone.
        covariance
            Sigma as a tensor. Needed only for ``weights="cue"``, and only if Sigma varies.
        first_weights
            W for the first step. By default it is diagonal and free of the statistics' units.
        allow_underidentified
            Whether the block may have fewer statistics than parameters when it is alone in the model.
        check
            Called once after the first step, with the same ``values`` as :meth:`covariance_at`.
        untargeted
            Names of statistics that stay out of the criterion. The block's methods still cover all the statistics,
            and only the weights and ``self.statistics`` leave these out.
        """
        self.statistics = list(statistics)
        if self._is_known is not None:
            is_known = symmetric_matrix(self._is_known, self.statistics, f"{self.label}: covariance")
            self.state(GROUPS, is_known.argmax(axis=1))
        whole = pt.specify_shape(pt.as_tensor(discrepancy).astype("float64"), (len(self.statistics),))
        discrepancy = self.track("whole discrepancy", whole)
        if left_out := checked_untargeted(untargeted, self.statistics, self.label):
            discrepancy, covariance = self._leave_out(left_out, covariance)
        size = len(self.statistics)
        weighting, given = parse_weights(weights, self.statistics, f"{self.label}: weights")
        continuous = weighting == "cue" and self.covariance_varies
        self.quadratic_options = QuadraticOptions(
            continuously_updated=continuous, allow_underidentified=allow_underidentified, shrink=self._shrinkage
        )
        if continuous and covariance is None:
            raise InputError(f'{self.label} does not offer weights="cue". Use "iterated".')
        if continuous and self._shrinkage:
            raise InputError(f'{self.label}: shrinkage does not combine with weights="cue". Use "iterated".')
        if first_weights is not None:
            first_weights = parse_weights(first_weights, self.statistics, f"{self.label}: first_weights")[1]
            if first_weights is None:
                raise InputError(f'{self.label}: first_weights must be a matrix or "identity".')
            self.state("first_weights", first_weights, derived=False)

        self.track("discrepancy", discrepancy)
        if given_nodes([whole]):
            self.state(SLOPES, np.empty((0, 0)))
        self.track("nobs", pt.as_tensor(nobs).astype("float64"))
        if continuous:
            self.track("continuous covariance", covariance)
        self.state("weights", given if given is not None else np.eye(size))
        self.state("covariance", np.eye(size))
        self.state("scale", positive(scale, f"{self.label}: scale"))
        self.state("weighting", WEIGHTINGS.index(weighting))
        self.state("format_version", STATE_VERSION)
        earlier_keys = set(self._tensors)
        Findings.declare(self)
        declare_survey(self)
        self._before_any_search = {key: self.get(key) for key in self._tensors if key not in earlier_keys}
        self.state(_ORIGIN, 0.0, derived=False, record=False, watch=False)
        self._seal()
        self._recompute()
        if check is not None:
            check(self.values_at_first_step())
        self._register(self._log_density())
        for other in quadratic_blocks(self.model):
            if needs_joint_first_step(other):
                other._recompute()

    def _leave_out(self, untargeted: Sequence[str], covariance: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """g and Sigma without these statistics."""
        self._all_statistics = self.statistics
        self.statistics = [name for name in self.statistics if name not in untargeted]
        kept = targets(self)
        self.state("whole covariance", np.eye(len(self.all_statistics)))
        if self.has(SUM_OF_SOME_ROWS):
            self.track(SUM_OF_SOME_ROWS, self.tensor(SUM_OF_SOME_ROWS)[kept])
        return self.tensor("whole discrepancy")[kept], None if covariance is None else covariance[kept][:, kept]

    @property
    def all_statistics(self) -> list[str]:
        """The names of the statistics, with any untargeted ones."""
        return self._all_statistics or self.statistics

    @abstractmethod
    def covariance_at(self, values: Values, *, rough: bool = False) -> Array:
        """Sigma at a point, where ``values(key)`` is the value of a tracked tensor.

        With ``rough``, only the size of the diagonal matters, so a cheap estimate will do.

        Parameters
        ----------
        values
            A function from a tracked tensor's key to its value at the point in question.
        rough
            Whether a cheap estimate will do.

        Returns
        -------
        ndarray
            A (q, q) matrix.
        """

    def contributions_at(self, values: Values) -> Array:
        """The (n, q) per-observation terms of g, as ``covariance_estimator`` should see them.

        Parameters
        ----------
        values
            A function from a tracked tensor's key to its value at the point in question.

        Returns
        -------
        ndarray
            An (n, q) array.
        """
        raise NotImplementedError

    def row_labels(self) -> pd.Index | None:
        """The labels of those rows, if they have any.

        Returns
        -------
        Index or None
            The labels, or None.
        """
        return None

    def row_data(self) -> list[Array]:
        """Columns of the data behind those rows. Two blocks that have one in common are known to share their rows.

        Returns
        -------
        list
            One array for each column.
        """
        return []

    def settle(self, values: Values) -> None:
        """Set derived states that depend on the first-step estimate. Called after every first step.

        Parameters
        ----------
        values
            A function from a tracked tensor's key to its value at the point in question.
        """

    def auxiliary_fits(self) -> list[AuxiliaryFit]:
        """The auxiliary models that the block has estimated on its data, for summaries.

        Returns
        -------
        list
            One fit for each auxiliary model.
        """
        return []

    def specification(self, result: Any) -> Mapping[str, Any]:
        """The block's own counts and tests, which a fit keeps as its ``specification`` and shows in its tables.

        Parameters
        ----------
        result
            A ``pmi.Fit`` of the block's model, with its final covariance.

        Returns
        -------
        dict
            By name, each a number, a ``pmi.ChiSquareTest`` or a ``pmi.NormalTest``.
        """
        return {}

    def values_at_first_step(self) -> Values:
        """The values of the tracked tensors at the first-step estimate, by key.

        Returns
        -------
        function
            A function from a key to a value.
        """
        space = own_space(self)
        return values_at_point(self, space, first_step_estimates([self], space)[0])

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

    def reseed(self, rng: np.random.Generator) -> None:
        """Replace the block's own randomness, as a new replication of a study needs.

        Parameters
        ----------
        rng
            A NumPy generator.
        """

    def resample(self, estimator: Estimator | None, rng: np.random.Generator) -> None:
        """Replace the data by a bootstrap sample of them; with None, in the way that suits the block.

        Parameters
        ----------
        estimator
            An estimator from ``pmi.covariance``, which says which rows are independent.
        rng
            A NumPy generator.
        """
        raise NotImplementedError

    def resampled_discrepancies(self, estimator: Estimator | None, draws: int) -> tuple[Array, Array]:
        """For a block with a ``sample_name`` and no per-observation moments: its g in bootstrap samples of its data.

        The samples must follow from the arguments and the layout of the data, so that other blocks draw the same.

        Parameters
        ----------
        estimator
            Says which rows are independent, if any block of the sample does.
        draws
            The number of samples.

        Returns
        -------
        tuple
            g up to a constant, with a row for each sample; and how often each sample holds each row of the data.
        """
        raise InputError(f"{self.label} has no data to resample, so it cannot share a sample with other blocks.")

    @property
    def has_jackknife(self) -> bool:
        """Whether the block has data of which :meth:`jackknife` should be able to leave parts out."""
        return False

    @property
    def jackknife_is_serial(self) -> bool:
        """Whether neighbouring groups of :meth:`jackknife` may be correlated, as the stretches of a series are."""
        return True

    def jackknife(self, values: Values, simulated: int | None = None) -> Array | None:
        """For a block without per-observation moments: how g changes when each group of its data is left out.

        Rows are groups, in the order of any time, and are scaled so that their cross product estimates the variance of
        g that is due to the data. With a number as ``simulated``, the data are a set simulated at ``values``, which
        that number fixes. None, the default, leaves calibrated intervals to rely on the block's Sigma.

        Parameters
        ----------
        values
            A function from a tracked tensor's key to its value at the point in question.
        simulated
            A number that fixes a simulated data set to use in place of the observed one.

        Returns
        -------
        ndarray or None
            A row for each group, or None.
        """
        return None

    def _log_density(self) -> Tensor:
        g = self.tensor("discrepancy")
        scale = self._guarded(self.tensor("scale"))
        failed = pt.any(pt.isnan(g) | pt.isinf(g))
        g = pt.switch(failed, 0.0, g)
        if self.quadratic_options.continuously_updated:
            sigma = self.tensor("continuous covariance")
            failed |= pt.any(pt.isnan(sigma) | pt.isinf(sigma))
            factor = pt.linalg.cholesky(pt.switch(failed, np.eye(len(self.statistics)), sigma))
            form = (pt.linalg.solve_triangular(factor, g, lower=True) ** 2).sum()
        else:
            form = (g[:, None] * self.tensor("weights") * g).sum()
        value = -0.5 * scale * self.tensor("nobs") * form
        return pt.switch(failed | pt.isnan(value), -np.inf, value)

    def _derive(self) -> None:
        self.prepare()
        for history in histories([self]):
            history.function.reread()
        check_functions(self)
        if self._is_outdated:  # what the last search learned is about another model
            for key, value in self._before_any_search.items():
                self.set(key, value)
        run_first_step(self, [other for other in quadratic_blocks(self.model) if other.name != self.name])
        space = own_space(self)
        estimate = first_step_estimates([self], space)[0]
        self.settle(values_at_point(self, space, estimate))
        choose_witnesses(self, space, estimate)
        self.set(_ORIGIN, self._origin())

    def _origin(self) -> float:
        """Zero until a function changes. Copies of a model share their histories, but each has its own first step."""
        generation = sum(history.generation for history in histories([self]))
        return checksum([generation, Findings.of(self).estimate, self.get("covariance")]) if generation else 0.0

    @property
    def _is_outdated(self) -> bool:
        """Whether the first step was made with a function that has changed since."""
        return bool(self.get(_ORIGIN) != self._origin())

    def refresh(self) -> Self:
        """Bring the block up to date with its data, and with a costly function, which repeats one evaluation for it.

        Returns
        -------
        QuadraticBlock
            The block itself.
        """
        if self.stale or needs_joint_first_step(self):
            self._recompute()
            return self
        check_functions(self)
        if self._is_outdated:
            self._recompute()
        return self

    def update(self, *, weights: Weights | None = None, scale: float | None = None) -> Self:
        """Change the weights or the scale. Nothing is recompiled.

        Parameters
        ----------
        weights
            The weighting matrix W, or a name for it such as ``"optimal"``, ``"diagonal"`` or ``"identity"``.
        scale
            The factor mu on the criterion. A larger one sharpens the draws, and leaves the estimate alone.

        Returns
        -------
        QuadraticBlock
            The block itself.
        """
        if scale is not None:
            scale = positive(scale, f"{self.label}: scale")
        if weights is not None:
            weighting, given = parse_weights(weights, self.statistics, f"{self.label}: weights")
            if (weighting == "cue" and self.covariance_varies) != self.quadratic_options.continuously_updated:
                raise InputError(f'{self.label}: weights="cue" has a graph of its own. Build a new block.')
            self.set("weighting", WEIGHTINGS.index(weighting))
            if given is not None:
                self.set("weights", given)
            self.invalidate()
        if scale is not None:
            self.set("scale", scale)
        return self.refresh()

    def describe(self) -> str:
        untargeted = len(self.all_statistics) - len(self.statistics)
        statistics = f"{len(self.statistics)} statistics" + (f" and {untargeted} untargeted" if untargeted else "")
        shrunken = "" if self._shrinkage is None else " with shrinkage"
        return (
            f"{type(self).__name__}, n = {self.nobs}, {statistics}, {self.weighting} "
            f"weights{shrunken}, scale {self.scale:g}; Sigma: {self.covariance_description}"
        )

    @property
    def weights(self) -> pd.DataFrame:
        """W. Under continuous updating, its value at the first-step estimate."""
        return pd.DataFrame(self.refresh().get("weights"), self.statistics, self.statistics)

    @property
    def covariance(self) -> pd.DataFrame:
        """Sigma at the first-step estimate."""
        return pd.DataFrame(self.refresh().get("covariance"), self.statistics, self.statistics)

    @property
    def weighting(self) -> str:
        """The name of the choice of weights; ``"given"`` for an array."""
        return WEIGHTINGS[int(self.get("weighting"))]

    @property
    def efficient(self) -> bool:
        """Whether W estimates the inverse of Sigma."""
        return self.weighting in EFFICIENT and self._shrinkage is None and not self.has(GROUPS)

    @property
    def scale(self) -> float:
        """mu."""
        return float(self.get("scale"))

    @property
    def nobs(self) -> int:
        """n."""
        return int(self.get("nobs"))

    @property
    def costly(self) -> bool:
        """Whether ``pmi.sample`` should spare evaluations with an emulator rather than use gradients."""
        g = self.tensor("discrepancy")
        return cached(self.model, ("costly", g), lambda: bool(costly_ops([g])) or has_loops([g]))


def quadratic_blocks(model: Model) -> list[QuadraticBlock]:
    return blocks_of_type(model, QuadraticBlock)  # type: ignore[type-abstract]
