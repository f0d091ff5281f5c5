"""Indirect inference and moment-based estimation, as blocks in PyMC models."""

from importlib.metadata import version

from pymc_indirect import auxiliary, checks, covariance, data, dsge, errors, models, ops, penalties, sets, typing
from pymc_indirect._blocks.base import Block, blocks, refresh
from pymc_indirect._blocks.given import Given
from pymc_indirect._blocks.inequality import InequalityBlock
from pymc_indirect._blocks.likelihood import LikelihoodBlock
from pymc_indirect._blocks.penalty import Penalty
from pymc_indirect._blocks.quadratic import QuadraticBlock
from pymc_indirect._blocks.simulated import SimulatedBlock
from pymc_indirect._fitting.derived import Derived
from pymc_indirect._fitting.fit import fit
from pymc_indirect._fitting.given_effect import GivenEffect
from pymc_indirect._fitting.penalized import PenaltyEffect
from pymc_indirect._fitting.penalty_path import PenaltyPath, penalty_path
from pymc_indirect._fitting.penalty_selection import StrengthSelection, cross_validate_strength, select_strength
from pymc_indirect._fitting.results import ChiSquareTest, Fit, NormalTest
from pymc_indirect._fitting.weak_identification import RobustSet, robust_set, robust_test
from pymc_indirect._reference_table.table import ReferenceTable
from pymc_indirect._sampling.derived_draws import derive
from pymc_indirect._sampling.marginal_likelihood import marginal_likelihood
from pymc_indirect._sampling.predictive import add_statistics
from pymc_indirect._sampling.sample import sample
from pymc_indirect._sampling.sandwich import sandwich
from pymc_indirect._sampling.scale_scan import ScaleScan, scale_scan
from pymc_indirect._studies.bootstrap import bootstrap
from pymc_indirect._studies.coverage import CoverageCheck, check_coverage
from pymc_indirect._studies.measure import measure
from pymc_indirect._studies.measurement import Measurement
from pymc_indirect._studies.monte_carlo import monte_carlo
from pymc_indirect._studies.results import MonteCarlo
from pymc_indirect._tables import Table
from pymc_indirect.diagnostics.comparison import Comparison, compare
from pymc_indirect.diagnostics.report import Diagnosis, diagnose
from pymc_indirect.sets._bounds import identified_set
from pymc_indirect.simulator import Simulator

__version__ = version("pymc-indirect")

__all__ = [
    "Block",
    "ChiSquareTest",
    "Comparison",
    "CoverageCheck",
    "Derived",
    "Diagnosis",
    "Fit",
    "Given",
    "GivenEffect",
    "InequalityBlock",
    "LikelihoodBlock",
    "Measurement",
    "MonteCarlo",
    "NormalTest",
    "Penalty",
    "PenaltyEffect",
    "PenaltyPath",
    "QuadraticBlock",
    "ReferenceTable",
    "RobustSet",
    "ScaleScan",
    "SimulatedBlock",
    "Simulator",
    "StrengthSelection",
    "Table",
    "add_statistics",
    "auxiliary",
    "blocks",
    "bootstrap",
    "check_coverage",
    "checks",
    "compare",
    "covariance",
    "cross_validate_strength",
    "data",
    "derive",
    "diagnose",
    "dsge",
    "errors",
    "fit",
    "identified_set",
    "marginal_likelihood",
    "measure",
    "models",
    "monte_carlo",
    "ops",
    "penalties",
    "penalty_path",
    "refresh",
    "robust_set",
    "robust_test",
    "sample",
    "sandwich",
    "scale_scan",
    "select_strength",
    "sets",
    "typing",
]
