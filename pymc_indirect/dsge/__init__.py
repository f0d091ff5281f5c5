"""DSGE models: from equations or a Dynare file to a solution, its moments and its likelihood."""

from pymc_indirect._plots.decompositions import plot_shock_decomposition, plot_variance_decomposition
from pymc_indirect._plots.responses import plot_irf
from pymc_indirect.dsge._mod.reader import read_mod
from pymc_indirect.dsge.filtering import Filter, Indicator
from pymc_indirect.dsge.model import Model
from pymc_indirect.dsge.second_order import SecondOrder
from pymc_indirect.dsge.solution import Solution

__all__ = [
    "Filter",
    "Indicator",
    "Model",
    "SecondOrder",
    "Solution",
    "plot_irf",
    "plot_shock_decomposition",
    "plot_variance_decomposition",
    "read_mod",
]
