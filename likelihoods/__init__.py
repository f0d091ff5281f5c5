"""Blocks: what goes into a PyMC model where the likelihood would."""

from .dynamic_panel import DynamicPanel
from .etel import ETEL
from .exponential_tilting import ExponentialTilting
from .gmm import GMM
from .indirect_inference import IndirectInference
from .minimum_distance import MinimumDistance
from .moment_inequalities import MomentInequalities
from .simulated_moments import SimulatedMoments
from .state_space import StateSpace

__all__ = [
    "ETEL",
    "GMM",
    "DynamicPanel",
    "ExponentialTilting",
    "IndirectInference",
    "MinimumDistance",
    "MomentInequalities",
    "SimulatedMoments",
    "StateSpace",
]
