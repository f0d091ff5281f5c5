"""DSGE models: from equations to a first-order solution, its moments and its likelihood."""

from pymc_indirect._plots.responses import plot_irf
from pymc_indirect.dsge.filtering import Filter, Indicator
from pymc_indirect.dsge.model import Model
from pymc_indirect.dsge.solution import Solution

__all__ = ["Filter", "Indicator", "Model", "Solution", "plot_irf"]
