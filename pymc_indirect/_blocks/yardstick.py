"""The difference between two results of a block's costly function, in standard errors of the block's statistics."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymc_indirect._blocks.criterion import first_step_covariance
from pymc_indirect._blocks.description import Quadratic
from pymc_indirect._blocks.first_step.findings import Findings, first_step_estimates, own_space
from pymc_indirect._graph.editing import rebuild
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._graph.state import cached
from pymc_indirect._numerics import linalg
from pymc_indirect._typing import Array

_MISS_WITHOUT_EFFECT = 100.0
"""Where the model misses the data by many times so many standard errors, the unit grows with the miss. A solver's
error grows with its results, and such a point only needs to be seen as bad."""

_RELATIVE_TOLERANCE = 1e-4
"""For a function that returns more than the statistics, whose other numbers have no standard errors."""


@dataclass(frozen=True)
class Yardstick:
    """``node`` applies the function in the graph of the ``block``, which may do anything with its result."""

    block: Quadratic
    node: Any

    def __call__(self, params: Array, first: Array, second: Array) -> float:
        """The largest difference in a statistic, or in a combination of them. NaN if there are no standard errors."""
        block = self.block
        if first.size != len(block.all_statistics):
            near_zero = _RELATIVE_TOLERANCE * np.abs(first).mean()
            if not np.allclose(second, first, rtol=_RELATIVE_TOLERANCE, atol=near_zero):
                return np.inf
        if len(Findings.of(block).estimate):
            sigma = first_step_covariance(block, whole=True)
        else:  # a rough one has too few draws for its correlations
            sigma = np.diag(np.diag(block.covariance_at(partial(self._value, params, first), rough=True)))
        if not (np.isfinite(sigma).all() and (np.diag(sigma) > 0).all()):
            return np.nan

        root_n = np.sqrt(block.get("nobs"))
        before, after = (root_n * self._value(params, result, "whole discrepancy") for result in (first, second))
        to_errors = np.vstack([np.diag(np.diag(sigma) ** -0.5), linalg.inverse_root(sigma)])
        unit = max(np.abs(to_errors @ before).max() / _MISS_WITHOUT_EFFECT, 1.0)
        return float(np.abs(to_errors @ (after - before)).max() / unit)

    def _value(self, params: Array, result: Array, key: str) -> Array:
        """A tensor of the block, if the function had these parameters and gave this result."""
        block, node = self.block, self.node
        function, space = node.op.history.function, own_space(block)
        arguments = function.arguments(params)
        given = {node.inputs[i]: arguments[i] for i in function.varying}
        given[node.outputs[0]] = result.reshape(node.op.shape)

        def build() -> Evaluator:
            stand_ins = {variable: variable.type() for variable in given}
            outputs = space.substitute(rebuild([block.tensor(key)], stand_ins))
            return Evaluator([*stand_ins.values(), *space.inputs], outputs)

        evaluator = cached(block.model, ("yardstick", node, block.tensor(key)), build)
        x = next(iter(first_step_estimates([block], space)), space.initial_point)
        return np.asarray(evaluator(*given.values(), *space.split(x))[0])
