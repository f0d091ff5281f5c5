"""A model's tensors as a function of labelled values: those of its parameters, and those that it takes as given."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_indirect._graph.editing import free_ancestors, rebuild
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._graph.space import Space
from pymc_indirect._messages import quoted
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Model, Tensor


class ByLabel:
    """Call it with a Series that has the parameters and the ``given`` labels. It returns an array for each tensor."""

    def __init__(self, model: Model, tensors: Sequence[Tensor], given: Sequence[str]) -> None:
        model = model.root
        self._given = _given_variables(model, given)
        rvs = free_ancestors(model, tensors) or model.free_RVs
        space = Space.of(model, rvs)
        self._shapes = [np.shape(value) for value in space.function(rvs)(space.initial_point)]
        self._labels = space.labels
        self._dtypes = [variable.dtype for variable in [*rvs, *self._given]]
        self._shapes += [np.shape(value) for value in Evaluator([], list(self._given))()] if self._given else []
        self._labels += [label for labels in self._given.values() for label in labels]
        observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        self._evaluate = Evaluator([*rvs, *self._given], rebuild(tensors, observed))

    def __call__(self, values: pd.Series) -> list[Array]:
        if missing := [label for label in self._labels if label not in values.index]:
            raise InputError(f"The result has no value for {quoted(missing)}. Pass the model that it came from.")
        ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes])
        parts = zip(np.split(values[self._labels].to_numpy(), ends[:-1]), self._shapes, self._dtypes, strict=True)
        return self._evaluate(*(part.reshape(shape).astype(dtype) for part, shape, dtype in parts))


def _given_variables(model: Model, labels: Sequence[str]) -> dict[Tensor, list[str]]:
    """The variable behind each label such as ``risk[permanent]``, with its labels in their order."""
    found: dict[Tensor, list[str]] = {}
    for label in labels:
        names = [name for name in model.named_vars if label == name or label.startswith(f"{name}[")]
        if not names:
            raise InputError(f'The model has no variable for the given value "{label}".')
        found.setdefault(model.named_vars[max(names, key=len)], []).append(label)
    return found
