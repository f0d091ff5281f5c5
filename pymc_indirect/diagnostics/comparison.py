"""Several results side by side, as text, HTML and LaTeX."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._compat import is_inference_data
from pymc_indirect._fitting.results import Fit
from pymc_indirect._graph.draws import flat_draws, posterior_of
from pymc_indirect._validation import count
from pymc_indirect.errors import InputError
from pymc_indirect.typing import InferenceData

_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}

_MOST_DECIMALS = 7
"""A row that needs more is written with exponents."""


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Estimates with their errors in parentheses below. It prints as text, and as HTML in a notebook."""

    estimates: pd.DataFrame
    std_errors: pd.DataFrame
    _cells: pd.DataFrame

    def __repr__(self) -> str:
        return str(self._cells.to_string())

    def _repr_html_(self) -> str:
        return str(self._cells.to_html(border=0))

    def to_latex(self) -> str:
        """A ``tabular`` that needs the booktabs package."""

        def line(name: Any, cells: Any) -> str:
            return " & ".join([_escaped(name), *cells]) + r" \\"

        lines = [
            rf"\begin{{tabular}}{{l{'c' * self._cells.shape[1]}}}",
            r"\toprule",
            line("", map(_escaped, self._cells)),
        ]
        for i, (name, row) in enumerate(self._cells.iterrows()):
            starts_section = i in (0, 2 * len(self.estimates))  # each parameter has two rows, and the tests follow
            if starts_section:
                lines.append(r"\midrule")
            lines.append(line(name, map(_mathematics, row)))
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def _escaped(name: Any) -> str:
    return "".join(_LATEX.get(character, character) for character in " ".join(str(name).split()))


def _mathematics(cell: str) -> str:
    if not re.search(r"\d|inf", cell):
        return cell
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", cell).replace("inf", r"\infty") + "$"


def compare(results: Mapping[str, Fit | InferenceData], *, digits: int = 3) -> Comparison:
    """A column for each ``Fit``, or for each set of draws with their means and standard deviations.

    ``digits`` is the number of decimals. A row whose errors would lose their digits gets more.
    """
    if not isinstance(results, Mapping) or not results:
        raise InputError('pmi.compare takes a dict of results by name, such as {"GMM": fit, "II": draws}.')
    digits = count(digits, "pmi.compare: digits", 0)
    centres, spreads, tests = {}, {}, {}
    for label, result in results.items():
        if isinstance(result, Fit):
            centres[label], spreads[label] = result.params, result.std_errors.copy()
            if result.penalty:
                spreads[label][result.penalty.identified] = np.nan
            if not (test := result.j_test).invalid:
                tests[label] = {"J statistic": f"{test.stat:.2f}", "df": str(test.df), "p-value": f"{test.pvalue:.3f}"}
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
    return Comparison(estimates, errors, pd.concat([cells, pd.DataFrame(tests, columns=cells.columns).fillna("")]))


def _formatted(estimates: pd.Series, errors: pd.Series, digits: int) -> list[list[str]]:
    """One parameter's two rows of cells. Its smallest standard error keeps two significant digits."""
    least = errors[errors.between(0, np.inf, inclusive="neither")].min()
    decimals = digits if np.isnan(least) else max(digits, 1 - int(np.floor(np.log10(least))))
    form = f"z.{decimals}f" if decimals <= _MOST_DECIMALS else f".{max(digits, 2)}e"
    above, below = [], []
    for estimate, error in zip(estimates, errors, strict=True):
        if np.isnan(estimate):  # this result has no such parameter
            above.append("")
            below.append("")
        else:
            above.append(format(estimate, form))
            below.append("(none)" if np.isnan(error) else f"({error:{form}})")
    return [above, below]
