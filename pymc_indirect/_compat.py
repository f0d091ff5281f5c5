"""Every difference between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1).

The undocumented names of those libraries that this package relies on are listed in ``_internals.py``.
"""

import importlib
import traceback
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeAlias

import arviz as az
import numpy as np
import pytensor
import xarray as xr
from pytensor.graph.op import Op as _Op

from pymc_indirect._typing import Array

_PYTENSOR_3 = int(pytensor.__version__.split(".")[0]) >= 3
_ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1

if TYPE_CHECKING or _ARVIZ_1:
    InferenceData: TypeAlias = xr.DataTree
else:
    InferenceData = az.InferenceData


def _from_first(name: str, *modules: str) -> Any:
    """A name that has moved between releases. The newest place comes first, since old ones may warn."""
    for module in modules:
        with suppress(ImportError, AttributeError):
            return getattr(importlib.import_module(module), name)
    raise ImportError(f"pymc-indirect does not support PyTensor {pytensor.__version__}, which has moved {name}.")


inline_ofg_node = _from_first("inline_ofg_node", "pytensor.compile.rewriting", "pytensor.tensor.rewriting.ofg")
IfElse = _from_first("IfElse", "pytensor.conditional.op", "pytensor.ifelse")


class ShapelessOp(_Op):
    """An Op that defines ``pullback``."""

    if not _PYTENSOR_3:

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


class Op(ShapelessOp):
    """One that also defines ``output_shapes``, in place of ``infer_shape``."""

    def output_shapes(self, node: Any, input_shapes: Sequence[Any]) -> list[Any]:
        return [input_shapes[0]]

    def infer_shape(self, *args: Any) -> list[Any]:
        return self.output_shapes(*args[-2:])  # PyTensor 2 passes the function graph first


def wants_tensors(error: BaseException) -> bool:
    """Whether PyTensor itself raised. In version 2 some functions, such as ``std``, refuse plain arrays."""
    if not isinstance(error, AttributeError):
        return False
    innermost_frame, _ = list(traceback.walk_tb(error.__traceback__))[-1]
    return innermost_frame.f_globals.get("__name__", "").startswith("pytensor")


def from_groups(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any] | None = None) -> InferenceData:
    """Assemble the kind of object that ``pm.sample`` returns."""
    idata = xr.DataTree.from_dict(dict(groups)) if _ARVIZ_1 else az.InferenceData(**groups)
    idata.attrs = dict(attrs or {})
    return idata


def to_groups(idata: InferenceData) -> dict[str, xr.Dataset]:
    """The groups of a sampling result, by name."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def is_inference_data(value: Any) -> bool:
    return isinstance(value, xr.DataTree) or (not _ARVIZ_1 and isinstance(value, az.InferenceData))


def pareto_k(log_weights: Array) -> float:
    """The shape of the upper tail of importance weights."""
    with np.errstate(all="ignore"):
        if _ARVIZ_1:
            from arviz_stats.base import array_stats

            # This function takes log likelihoods, and negates them itself.
            return float(array_stats.psislw(-log_weights, axis=-1)[1])
        return float(az.psislw(log_weights.copy())[1])
