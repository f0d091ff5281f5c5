"""Several results side by side, as text, HTML and LaTeX."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_indirect._compat import is_inference_data
from pymc_indirect._fitting.results import Fit
from pymc_indirect._graph.draws import flat_draws, posterior_of
from pymc_indirect._tables import Table, number_format
from pymc_indirect._validation import count
from pymc_indirect.errors import InputError
from pymc_indirect.typing import InferenceData

_CALIBRATED = "The estimates are bias-corrected, and their standard errors calibrated by a jackknife."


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


def compare(results: Mapping[str, Fit | InferenceData], *, digits: int = 3) -> Comparison:
    """A column for each ``Fit``, or for each set of draws with their means and standard deviations.

    A calibrated fit shows its bias-corrected estimates, since those are what its standard errors belong to.

    Parameters
    ----------
    results
        Fits or draws, under the headings of their columns.
    digits
        The number of decimals. A row gets more if its standard error would keep fewer than two digits.

    Returns
    -------
    Comparison
        A table that prints as text, and has ``to_table`` for the other forms.

    Raises
    ------
    InputError
        If a result is neither a ``Fit`` nor draws.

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
    centres, spreads, tests, notes = {}, {}, {}, []
    for label, result in results.items():
        if isinstance(result, Fit):
            centres[label], spreads[label] = result._centre, result.std_errors.copy()
            if result.penalty:
                spreads[label][result.penalty.identified] = np.nan
            tests[label] = result._facts()
            calibration = [] if result.calibration is None else [_CALIBRATED]
            notes += [f"{label}: {note}" for note in [*calibration, *result._caveats()]]
        elif is_inference_data(result):
            draws = flat_draws(posterior_of(result, "pmi.compare"))
            centres[label], spreads[label] = draws.mean(), draws.std()
        else:
            raise InputError(f'pmi.compare: "{label}" must be a Fit or draws, not {type(result).__name__}.')
    estimates, errors = pd.concat(centres, axis=1, sort=False), pd.concat(spreads, axis=1, sort=False)
    rows = []
    for name, values in estimates.iterrows():
        rows += _formatted(values, errors.loc[name], digits)
    cells = pd.DataFrame(rows, [label for name in estimates.index for label in (name, "")], estimates.columns)
    footer = pd.DataFrame(tests, columns=cells.columns).fillna("")
    return Comparison(estimates, errors, pd.concat([cells, footer]), tuple(notes))


def _formatted(estimates: pd.Series, errors: pd.Series, digits: int) -> list[list[str]]:
    """One parameter's two rows of cells. Its smallest standard error keeps two significant digits."""
    form = number_format(errors, digits)
    above, below = [], []
    for estimate, error in zip(estimates, errors, strict=True):
        if np.isnan(estimate):  # this result has no such parameter
            above.append("")
            below.append("")
        else:
            above.append(format(estimate, form))
            below.append("(none)" if np.isnan(error) else f"({error:{form}})")
    return [above, below]
