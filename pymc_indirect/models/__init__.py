"""Ready-made structural models."""

from pymc_indirect.models.autoregression import stationarity, vector_autoregression
from pymc_indirect.models.business_cycle import real_business_cycle
from pymc_indirect.models.panel import dynamic_panel, logit_panel
from pymc_indirect.models.volatility import log_square_statistics, stochastic_volatility

__all__ = [
    "dynamic_panel",
    "log_square_statistics",
    "logit_panel",
    "real_business_cycle",
    "stationarity",
    "stochastic_volatility",
    "vector_autoregression",
]
