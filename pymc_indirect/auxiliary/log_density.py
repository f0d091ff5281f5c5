"""A user's own auxiliary model, with derivatives from PyTensor."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor
from pytensor import tensor as pt

from pymc_indirect._graph.editing import is_float, rebuild
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._graph.rewriting import stabilized
from pymc_indirect._typing import Array
from pymc_indirect.auxiliary._columns import positions
from pymc_indirect.auxiliary.estimated import Estimated, Objective
from pymc_indirect.data import Layout
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Tensor


class LogDensity(Estimated):
    """The quasi-likelihood estimator of a per-observation log density.

    Parameters
    ----------
    logp
        ``logp(data, **params)`` builds a tensor with one log density an observation. The parameters are scalars.
    start
        Starting values by name, which also name the parameters. Each is a number or a function of the data.
    constraints
        ``constraints(n, **params)`` returns a dict of tensors that must not be negative, by description. n is the
        number of rows, so that bounds can drift with it.
    """

    def __init__(
        self,
        logp: Callable[..., Tensor],
        start: Mapping[str, float | Callable[[Array], float]],
        constraints: Callable[..., Mapping[str, Tensor]] | None = None,
    ) -> None:
        if not callable(logp) or not isinstance(start, Mapping) or not start:
            raise InputError("LogDensity takes a function, then a dict of starting values by parameter name.")
        self.logp = logp
        self.start = dict(start)
        self.constraints = constraints

    def objective(self, layout: Layout, example: Array) -> Objective:
        positions(layout, None, "LogDensity")  # a tensor cannot hold text
        data = pt.tensor(dtype="float64", shape=layout.shape)
        vector = pt.tensor(dtype="float64", shape=(len(self.start),))
        scalars = {name: pt.dscalar(name) for name in self.start}
        inputs = list(scalars.values())

        def gradient(value: Tensor) -> list[Tensor]:
            return pytensor.grad(value, inputs, disconnected_inputs="ignore")

        def of_vector(outputs: list[Tensor]) -> list[Tensor]:
            return rebuild(
                [output.astype("float64") for output in outputs], {v: vector[i] for i, v in enumerate(inputs)}
            )

        try:
            terms = pt.as_tensor(self.logp(data, **scalars))
            limits = {} if self.constraints is None else self.constraints(layout.shape[0], **scalars)
        except Exception as error:
            raise InputError(
                f"LogDensity: your function raised {type(error).__name__}: {error}\nThe calls are logp(data, **params) "
                "and constraints(n, **params), on PyTensor tensors."
            ) from error
        if not isinstance(limits, Mapping) or any(
            not hasattr(v, "owner") or v.ndim or not is_float(v) for v in limits.values()
        ):
            raise InputError('LogDensity: constraints must return a dict of scalar margins, such as {"a >= 1": a - 1}.')
        (value,) = stabilized([terms.mean()])
        score = gradient(value)
        outputs = [value, pt.stack(score), pt.stack([pt.stack(gradient(entry)) for entry in score])]
        derivatives = Evaluator([data, vector], of_vector(outputs)).batched()
        margins = None
        if limits:
            outputs = [pt.stack(list(limits.values())), pt.stack([pt.stack(gradient(v)) for v in limits.values()])]
            margins = Evaluator([vector], of_vector(outputs))

        def starts(one: Array) -> Array:
            return np.array([[start(one) if callable(start) else start for start in self.start.values()]], np.float64)

        def constraints(_: Array, x: Array) -> Any:
            return tuple(margins(x)) if margins else (np.empty(0), np.empty((0, len(x))))

        def at(sets: Array, params: Array, _: bool) -> Any:
            return tuple(derivatives(sets, params))

        return Objective(list(self.start), at, starts, list(limits), constraints)
