"""A model's Deterministics at a fit, with their errors: those that are few and cheap enough to add to every fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_indirect._fitting.delta_method import delta_method
from pymc_indirect._fitting.results import Fit
from pymc_indirect._graph.by_label import ByLabel
from pymc_indirect._graph.evaluator import has_loops
from pymc_indirect._graph.parameters import element_labels
from pymc_indirect._graph.state import cached
from pymc_indirect._messages import quoted
from pymc_indirect._typing import Array
from pymc_indirect.ops.black_box import BlackBox, Jacobian
from pymc_indirect.typing import Model, Tensor

_LARGEST = 50
"""A Deterministic with more elements is most likely a value for each observation, which no summary should list."""

_MOST_IN_ALL = 200

_KNOWN_PACKAGES = ("pytensor.", "pymc.", "pymc_indirect.")


def with_deterministics(result: Fit, model: Model) -> Fit:
    """The fit with its ``deterministics``. Any that are left out are named in its ``details``."""
    model = model.root
    given = () if result.given is None else tuple(result.given.values.index)
    candidates = [v for v in model.deterministics if not any(v.name == label.partition("[")[0] for label in given)]
    if not candidates or result.std_errors.isna().all():
        return result
    try:
        shown = _small_and_cheap(candidates, model, result, given)
        if shown:
            function = _function(model, shown, given)

            def quantities(values: pd.Series) -> dict[str, float]:
                return _by_element(model, shown, function(values))

            derived, _ = delta_method(result._uncertainty(), quantities, 1, "Deterministics", strict=False)
            result = replace(result, deterministics=derived)
    except Exception as error:  # they are an extra, for which no estimate may be lost
        remark = f"not shown, since evaluating them raised {type(error).__name__}: {error}"
        return replace(result, details={**result.details, "Deterministics": remark})
    if left_out := [variable.name for variable in candidates if variable not in shown]:
        remark = f"{quoted(left_out)} not shown, being large, costly or random; use result.derive"
        return replace(result, details={**result.details, "Deterministics": remark})
    return result


def _function(model: Model, variables: list[Tensor], given: tuple[str, ...]) -> ByLabel:
    shapes = [np.shape(v.get_value(borrow=True)) for v in model.data_vars if hasattr(v, "get_value")]
    key = ("by label", given, *shapes, *model.free_RVs, *variables)
    return cached(model, key, lambda: ByLabel(model, variables, given))


def _small_and_cheap(candidates: list[Tensor], model: Model, result: Fit, given: tuple[str, ...]) -> list[Tensor]:
    cheap = [variable for variable in candidates if _may_be_small(variable) and _is_cheap(variable, model)]
    if not cheap:
        return []
    values = _function(model, cheap, given)(result._uncertainty().values)
    shown, total = [], 0
    for variable, value in zip(cheap, values, strict=True):
        if 0 < np.size(value) <= min(_LARGEST, _MOST_IN_ALL - total):
            shown.append(variable)
            total += np.size(value)
    return shown


def _may_be_small(variable: Tensor) -> bool:
    return bool(np.prod([length or 1 for length in variable.type.shape]) <= _LARGEST)


def _is_cheap(variable: Tensor, model: Model) -> bool:
    """Whether it needs no code of the user's, no compilation and no random numbers."""
    rvs = model.basic_RVs
    behind = [v for v in ancestors([variable], blockers=rvs) if v not in rvs]
    if any(isinstance(v.type, RandomType) for v in behind) or has_loops([variable]):
        return False
    return not any(_calls_user(v.owner.op) for v in behind if v.owner)


def _calls_user(op: Any) -> bool:
    op = getattr(op, "core_op", op)
    return isinstance(op, BlackBox | Jacobian | FromFunctionOp) or not type(op).__module__.startswith(_KNOWN_PACKAGES)


def _by_element(model: Model, variables: list[Tensor], values: list[Array]) -> dict[str, float]:
    elements: dict[str, float] = {}
    for variable, value in zip(variables, values, strict=True):
        elements |= dict(zip(element_labels(model, variable.name, np.shape(value)), np.ravel(value), strict=True))
    return elements
