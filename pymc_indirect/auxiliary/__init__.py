"""Auxiliary statistics and estimators: what indirect inference matches between data and simulations."""

from pymc_indirect.auxiliary.base import Auxiliary, Function, Stack
from pymc_indirect.auxiliary.descriptive import Autocorrelations, Autocovariances, Moments, Quantiles
from pymc_indirect.auxiliary.estimated import AuxiliaryFit
from pymc_indirect.auxiliary.finance import GARCH, SkewedT
from pymc_indirect.auxiliary.log_density import LogDensity
from pymc_indirect.auxiliary.panel import Logit, Pooled, Within
from pymc_indirect.auxiliary.realized import JumpStatistics, RealizedStatistics, realized_measures
from pymc_indirect.auxiliary.regression import AR, OLS, VAR
from pymc_indirect.auxiliary.responses import LocalProjections, VARResponses
from pymc_indirect.auxiliary.statistics import Statistics
from pymc_indirect.auxiliary.transform import Transform

__all__ = [
    "AR",
    "GARCH",
    "OLS",
    "VAR",
    "Autocorrelations",
    "Autocovariances",
    "Auxiliary",
    "AuxiliaryFit",
    "Function",
    "JumpStatistics",
    "LocalProjections",
    "LogDensity",
    "Logit",
    "Moments",
    "Pooled",
    "Quantiles",
    "RealizedStatistics",
    "SkewedT",
    "Stack",
    "Statistics",
    "Transform",
    "VARResponses",
    "Within",
    "realized_measures",
]
