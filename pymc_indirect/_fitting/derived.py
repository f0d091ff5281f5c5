"""What ``Fit.derive`` and ``pmi.derive`` return."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymc_indirect._blocks.origin import Origin
from pymc_indirect._fitting.intervals import Intervals
from pymc_indirect._results import Summarized, Summary
from pymc_indirect._tables import Table, aligned, cell, first_column, number_format, star_levels, star_notes, starred
from pymc_indirect._typing import Array
from pymc_indirect._validation import count, probability

SUMMARY_DIGITS = 4

STARS_OF_DRAWS = "For draws, p is twice the share of them on the far side of zero."


@dataclass(frozen=True, repr=False, eq=False)
class Derived(Summarized):
    """Functions of the parameters, such as counterfactuals, with their uncertainty. It holds no function, and pickles.

    :meth:`Fit.derive` and :func:`derive` make one.
    """

    params: pd.Series
    """Each quantity at the estimate, or its mean over the draws."""
    std_errors: pd.Series
    """The root of the diagonal of ``cov``. It is infinite for a quantity that the data do not identify."""
    evaluations: int
    """At how many parameter values the function was called."""
    notes: tuple[str, ...] = ()
    """Reasons to distrust the result."""
    details: Mapping[str, str] = field(default_factory=dict)
    """How it was made."""
    draws: pd.DataFrame | None = None
    """From draws of the parameters: a row for each, with the chains one after another."""
    _intervals: Intervals | None = None
    _root: Array | None = None
    """R with ``cov`` = R R'. It is far smaller than ``cov`` where there are many quantities."""
    _caveats: tuple[str, ...] = ()
    """What a reader of the standard errors must know."""
    _origin: Origin | None = None
    _bounding_cov: pd.DataFrame | None = None
    """Under unknown correlations, a covariance that is large enough for every function of these quantities."""

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the quantities."""
        if self.draws is not None:
            return self.draws.cov(min_periods=len(self.draws))
        assert self._root is not None
        cov = self._root @ self._root.T
        np.fill_diagonal(cov, self.std_errors**2)
        return pd.DataFrame(cov, self.params.index, self.params.index)

    def conf_int(self, prob: float = 0.95) -> pd.DataFrame:
        """Intervals of the same kind as the fit's; or, from draws, those with equal tails.

        Parameters
        ----------
        prob
            The probability that an interval should cover.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, with a row for each quantity.
        """
        if self._intervals is not None:
            return self._intervals.ends(prob)
        tail = (1 - probability(prob)) / 2
        ends = np.quantile(np.asarray(self.draws), [tail, 1 - tail], axis=0)
        return pd.DataFrame(ends.T, self.params.index, ["lower", "upper"])

    def summary(self, prob: float = 0.95) -> Summary:
        """The quantities, their intervals and how they were made, as text that notebooks show as HTML.

        Parameters
        ----------
        prob
            The probability that an interval should cover.

        Returns
        -------
        Summary
            A string that also has an HTML form.
        """
        cells, notes = self._cells(prob, SUMMARY_DIGITS)
        return Summary.build("Derived quantities", self.details, {"": aligned(cells)}, [*notes, *self._caveats])

    def to_table(self, prob: float = 0.95, *, digits: int = 3, stars: bool | Sequence[float] = False) -> Table:
        """The quantities with their standard errors and intervals; and, from a fit, tests of zero.

        Parameters
        ----------
        prob
            The probability that an interval should cover.
        digits, stars
            As in :meth:`Fit.to_table`.

        Returns
        -------
        Table
            It prints as text, and has ``to_html`` and ``to_latex``.
        """
        levels = star_levels(stars)
        cells, notes = self._cells(prob, count(digits, "digits", 0), levels)
        notes += [*self._caveats, *star_notes(levels)]
        if levels and self.draws is not None:
            notes.append(STARS_OF_DRAWS)
        return Table(cells, first_column({}, cells.columns), notes)

    def _cells(self, prob: float, digits: int, levels: tuple[float, ...] = ()) -> tuple[pd.DataFrame, list[str]]:
        if self._intervals is not None:
            cells, explanations = self._intervals.cells(self.params, prob, digits, levels=levels)
            return cells, [*self.notes, *explanations]
        ends = self.conf_int(prob).add_suffix(f" {100 * prob:g}%")
        forms = [number_format(error, digits) for error in self.std_errors]
        columns = {"mean": self.params, "sd": self.std_errors, **ends}
        texts = {name: list(map(cell, values, forms)) for name, values in columns.items()}
        pvalues = tail_shares(self.draws)
        texts["mean"] = [starred(text, p, levels) for text, p in zip(texts["mean"], pvalues, strict=True)]
        return pd.DataFrame(texts, self.params.index), list(self.notes)


def tail_shares(draws: pd.DataFrame) -> pd.Series:
    """For each column, one less the probability of the widest equal-tailed interval that excludes zero."""
    shares = 2 * np.minimum((draws <= 0).mean(), (draws >= 0).mean())
    return shares.where(draws.std(skipna=False) > 0)
