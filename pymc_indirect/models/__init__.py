"""Ready-made structural models."""

from pymc_indirect.models.autoregression import stationarity, vector_autoregression
from pymc_indirect.models.business_cycle import real_business_cycle
from pymc_indirect.models.finance import alpha_stable, jump_diffusion
from pymc_indirect.models.open_economy import small_open_economy
from pymc_indirect.models.panel import dynamic_panel, logit_panel
from pymc_indirect.models.small_dsge import crra_business_cycle, hybrid_policy_rule, new_keynesian
from pymc_indirect.models.smets_wouters import smets_wouters
from pymc_indirect.models.volatility import log_square_statistics, stochastic_volatility

__all__ = [
    "alpha_stable",
    "crra_business_cycle",
    "dynamic_panel",
    "hybrid_policy_rule",
    "jump_diffusion",
    "log_square_statistics",
    "logit_panel",
    "new_keynesian",
    "real_business_cycle",
    "small_open_economy",
    "smets_wouters",
    "stationarity",
    "stochastic_volatility",
    "vector_autoregression",
]
