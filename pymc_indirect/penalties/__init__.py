"""Shapes for ``pmi.Penalty``. Each takes a tensor or a list of tensors, and returns a scalar that is never negative.

Settings may be numbers, arrays with one value an element, or tensors such as ``pm.Data``.
"""

from pymc_indirect.penalties._distribution import distribution
from pymc_indirect.penalties._shapes import barrier, exclude, l1, plateau, quadratic, relative, repel, restriction

__all__ = ["barrier", "distribution", "exclude", "l1", "plateau", "quadratic", "relative", "repel", "restriction"]
