"""A long-run covariance as a differentiable tensor, for continuous updating."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor import tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply
from pytensor.link.numba.dispatch import numba_funcify

from pymc_indirect._compat import Op
from pymc_indirect._typing import Array
from pymc_indirect.covariance import IID, Estimator
from pymc_indirect.ops import _numba
from pymc_indirect.typing import Tensor


def long_run_covariance(rows: Tensor, estimator: Estimator, setting: Tensor) -> Tensor:
    """U'KU / n for rows U that are already centred, at a fixed ``setting`` of the estimator.

    Parameters
    ----------
    rows
        The per-observation moments, of shape (n, q).
    estimator
        An estimator from ``pmi.covariance``, which says which rows are independent.
    setting
        What :meth:`~pymc_indirect.covariance.Estimator.tune` returned, such as a bandwidth.

    Returns
    -------
    TensorVariable
        A (q, q) tensor.
    """
    smoothed = rows if isinstance(estimator, IID) else Smooth(estimator)(rows, pt.as_tensor(setting))
    sigma = rows.T @ smoothed / rows.shape[0]
    return (sigma + sigma.T) / 2


class Smooth(Op):
    """K times its first input. K is symmetric, so the Op is its own adjoint."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator = estimator

    def make_node(self, rows: Tensor, setting: Tensor) -> Apply:
        return Apply(self, [rows, setting], [rows.type()])

    def value(self, rows: Array, setting: Array) -> Array:
        return np.array(self.estimator.smooth(rows, float(setting)), dtype=np.float64)

    def perform(self, node: Any, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.value(*inputs)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Any) -> list[Tensor]:
        return [self(cotangents[0], inputs[1]), DisconnectedType()()]


numba_funcify.register(Smooth)(lambda op, node, **kwargs: _numba.through_python(op.value, 2, 2))
