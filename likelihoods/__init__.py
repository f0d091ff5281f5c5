"""Blocks: what goes into a PyMC model where the likelihood would."""

from .gmm import GMM
from .indirect_inference import IndirectInference
from .minimum_distance import MinimumDistance

__all__ = ["GMM", "IndirectInference", "MinimumDistance"]
