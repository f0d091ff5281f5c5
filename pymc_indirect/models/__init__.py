"""Ready-made structural models."""

from pymc_indirect.models.volatility import log_square_statistics, stochastic_volatility

__all__ = ["log_square_statistics", "stochastic_volatility"]
