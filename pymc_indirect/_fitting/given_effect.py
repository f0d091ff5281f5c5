"""What a fit says of the values that it took as given."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_indirect._plots import results as plots
from pymc_indirect._tables import Table, cell
from pymc_indirect._validation import count
from pymc_indirect.typing import Axes, Figure


@dataclass(frozen=True, repr=False, eq=False)
class GivenEffect:
    """The values of a model's ``pmi.Given``, and what they do to an estimate (Jørgensen, 2023)."""

    values: pd.Series
    """By label, as in ``risk[permanent]``."""
    cov: pd.DataFrame
    """Their covariance. It is zero for a value that was given without one."""
    sensitivity: pd.DataFrame
    """The derivative of each parameter's estimate, in the rows, by each given value, in the columns."""
    cross_cov: pd.DataFrame
    """The covariance of each parameter's estimate, in the rows, with each given value, in the columns."""
    params: pd.Series
    """The estimates."""
    variances: pd.Series
    """Their variances, of which the given values cause a part."""

    def __repr__(self) -> str:
        return str(self.to_table())

    @property
    def elasticities(self) -> pd.DataFrame:
        """The percentage change in each estimate for one percent more of each given value."""
        return (self.sensitivity * self.values).div(self.params.where(self.params != 0), axis=0)

    @property
    def shares(self) -> pd.DataFrame:
        """How much of each estimate's variance each given value causes. The data cause the rest.

        A covariance counts half for each side, so a share is negative where a value's error offsets another.
        """
        return (self.sensitivity * self.cross_cov).div(self.variances, axis=0)

    def _added_to(self, cov: pd.DataFrame) -> pd.DataFrame:
        """The estimate's covariance, from the one that it has while the values are held fixed."""
        slopes, across = self.sensitivity.fillna(0.0), self.cross_cov.fillna(0.0)
        return cov + slopes @ across.T + across @ slopes.T - slopes @ self.cov @ slopes.T

    def to_table(self, *, digits: int = 3) -> Table:
        """A row for each parameter and given value, with the derivative, the elasticity and the share of the variance.

        Parameters
        ----------
        digits
            The number of significant digits.

        Returns
        -------
        Table
            It prints as text, and has ``to_html`` and ``to_latex``.
        """
        form = f"z.{count(digits, 'digits')}g"
        shares = self.shares.mask(np.broadcast_to(np.diag(self.cov) == 0, self.sensitivity.shape))
        columns = {
            "derivative": [cell(value, form) for value in np.ravel(self.sensitivity)],
            "elasticity": [cell(value, form) for value in np.ravel(self.elasticities)],
            "share of variance": [cell(value, "z.2f") for value in np.ravel(shares)],
        }
        rows = [f"{name} by {given}" for name in self.sensitivity.index for given in self.values.index]
        return Table(pd.DataFrame(columns, rows), pd.DataFrame(columns=list(columns)))

    def plot(self, ax: "Axes | None" = None) -> Figure:
        """How far each estimate moves, in its standard errors, when a given value rises by its own or else by a tenth.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on, if the plot has one panel. By default a new figure is made.

        Returns
        -------
        Figure
            With a panel for each parameter.
        """
        errors = np.sqrt(np.diag(self.cov))
        rises = np.where(errors > 0, errors, self.values.abs() / 10)
        moves = (self.sensitivity * rises).div(np.sqrt(self.variances), axis=0)
        labels = [f"{name} + {rise:.2g}" for name, rise in zip(self.values.index, rises, strict=True)]
        return plots.given_moves(moves.set_axis(labels, axis=1), ax)
