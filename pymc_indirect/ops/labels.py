"""The labels that a tensor's elements have from a black box."""

from itertools import islice

import numpy as np
import pandas as pd
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import SpecifyShape

from pymc_indirect._messages import quoted
from pymc_indirect.data._results import Axes
from pymc_indirect.errors import InputError
from pymc_indirect.ops.arguments import trial_values
from pymc_indirect.ops.black_box import BlackBox, black_box_nodes
from pymc_indirect.typing import Model, Tensor

_TRIALS = 60
"""Points at which a black box is tried, until it gives a finite result."""


def labels_of(tensor: Tensor, *, model: Model | None = None) -> tuple[pd.Index | None, ...]:
    """For each axis, its labels or None.

    They are those of a :func:`black_box` whose function returns a Series, a dict or a DataFrame, and they last through
    elementwise arithmetic. Two different orders that meet there are refused.

    Parameters
    ----------
    tensor
        The tensor to look at.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    tuple
        The labels of each axis.
    """
    nothing = (None,) * tensor.ndim
    node = tensor.owner
    if node is None:
        return nothing
    if isinstance(node.op, BlackBox):
        for (value,) in islice(trial_values([tensor], model=model), _TRIALS):
            if isinstance(node.op.template, Axes):
                return tuple(node.op.template[: tensor.ndim])
            if np.isfinite(value).all():
                break
        return nothing
    if not isinstance(node.op, Elemwise | SpecifyShape):
        return nothing

    found = nothing
    for part in node.inputs:
        if part.ndim != tensor.ndim or not black_box_nodes([part]):
            continue
        own = labels_of(part, model=model)
        for a, b in zip(found, own, strict=True):
            if a is not None and b is not None and not a.equals(b) and set(a) == set(b):
                raise InputError(
                    f"Two black boxes are combined by position, but return {quoted(a)} and {quoted(b)}. Return the "
                    "labels in one order."
                )
        found = tuple(b if a is None else a for a, b in zip(found, own, strict=True))
    return found
