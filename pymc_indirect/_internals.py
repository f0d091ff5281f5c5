"""The private and undocumented names of PyMC, PyTensor and joblib that this package relies on.

They are imported here and nowhere else, so this is the file to check when one of those libraries changes. None has a
public equivalent. The two whose place differs between the generations, ``inline_ofg_node`` and ArviZ's
``array_stats``, are in ``_compat.py``.

Some undocumented attributes are used too:

- ``IntervalTransform.args_fn`` gives a variable's bounds.
- ``ScalarOp.nfunc_spec`` names the NumPy function of an elementwise Op.
- ``Blockwise.inputs_sig`` and ``gufunc_spec`` describe the Op that it vectorises.
- ``Op._print_name`` is how PyMC prints a distribution.
- ``NUTS._hamiltonian_step`` runs one trajectory, and says how it ended.
- ``Model.register_data_var`` makes ``pm.Data`` of a shared variable that already exists.
- ``DaskDistributedBackend.client`` is the client behind joblib's Dask backend.
"""

from typing import Any

# Fresh processes that, unlike those of multiprocessing, do not import the user's script.
from joblib.externals.loky.backend import get_context

# Which backend and how many workers the user chose with joblib.parallel_config.
from joblib.parallel import LokyBackend, get_active_backend

# The labels and data groups of pm.sample's result, for results that our own samplers assemble.
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations

# The size of a draw inside pm.CustomDist, and batches of prior draws without a compiled sampler.
from pymc.distributions.shape_utils import change_dist_size, rv_size_is_none

# The support of a variable whose transform the user has switched off.
from pymc.distributions.transforms import _default_transform as default_transform

# The initial point as a graph. Model.initial_point compiles it.
from pymc.initial_point import make_initial_point_expression

# How a block becomes an observed variable with a log density of its own.
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.abstract import _logprob as logprob_dispatch

# Log densities in coordinates of our choice. Model.logp always uses the model's own transforms.
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import CheckParameterValue, replace_rvs_by_values

# The base of a NUTS metric of our own.
from pymc.step_methods.hmc.quadpotential import QuadPotential

__all__ = [
    "CheckParameterValue",
    "LokyBackend",
    "MeasurableOp",
    "QuadPotential",
    "change_dist_size",
    "coords_and_dims_for_inferencedata",
    "dask_client",
    "default_transform",
    "find_constants",
    "find_observations",
    "get_active_backend",
    "get_context",
    "logprob_dispatch",
    "make_initial_point_expression",
    "replace_rvs_by_values",
    "rv_size_is_none",
    "transformed_conditional_logp",
]


def dask_client(backend: Any) -> Any:
    """The ``distributed.Client`` of a joblib backend, or None. By name, since Dask may not be installed."""
    is_dask = any(kind.__name__ == "DaskDistributedBackend" for kind in type(backend).__mro__)
    return backend.client if is_dask else None
