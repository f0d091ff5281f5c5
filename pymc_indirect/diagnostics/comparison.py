"""Several results side by side, as text, HTML and LaTeX."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_indirect._compat import is_inference_data
from pymc_indirect._fitting.derived import STARS_OF_DRAWS, Derived, tail_shares
from pymc_indirect._fitting.results import Fit
from pymc_indirect._graph.draws import flat_draws, posterior_of
from pymc_indirect._tables import Table, number_format, star_levels, star_notes, starred
from pymc_indirect._validation import count
from pymc_indirect.errors import InputError
from pymc_indirect.typing import InferenceData

_CALIBRATED = "The estimates are bias-corrected, and their standard errors calibrated."


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Estimates with their standard errors in parentheses below. It prints as text, and as HTML in a notebook."""

    estimates: pd.DataFrame
    """The numbers behind it, with a column for each result."""
    std_errors: pd.DataFrame
    """Likewise. For draws they are standard deviations."""
    _cells: pd.DataFrame
    _notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return self.to_table().to_text()

    def _repr_html_(self) -> str:
        return self.to_table().to_html()

    def to_table(self) -> Table:
        """The comparison, with each fit's sample size and J test below it.

        Returns
        -------
        Table
            It prints as text, and has ``to_html`` and ``to_latex``.
        """
        body = 2 * len(self.estimates)
        return Table(self._cells.iloc[:body], self._cells.iloc[body:], list(self._notes), centred=True)

    def to_latex(self) -> str:
        """Short for ``to_table().to_latex()``, which also takes a caption and labels.

        Returns
        -------
        str
            A ``tabular`` that needs the booktabs package.
        """
        return self.to_table().to_latex()


def compare(
    results: Mapping[str, Fit | Derived | InferenceData], *, digits: int = 3, stars: bool | Sequence[float] = False
) -> Comparison:
    """A column for each ``Fit``, or for each set of draws with their means and standard deviations.

    A calibrated fit shows its bias-corrected estimates, since those are what its standard errors belong to. Derived
    quantities are shown in the same way, so that one counterfactual can be compared across estimators.

    Parameters
    ----------
    results
        Fits, derived quantities or draws, under the headings of their columns.
    digits
        The number of decimals. A row gets more if its standard error would keep fewer than two digits.
    stars
        Whether to mark p-values below 0.1, 0.05 and 0.01 with one, two and three stars; or other levels for them.

    Returns
    -------
    Comparison
        A table that prints as text, and has ``to_table`` for the other forms.

    Raises
    ------
    InputError
        If a result is of none of those kinds.

    Examples
    --------
    >>> fits = {}
    >>> for label, variances in {"equal": [0.01, 0.01], "unequal": [0.01, 0.04]}.items():
    ...     with pm.Model():
    ...         mean = pm.Uniform("mean", -5, 5)
    ...         block = MinimumDistance("m", [mean, mean], observed=[1.0, 1.1], covariance=variances, nobs=100)
    ...         fits[label] = pmi.fit()
    >>> pmi.compare(fits).to_table().cells
            equal  unequal
    mean    1.050    1.020
          (0.071)  (0.089)
    """
    if not isinstance(results, Mapping) or not results:
        raise InputError('pmi.compare takes a dict of results by name, such as {"GMM": fit, "II": draws}.')
    digits = count(digits, "pmi.compare: digits", 0)
    levels = star_levels(stars)
    centres, spreads, pvalues, tests, notes = {}, {}, {}, {}, []
    has_draws = False
    for label, result in results.items():
        if isinstance(result, Fit):
            centres[label], spreads[label] = result._centre, result.std_errors.copy()
            if result.penalty:
                spreads[label][result.penalty.identified] = np.nan
            pvalues[label] = result._intervals.pvalues
            tests[label] = result._facts()
            calibration = [] if result.calibration is None else [_CALIBRATED]
            notes += [f"{label}: {note}" for note in [*calibration, *result._caveats()]]
        elif isinstance(result, Derived):
            centres[label], spreads[label], pvalues[label], remarks = _derived_column(result)
            notes += [f"{label}: {note}" for note in remarks]
            has_draws |= result.draws is not None
        elif is_inference_data(result):
            draws = flat_draws(posterior_of(result, "pmi.compare"))
            centres[label], spreads[label] = draws.mean(), draws.std()
            pvalues[label] = tail_shares(draws)
            has_draws = True
        else:
            raise InputError(
                f'pmi.compare: "{label}" must be a Fit or draws, or derived from one, not {type(result).__name__}.'
            )
    estimates, errors = pd.concat(centres, axis=1, sort=False), pd.concat(spreads, axis=1, sort=False)
    significance = pd.concat(pvalues, axis=1, sort=False)
    notes += star_notes(levels)
    if levels and has_draws:
        notes.append(STARS_OF_DRAWS)
    rows = []
    for name, values in estimates.iterrows():
        rows += _formatted(values, errors.loc[name], significance.loc[name], digits, levels)
    cells = pd.DataFrame(rows, [label for name in estimates.index for label in (name, "")], estimates.columns)
    footer = pd.DataFrame(tests, columns=cells.columns).fillna("")
    return Comparison(estimates, errors, pd.concat([cells, footer]), tuple(notes))


def _derived_column(result: Derived) -> tuple[pd.Series, pd.Series, pd.Series, list[str]]:
    """Its centres, spreads, p-values and notes."""
    notes = [*result.notes, *result._caveats]
    intervals = result._intervals
    if intervals is None:
        return result.params, result.std_errors, tail_shares(result.draws), notes
    if intervals.df is not None:
        notes.append("The estimates are bias-corrected.")
    is_held = result.params.index.isin(intervals.held or ())
    return intervals.centre.mask(is_held, result.params), result.std_errors.mask(is_held), intervals.pvalues, notes


def _formatted(
    estimates: pd.Series, errors: pd.Series, pvalues: pd.Series, digits: int, levels: tuple[float, ...]
) -> list[list[str]]:
    """One parameter's two rows of cells. Its smallest standard error keeps two significant digits."""
    form = number_format(errors, digits)
    above, below = [], []
    for estimate, error, pvalue in zip(estimates, errors, pvalues, strict=True):
        if np.isnan(estimate):  # this result has no such parameter
            above.append("")
            below.append("")
        else:
            above.append(starred(format(estimate, form), pvalue, levels if np.isfinite(error) else ()))
            below.append("(none)" if np.isnan(error) else f"({error:{form}})")
    return [above, below]
