"""What estimates and the quantities derived from them share: intervals, tests of zero, and their cells in a table."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from pymc_indirect._messages import quoted
from pymc_indirect._tables import cell, number_format, pvalue_cell, starred
from pymc_indirect._validation import probability

_VISIBLE_BIAS = 1e-6
"""In standard errors. A smaller correction is rounding error."""


@dataclass(frozen=True, eq=False)
class Intervals:
    """Symmetric intervals: a centre, plus and minus a quantile times a standard error."""

    centre: pd.Series
    errors: pd.Series
    df: pd.Series | None = None
    """The degrees of freedom of t quantiles; None for normal ones."""
    held: tuple[str, ...] | None = None
    """Under a penalty, the rows that it identifies; otherwise None."""

    def ends(self, prob: float) -> pd.DataFrame:
        tail = (1 + probability(prob)) / 2
        quantile = special.ndtri(tail) if self.df is None else special.stdtrit(self.df, tail)
        margin = quantile * self.errors
        return pd.DataFrame({"lower": self.centre - margin, "upper": self.centre + margin})

    @property
    def z(self) -> pd.Series:
        return self.centre / self.errors.where(np.isfinite(self.errors) & (self.errors > 0))

    @property
    def pvalues(self) -> pd.Series:
        """Of the two-sided tests of zero."""
        tails = special.ndtr(-self.z.abs()) if self.df is None else special.stdtr(self.df, -self.z.abs())
        return 2 * tails

    def cells(
        self,
        estimates: pd.Series,
        prob: float,
        digits: int,
        extra: Mapping[str, pd.Series] | None = None,
        levels: tuple[float, ...] = (),
    ) -> tuple[pd.DataFrame, list[str]]:
        """The formatted estimates, and sentences that explain any interval which is not centred at its estimate.

        ``extra`` are further columns, and ``levels`` those of significance stars.
        """
        columns, notes = {"estimate": estimates}, []
        is_moved = np.abs(self.centre - estimates) > _VISIBLE_BIAS * self.errors
        if self.held is not None and len(held := estimates.index[is_moved | estimates.index.isin(self.held)]):
            columns["interval's centre"] = self.centre
            notes.append(
                f"The penalty holds the estimate of {quoted(held)} in place, so its spread says nothing about the "
                "truth. The standard error, test and interval there are those of the data alone, and may exclude the "
                "estimate."
            )
        elif is_moved.any():
            columns["bias-corrected"] = self.centre
            notes.append("Tests and intervals are centred at the bias-corrected estimate.")
        tested = list(columns)[-1]
        columns["std. error"] = self.errors
        ends = self.ends(prob).add_suffix(f" {100 * prob:g}%")
        forms = [number_format(error, digits) for error in self.errors]

        def formatted(named: Mapping[str, pd.Series]) -> dict[str, list[str]]:
            return {name: list(map(cell, values, forms)) for name, values in named.items()}

        leading = formatted(columns)
        leading[tested] = [starred(text, p, levels) for text, p in zip(leading[tested], self.pvalues, strict=True)]
        tests = {"z": [cell(value, "z.2f") for value in self.z], "p": [pvalue_cell(p) for p in self.pvalues]}
        return pd.DataFrame(leading | tests | formatted({**ends, **(extra or {})}), estimates.index), notes
