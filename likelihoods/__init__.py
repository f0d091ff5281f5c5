"""Blocks: what goes into a PyMC model where the likelihood would."""

from .indirect_inference import IndirectInference

__all__ = ["IndirectInference"]
