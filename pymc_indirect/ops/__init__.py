"""PyTensor Ops over users' simulators and statistics, for writing blocks."""

from pymc_indirect._graph.draws import values_at
from pymc_indirect._runtime.evaluations import call_user
from pymc_indirect._runtime.history import History
from pymc_indirect.ops import _jax_loader
from pymc_indirect.ops.arguments import as_parameter, current_value, is_tensor, trial_values
from pymc_indirect.ops.black_box import black_box
from pymc_indirect.ops.labels import labels_of
from pymc_indirect.ops.long_run import long_run_covariance
from pymc_indirect.ops.simulation.binding import Binding
from pymc_indirect.ops.tilting.projection import Projection
from pymc_indirect.ops.tilting.routines import tilted_log_weights

__all__ = [
    "Binding",
    "History",
    "Projection",
    "as_parameter",
    "black_box",
    "call_user",
    "current_value",
    "is_tensor",
    "labels_of",
    "long_run_covariance",
    "tilted_log_weights",
    "trial_values",
    "values_at",
]


_jax_loader.register()
