"""``pmi.Given``: values that a model takes from elsewhere, with their uncertainty."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_indirect._graph.parameters import element_labels
from pymc_indirect._messages import quoted
from pymc_indirect._typing import Array
from pymc_indirect._weights import symmetric_matrix
from pymc_indirect.data import as_array, as_pandas, labelled_vector
from pymc_indirect.data._labels import is_default
from pymc_indirect.errors import InputError
from pymc_indirect.ops.arguments import is_tensor
from pymc_indirect.ops.markers import COVARIANCE_SUFFIX, GivenMarker
from pymc_indirect.typing import Tensor


class _Labelled(TensorVariable):
    """A vector whose elements can be picked by label."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, list) and key and all(isinstance(one, str) for one in key):
            key = [self._position(one) for one in key]
        return super().__getitem__(self._position(key) if isinstance(key, str) else key)

    def _position(self, label: str) -> int:
        elements: list[str] = self.tag.elements
        if label not in elements:
            raise InputError(f'Given "{self.name}" has no element "{label}", only {quoted(elements)}.')
        return elements.index(label)


def Given(name: str, value: Any, covariance: Any = None) -> Tensor:
    """A value that is calibrated, or was estimated elsewhere. Fits hold it fixed, and allow for its uncertainty.

    With the covariance V, and the derivative D of a block's g by the value, Sigma gains n D V D' (Gourinchas and
    Parker, 2002; Murphy and Topel, 1985). That reaches the efficient weights, the errors, the J test and the draws.
    With or without V, ``result.given`` says how each estimate moves with the value. PyMC's own samplers see a constant.

    Parameters
    ----------
    name
        Its name in the model. ``pm.set_data`` changes the value, and under ``"<name>::cov"`` its covariance.
    value
        A number, an array, a Series or a dict; or the result of ``pmi.fit``, ``derive`` or ``pmi.measure``, which
        brings its covariance. Values with different names count as independent, unless they are fits of one named
        sample; so give correlated ones together.
    covariance
        Of the value itself: a variance, a vector of variances, or a matrix. Labels are matched with the value's.

    Returns
    -------
    TensorVariable
        Shaped like ``value``. If that has labels, they index it as positions do.

    Examples
    --------
    >>> with pm.Model():
    ...     rate = pmi.Given("rate", 0.5, covariance=0.04)
    ...     block = MinimumDistance("m", [pm.Normal("b") + 2 * rate], observed=[1.3], covariance=[0.09], nobs=100)
    ...     result = pmi.fit()
    >>> print(f"{result.params['b']:.2f} ({result.std_errors['b']:.2f})")
    0.30 (0.50)
    """
    model = pm.Model.get_context(error_if_none=False)
    if not isinstance(name, str):
        raise InputError(f"Given: the first argument is a name, not {type(name).__name__}.")
    label = f'Given "{name}"'
    if model is None:
        raise InputError(f"{label} must be made inside a `with pm.Model():` block.")
    if model.named_vars.tree_contains(model.name_for(name)):
        raise InputError(f"{label}: the model already has a variable of this name. Choose another.")

    origin = None
    if not isinstance(value, pd.Series | pd.DataFrame) and hasattr(value, "params") and hasattr(value, "cov"):
        origin = getattr(value, "_origin", None)
        value, covariance = _of_result(value, covariance, label)
    elif hasattr(value, "values") and hasattr(value, "covariance") and hasattr(value, "nobs"):
        value, covariance = value.values, value.covariance if covariance is None else covariance
    array, elements = _read_value(value, label)
    names = elements or element_labels(None, name, array.shape)
    matrix = np.zeros((array.size, array.size))
    if covariance is not None:
        matrix = symmetric_matrix(covariance, names, f"{label}: covariance")

    dims = None
    if elements is not None:
        dims = model.name_for(f"{name}_element")
        model.add_coord(dims, elements)
    data = pm.Data(name, array, dims=dims)
    uncertainty = pm.Data(name + COVARIANCE_SUFFIX, matrix if array.ndim else matrix[0, 0])
    tensor = GivenMarker(data.name, origin)(data, uncertainty)
    tensor.name = data.name
    if elements is not None:
        tensor.__class__ = _Labelled
        tensor.tag.elements = elements
    return tensor


def _of_result(result: Any, covariance: Any, label: str) -> tuple[pd.Series, Any]:
    if covariance is not None:
        return result.params, covariance
    if len(unknown := result.params.index[~np.isfinite(np.diag(result.cov))]):
        raise InputError(
            f"{label}: the first stage has no standard error for {quoted(unknown)}. Mend that fit, or pass the other "
            "estimates as a Series, with their part of its cov."
        )
    bound = getattr(result, "_bounding_cov", None)
    return result.params, result.cov if bound is None else bound


def _read_value(value: Any, label: str) -> tuple[Array, list[str] | None]:
    """The numbers, and the labels of a vector that has any."""
    if is_tensor(value):
        raise InputError(f"{label}: value must be numbers, not a tensor. To change it later, use pm.set_data.")
    table = labelled_vector(value) if isinstance(value, Mapping) else as_pandas(value)
    if isinstance(table, pd.DataFrame):
        raise InputError(f"{label}: value is a table. Pass it as a Series, as .stack() makes it, or as a plain array.")
    if not isinstance(table, pd.Series):
        return np.array(as_array(np.atleast_1d(table), f"{label}: value")).reshape(np.shape(table)), None
    if not table.index.is_unique:
        raise InputError(f"{label}: the labels {quoted(table.index[table.index.duplicated()])} repeat.")
    numbers = np.array([as_array(np.atleast_1d(one), f"{label}: value")[0] for one in table])
    return numbers, None if is_default(table.index) else [str(one) for one in table.index]
