"""The base class of quadratic blocks whose evaluations are costly, and therefore remembered."""

import pandas as pd

from pymc_indirect._blocks.evaluation_table import evaluation_table
from pymc_indirect._blocks.quadratic import QuadraticBlock
from pymc_indirect._blocks.survey.recorded import histories
from pymc_indirect._blocks.survey.survey import CUT_SHORT
from pymc_indirect._plots import results as plots
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Axes


class SimulatedBlock(QuadraticBlock):
    """A block whose discrepancy comes from a function with a :class:`~pymc_indirect.ops.History`.

    Parameters
    ----------
    name
        The block's name in the model.
    """

    @property
    def budget(self) -> int | None:
        """The most parameter values that the block will ever evaluate; None if there is no limit."""
        return next((history.budget for history in histories([self])), None)

    @property
    def evaluations(self) -> pd.DataFrame:
        """A row for each parameter value that has been evaluated on the present shocks, oldest first.

        The columns are the parameters; the ``criterion`` n g'Wg; the ``failure``, if there was one; the ``stage`` that
        asked for it; the ``seconds`` that it took; and the model's statistics. Without a budget only the latest 20,000
        are kept. The table is empty unless the block calls a simulator without an exact gradient. Reading it
        costs no call, so it does not notice a change of the function.
        """
        return evaluation_table(self.refresh() if self.stale else self)

    def plot_evaluations(self, ax: "Axes | None" = None) -> Axes:
        """The criterion at each of the ``evaluations``, and the best so far.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on, if the plot has one panel. By default a new figure is made.

        Returns
        -------
        Axes
            The axes.
        """
        return plots.evaluations(self.evaluations, ax)

    def set_budget(self, budget: int | None) -> None:
        """For ``update``, which must refresh the block afterwards. None changes nothing.

        Parameters
        ----------
        budget
            The most parameter values at which the function may ever be evaluated.
        """
        if budget is None:
            return
        if self.budget is None:
            raise InputError(
                f"{self.label} was built without a budget, so it has none to raise. Build it with budget=."
            )
        for history in histories([self]):
            history.set_budget(budget)
        if self.get(CUT_SHORT):
            self.invalidate()
