"""Penalties on a quadratic block: the estimator minimises g'Wg + pi_n (Blasques and Duplinskiy, 2018)."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike
from pytensor import tensor as pt

from pymc_indirect._blocks.base import Block
from pymc_indirect._blocks.quadratic import QuadraticBlock, quadratic_blocks
from pymc_indirect._graph.editing import is_fixed
from pymc_indirect._messages import quoted
from pymc_indirect._typing import Array
from pymc_indirect.data import as_array
from pymc_indirect.errors import InputError
from pymc_indirect.ops.arguments import as_parameter, trial_values
from pymc_indirect.typing import Model, Tensor

Strength: TypeAlias = float | Sequence[float] | Array | Mapping[str, float] | pd.Series


class Penalty(Block):
    """Adds pi_n = n^-decay x strength x expression to a block's criterion, as the prior exp(-mu n pi_n / 2).

    n and mu follow the block, so the mode is the same at every scale.

    Parameters
    ----------
    name
        The name of the potential.
    expression
        A scalar tensor, such as a shape from ``pmi.penalties``; it may depend on data, and is infinite where
        parameters are ruled out. A dict of such terms gives each its own strength.
    decay
        With 0 the penalty never fades; with 1 it is a fixed prior.
    block
        The block or its name. Needed if the model has several.
    strength
        A number, or a dict with one for each term. It can be changed later without recompiling.

    Examples
    --------
    >>> with pm.Model():
    ...     mean = pm.Uniform("mean", -5, 5)
    ...     block = MinimumDistance("m", [mean], observed=[0.11], covariance=[0.01], nobs=100)
    ...     penalty = pmi.Penalty("shrink", pmi.penalties.quadratic(mean, 0.0), strength=0.1)
    ...     print(f"{pmi.fit().params['mean']:.2f}")
    0.10
    """

    _kind = "penalty"
    _may_be_negative = False

    def __init__(
        self,
        name: str,
        expression: Tensor | Mapping[str, Tensor],
        *,
        decay: float = 0.0,
        block: QuadraticBlock | str | None = None,
        strength: Strength = 1.0,
    ) -> None:
        super().__init__(name)
        target = _target(self.model, block, self.label)
        self.block = target.name
        named = dict(expression) if isinstance(expression, Mapping) else {self.name: expression}
        self.terms = list(map(str, named))
        terms = pt.stack([self._term(key, value) for key, value in zip(self.terms, named.values(), strict=True)])
        self._check_values(self.track("terms", terms))
        self.state("strength", self.strengths(strength))
        self.state("decay", self._decay(decay))
        self.track("nobs", target.tensor("nobs"))
        self.track("scale", target.tensor("scale"))
        self._seal()
        self._recompute()
        terms, weights, nobs = (self.tensor(key) for key in ("terms", "strength", "nobs"))
        # A term without strength is off, even where it is infinite.
        value = (weights * pt.switch(weights > 0, terms, 0.0)).sum() * nobs ** (1 - self.tensor("decay"))
        self.track("value", value)  # n pi_n, which a fit reports
        self._register(pt.switch(pt.isnan(value), -np.inf, -0.5 * self.tensor("scale") * value))
        target.refresh()  # a block that could not identify its parameters alone may do so with the penalty

    @classmethod
    def from_prior(cls, name: str, prior: Tensor, value: Tensor, *, block: QuadraticBlock | str | None = None) -> Self:
        """The penalty -2 log p(value) / (mu n), which acts exactly as the prior p = ``pm.Beta.dist(...)`` or such.

        Parameters
        ----------
        name
            The name of the potential.
        prior
            A distribution made by ``.dist``.
        value
            The parameter to which it applies.
        block
            The block whose n and scale apply, if there are several.

        Returns
        -------
        Penalty
            The penalty, already in the model.
        """
        penalty = cls.__new__(cls)
        penalty._may_be_negative = True
        if getattr(prior, "owner", None) is None or prior.name is not None:
            raise InputError(f'Penalty "{name}": prior must be an unnamed distribution, such as pm.Beta.dist(2, 2).')
        target = _target(pm.modelcontext(None).root, block, f'Penalty "{name}"')
        cls.__init__(penalty, name, -2 * pm.logp(prior, value).sum() / target.tensor("scale"), decay=1.0, block=target)
        return penalty

    def _term(self, key: str, expression: Any) -> Tensor:
        term = as_parameter(expression, self.label)
        if is_fixed(term):
            raise InputError(f'{self.label}: "{key}" depends on no parameter. Build it from the model\'s variables.')
        shape = np.shape(next(trial_values([term]))[0])
        if np.prod(shape) != 1:
            raise InputError(
                f'{self.label}: "{key}" has shape {shape}, but a penalty must be a scalar. Sum it, or pass a dict of '
                "scalar terms."
            )
        return term.sum().astype("float64")

    def _check_values(self, terms: Tensor) -> None:
        values = np.array([trial[0] for trial in trial_values([terms])])
        finite = np.isfinite(values).all(axis=1)
        if not finite.any():
            raise InputError(
                f"{self.label} is infinite or NaN at every starting point: the initial point and {len(values) - 1} "
                "prior draws. Check its bounds, or narrow the priors to where it is finite."
            )
        never_positive = (values[finite] <= 0).all(axis=0) & (values[finite] < 0).any(axis=0)
        if never_positive.any() and not self._may_be_negative:
            raise InputError(
                f"{self.label}: {quoted(np.array(self.terms)[never_positive])} is negative wherever it was tried, as "
                "under a negative strength. Change its sign, or add a constant if it is meant."
            )

    def _decay(self, decay: Any) -> float:
        if isinstance(decay, bool) or not isinstance(decay, numbers.Real) or not np.isfinite(float(decay)):
            raise InputError(f"{self.label}: decay must be a finite number, not {decay!r}.")
        return float(decay)

    def strengths(self, strength: Strength) -> Array:
        """One checked strength for each term. Terms that a dict leaves out keep theirs.

        Parameters
        ----------
        strength
            One number for all terms, or a dict by term.

        Returns
        -------
        ndarray
            The strengths, in the order of the terms.
        """
        if isinstance(strength, Mapping | pd.Series):
            if unknown := [key for key in dict(strength) if key not in self.terms]:
                raise InputError(f"{self.label} has no term {quoted(unknown)}; it has {quoted(self.terms)}.")
            old = self.get("strength") if self.has("strength") else np.ones(len(self.terms))
            strength = [strength.get(key, default) for key, default in zip(self.terms, old, strict=True)]
        values = as_array(strength, f"{self.label}: strength")
        if values.shape not in ((), (len(self.terms),)):
            raise InputError(
                f"{self.label}: strength must be one number, or one for each of its {len(self.terms)} terms."
            )
        if (values < 0).any():
            raise InputError(f"{self.label}: strength must not be negative, but is {values.tolist()}.")
        return values * np.ones(len(self.terms))

    def update(self, *, strength: Strength | None = None, decay: float | None = None) -> Self:
        """Change the strength or the decay. Nothing is recompiled.

        Parameters
        ----------
        strength
            One number for all terms, or a dict by term.
        decay
            The power of n at which the penalty fades.

        Returns
        -------
        Penalty
            The penalty itself.
        """
        changes: dict[str, ArrayLike] = {}
        if decay is not None:
            changes["decay"] = self._decay(decay)
        if strength is not None:
            changes["strength"] = self.strengths(strength)
        with self.changing(changes):
            return self

    @property
    def strength(self) -> pd.Series:
        return pd.Series(self.get("strength"), self.terms, name="strength")

    @property
    def decay(self) -> float:
        return float(self.get("decay"))

    def describe(self) -> str:
        strength = ", ".join(f"{value:g}" for value in self.get("strength"))
        return f'Penalty on "{self.block}", strength {strength}, decay {self.decay:g}'


def _target(model: Model, block: Any, label: str) -> QuadraticBlock:
    found = {candidate.name: candidate for candidate in quadratic_blocks(model)}
    if not found:
        raise InputError(f"{label} belongs to a block, and the model has none yet. Build the block first.")
    if block is None and len(found) > 1:
        raise InputError(f"{label}: the model has the blocks {quoted(found)}. Say which gives n and mu, with block=.")
    name = next(iter(found)) if block is None else getattr(block, "name", block)
    if not isinstance(name, str) or name not in found:
        raise InputError(f"{label}: there is no block {name!r}; the model has {quoted(found)}.")
    return found[name]
