"""Users' arguments as tensors, and the values at which to try a function of them."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeGuard

import numpy as np
import pymc as pm
from pytensor import tensor as pt

from pymc_indirect._graph.editing import free_ancestors, is_fixed
from pymc_indirect._graph.evaluator import evaluate
from pymc_indirect._graph.space import Space
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Model, Parameter, Tensor

MOST_TRIALS = 200
"""Prior draws at which a user's function is tried before it is held never to work."""


def is_tensor(value: object) -> TypeGuard[Tensor]:
    """Whether ``value`` is a PyTensor variable. A DataFrame may have a column named "owner".

    Parameters
    ----------
    value
        The value to check.

    Returns
    -------
    bool
        True for a tensor.
    """
    return hasattr(value, "owner") and not hasattr(value, "iloc")


def as_parameter(value: Any, label: str) -> Tensor:
    """A tensor from a PyMC variable, numbers, or a list of them. An error starts with ``label``.

    Python numbers keep double precision, which PyTensor would otherwise narrow.

    Parameters
    ----------
    value
        The value to check.
    label
        The words with which error messages start.

    Returns
    -------
    TensorVariable
        The tensor.
    """
    if is_tensor(value):
        return pt.as_tensor(value.values if hasattr(value.type, "dims") else value)
    if isinstance(value, list | tuple) and any(is_tensor(part) for part in value):
        return pt.stack([as_parameter(part, label) for part in value])
    try:
        array = np.asarray(value)
        kind = {"f": np.float64, "i": np.int64, "u": np.int64, "b": np.bool_}[array.dtype.kind]
    except (KeyError, ValueError):
        raise InputError(
            f"{label}: a parameter must be a PyMC variable, a tensor or numbers, not {value!r}. Bind other "
            "arguments with functools.partial."
        ) from None
    return pt.constant(array.astype(kind), dtype=np.dtype(kind).name)


def current_value(tensor: Tensor, what: str) -> Array:
    """The value of ``pm.Data``, or of an expression in data.

    Parameters
    ----------
    tensor
        A tensor that depends on no parameter.
    what
        How error messages name the value.

    Returns
    -------
    ndarray
        Its value.
    """
    if not is_fixed(tensor):
        raise InputError(f"{what} depends on a random variable, but it must be data.")
    return evaluate(tensor)[0]


def parameter_names(params: Sequence[Tensor]) -> list[str]:
    return [param.name or f"params[{i}]" for i, param in enumerate(params)]


def trial_values(params: Sequence[Parameter], *, model: Model | None = None) -> Iterator[list[Any]]:
    """Values at which to try a user's function: at the model's initial point, then at 200 prior draws.

    Each is a list with one value for each of ``params``. If none depends on a random variable, there is only one.

    Parameters
    ----------
    params
        Tensors or numbers.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    iterator
        The lists of values, one at a time.
    """
    model = pm.modelcontext(model)
    tensors = [as_parameter(param, "trial_values") for param in params]
    rvs = free_ancestors(model, tensors)
    if not rvs:
        yield unpacked(evaluate(*tensors))
        return
    space = Space.of(model, rvs)
    for x in [space.initial_point, *space.prior_sample[:MOST_TRIALS]]:
        yield unpacked(space.function(tensors)(x))


def unpacked(values: Sequence[Any]) -> list[Any]:
    """Scalars in place of 0-d arrays, which numba treats differently."""
    return [value[()] if isinstance(value, np.ndarray) and not value.ndim else value for value in values]


def stack_scalars(scalars: Sequence[Any]) -> Any:
    """A float vector: a tensor if any element is one."""
    if any(map(is_tensor, scalars)):
        return pt.stack([as_parameter(value, "A scalar").astype("float64") for value in scalars])
    return np.array(scalars, dtype=np.float64)
