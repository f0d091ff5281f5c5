"""The coefficients of a dynamic panel as variables of the model, under the user's prior or the default one."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor import tensor as pt
from pytensor.tensor.random.op import RandomVariable

from pymc_indirect import checks
from pymc_indirect.errors import InputError
from pymc_indirect.ops import as_parameter, is_tensor, trial_values
from pymc_indirect.typing import Array, Model, Tensor

_VAGUENESS = 1000
"""The default prior's standard deviation, over the size of the one-step estimate plus its standard error. It then moves
the mean of the draws by less than a millionth of that error, in any units. A flat prior gives a search no scale."""


class Coefficients(NamedTuple):
    tensor: Tensor
    variables: list[str] | None
    """The names of the free variables whose elements they are, in order; None if they are some other expression."""


def default_spreads(estimate: Array, covariance: Array) -> Array:
    return _VAGUENESS * (np.abs(estimate) + np.sqrt(np.diag(covariance)))


def vague(name: str, labels: Sequence[str], spreads: Array) -> Coefficients:
    return _registered(name, labels, pm.Normal.dist(0.0, spreads))


def make_coefficients(name: str, labels: Sequence[str], spreads: Array, prior: Any, label: str) -> Coefficients:
    """Any variable is added to the model in context, after ``prior`` has been checked."""
    if prior is None:
        return vague(name, labels, spreads)
    if isinstance(prior, Mapping):
        return _one_by_one(name, labels, spreads, prior, label)
    if _is_distribution(prior):
        shape = tuple(prior.shape.eval()) if None in prior.type.shape else prior.type.shape
        if shape not in ((), (len(labels),)):
            raise _wrong_shape(shape, labels, label)
        return _registered(name, labels, change_dist_size(prior, () if shape else (len(labels),), expand=True))
    return _given(prior, labels, label)


def _is_distribution(prior: Any) -> bool:
    """Whether it comes from ``.dist``, and so is not yet a variable of a model."""
    if not is_tensor(prior) or prior.owner is None or prior in pm.modelcontext(None).root.basic_RVs:
        return False
    return isinstance(prior.owner.op, RandomVariable | pm.SymbolicRandomVariable)


def _registered(name: str, labels: Sequence[str], distribution: Tensor) -> Coefficients:
    model: Model = pm.modelcontext(None)
    dim = f"{model.name_for(name)}_dim"
    model.add_coord(dim, list(labels))
    variable = model.register_rv(distribution, name, dims=(dim,))
    return Coefficients(variable, [variable.name])


def _one_by_one(
    name: str, labels: Sequence[str], spreads: Array, priors: Mapping[str, Any], label: str
) -> Coefficients:
    """Scalar variables, named as the elements of the vector would be."""
    if unknown := [key for key in priors if key not in labels]:
        raise InputError(
            f"{label}: prior names {checks.quoted(unknown)}, but the coefficients are {checks.quoted(labels)}."
        )
    for key, prior in priors.items():
        if not _is_distribution(prior) or prior.ndim:
            raise InputError(
                f'{label}: the prior of "{key}" must be a scalar distribution, such as pm.Uniform.dist(-1, 1). To use '
                "variables of the model, pass a list of them."
            )
    model = pm.modelcontext(None)
    variables = []
    for key, spread in zip(labels, spreads, strict=True):
        # Resizing makes a copy, so that one distribution may serve several coefficients.
        prior = change_dist_size(priors[key], ()) if key in priors else pm.Normal.dist(0.0, spread)
        variables.append(model.register_rv(prior, f"{name}[{key}]"))
    return Coefficients(pt.stack(variables), [variable.name for variable in variables])


def _given(prior: Any, labels: Sequence[str], label: str) -> Coefficients:
    """The user's own variables, or expressions of them."""
    parts = list(prior) if isinstance(prior, list | tuple) else [prior]
    if not any(map(is_tensor, parts)) or any(map(_is_distribution, parts)):
        raise InputError(
            f"{label}: prior must be a distribution such as pm.Normal.dist(0, 1), a dict of them by coefficient, or "
            f"variables of the model; not {prior!r}."
        )
    tensor = pt.concatenate([pt.atleast_1d(as_parameter(part, f"{label}: prior")) for part in parts])
    if not checks.depends_on_parameters(tensor):
        raise InputError(f"{label}: prior depends on no variable of the model. Pass a distribution, or variables.")
    if (shape := np.shape(next(trial_values([tensor]))[0])) != (len(labels),):
        raise _wrong_shape(shape, labels, label)
    free = pm.modelcontext(None).root.free_RVs
    are_free = all(is_tensor(part) and part in free for part in parts) and len(set(parts)) == len(parts)
    return Coefficients(tensor, [part.name for part in parts] if are_free else None)


def _wrong_shape(shape: tuple[int, ...], labels: Sequence[str], label: str) -> InputError:
    return InputError(
        f"{label}: prior has shape {tuple(map(int, shape))}, but there are {len(labels)} coefficients: "
        f"{checks.quoted(labels)}. Give it one element for each."
    )
