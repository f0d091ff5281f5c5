"""Small tools for walking and editing PyTensor graphs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor import tensor as pt
from pytensor.compile import SharedVariable, optdb
from pytensor.gradient import grad
from pytensor.graph import Constant, FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors, toposort

from pymc_indirect.errors import InputError
from pymc_indirect.typing import Model, Tensor


def rebuild(
    outputs: Sequence[Tensor],
    replace: Mapping[Tensor, Tensor] | None = None,
    visit: Callable[[Any, list[Tensor]], list[Tensor] | None] | None = None,
) -> list[Tensor]:
    """Copy the part of a graph that changes; the rest keeps its identity, as a model's variables must.

    ``replace`` is not applied inside the replacements. ``visit`` may give new outputs for a node.
    """
    new = dict(replace or {})
    for node in toposort(outputs, blockers=list(new)):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        results = visit(node, inputs) if visit else None
        if results is None and any(a is not b for a, b in zip(inputs, node.inputs, strict=True)):
            results = node.clone_with_new_inputs(inputs, strict=False).outputs
        for old, result in zip(node.outputs, results or (), strict=False):
            new.setdefault(old, result)
    return [new.get(variable, variable) for variable in outputs]


def rewritten(outputs: Sequence[Tensor], stages: RewriteDatabaseQuery) -> list[Tensor]:
    """A graph after some stages of PyTensor's rewrites. Its inputs and shared variables keep their identity."""
    roots = [v for v in ancestors(outputs) if v.owner is None and not isinstance(v, Constant)]
    graph = FunctionGraph(roots, list(outputs), clone=True, copy_inputs=False)
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        optdb.query(stages).rewrite(graph)
    return list(graph.outputs)


def pushforward(output: Tensor, inputs: Sequence[Tensor], tangents: Sequence[Tensor]) -> Tensor:
    """The Jacobian of ``output`` times ``tangents``, as the gradient of a gradient.

    PyTensor's own version drops a tangent when two inputs get the same gradient, as in a + b.
    """
    dummy = output.type()
    gradients = grad(None, list(inputs), known_grads={output: dummy}, disconnected_inputs="ignore")
    total = sum((gradient * tangent).sum() for gradient, tangent in zip(gradients, tangents, strict=True))
    return rebuild([grad(total, dummy, disconnected_inputs="ignore")], {dummy: output.zeros_like()})[0]


def model_of(model: Model | None, caller: str) -> Model:
    """The outermost model of the one given, or of the one in context."""
    try:
        return pm.modelcontext(model).root
    except TypeError:
        raise InputError(f"{caller} needs a model: call it inside `with model:`, or pass model=.") from None


def free_ancestors(model: Model, outputs: Sequence[Tensor]) -> list[Tensor]:
    """The free variables behind ``outputs``, and those behind their priors."""
    reached = set(ancestors(outputs))
    return [rv for rv in model.free_RVs if rv in reached]


def is_shared_array(variable: Tensor) -> bool:
    """Whether a variable holds changeable data, as opposed to a constant or a random number generator."""
    return isinstance(variable, SharedVariable) and hasattr(variable, "ndim")


def as_dense_data(variable: Tensor) -> Tensor:
    """The variable itself; or, for a sparse matrix, a vector that changes whenever the matrix does."""
    if not hasattr(variable.type, "format"):
        return variable
    from pytensor.sparse import csm_properties  # only users of sparse matrices should pay for this import

    return pt.concatenate([part.astype("float64") for part in csm_properties(variable)])


def is_fixed(variable: Tensor) -> bool:
    """Whether a tensor is a function of constants and data alone."""
    roots = [v for v in ancestors([variable]) if v.owner is None]
    return all(isinstance(root, Constant) or is_shared_array(root) for root in roots)


def is_float(variable: Tensor) -> bool:
    return variable.dtype.startswith("float")


def ops_behind(outputs: Sequence[Tensor]) -> list[Any]:
    """The Op of each node that ``outputs`` depend on."""
    return [variable.owner.op for variable in ancestors(outputs) if variable.owner]


def depends_on_parameters(variable: Tensor) -> bool:
    """Whether a tensor depends on a random variable.

    Parameters
    ----------
    variable
        The tensor to look at.

    Returns
    -------
    bool
        True if it does.
    """
    return not is_fixed(variable)
