"""Auxiliary statistics and estimators: what indirect inference matches between data and simulations."""

from pymc_indirect.auxiliary.base import Auxiliary, Function, Statistics
from pymc_indirect.auxiliary.combine import Stack, Transform
from pymc_indirect.auxiliary.descriptive import Autocorrelations, Autocovariances, Moments, Quantiles
from pymc_indirect.auxiliary.panel import Logit, Pooled, Within
from pymc_indirect.auxiliary.regression import AR, OLS, VAR

__all__ = [
    "AR",
    "OLS",
    "VAR",
    "Autocorrelations",
    "Autocovariances",
    "Auxiliary",
    "Function",
    "Logit",
    "Moments",
    "Pooled",
    "Quantiles",
    "Stack",
    "Statistics",
    "Transform",
    "Within",
]
