"""Indirect inference and moment-based estimation, as blocks in PyMC models."""

from importlib.metadata import version

from pymc_indirect import auxiliary, checks, covariance, data, errors, models, ops
from pymc_indirect.block import Block, blocks, refresh
from pymc_indirect.inference.bootstrap import bootstrap
from pymc_indirect.inference.fit import fit
from pymc_indirect.inference.monte_carlo import MonteCarlo, monte_carlo
from pymc_indirect.inference.reference_table import ReferenceTable
from pymc_indirect.inference.results import ChiSquareTest, Fit
from pymc_indirect.inference.robust import RobustSet, robust_set, robust_test
from pymc_indirect.inference.sample import sample
from pymc_indirect.inference.sandwich import sandwich
from pymc_indirect.inference.scale_scan import ScaleScan, scale_scan
from pymc_indirect.quadratic import QuadraticBlock
from pymc_indirect.simulator import Simulator

__version__ = version("pymc-indirect")

__all__ = [
    "Block",
    "ChiSquareTest",
    "Fit",
    "MonteCarlo",
    "QuadraticBlock",
    "ReferenceTable",
    "RobustSet",
    "ScaleScan",
    "Simulator",
    "auxiliary",
    "blocks",
    "bootstrap",
    "checks",
    "covariance",
    "data",
    "errors",
    "fit",
    "models",
    "monte_carlo",
    "ops",
    "refresh",
    "robust_set",
    "robust_test",
    "sample",
    "sandwich",
    "scale_scan",
]
