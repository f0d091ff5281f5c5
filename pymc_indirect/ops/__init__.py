"""PyTensor Ops over users' simulators and statistics, for writing blocks."""

from pymc_indirect.ops.binding import Binding
from pymc_indirect.ops.black_box import as_parameter, black_box, call_user, current_value, trial_values
from pymc_indirect.ops.long_run import long_run_covariance

__all__ = ["Binding", "as_parameter", "black_box", "call_user", "current_value", "long_run_covariance", "trial_values"]
