"""Simulated data and their mean statistics as differentiable tensors, exact wherever the pieces allow it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numba.extending import is_jitted
from pytensor import tensor as pt

from pymc_indirect._runtime.history import History
from pymc_indirect._typing import Array
from pymc_indirect.auxiliary.statistics import Anchored
from pymc_indirect.ops.black_box import BlackBox
from pymc_indirect.ops.simulation import native, user_jacobian
from pymc_indirect.ops.simulation.matching import Matching
from pymc_indirect.ops.simulation.runner import Runner
from pymc_indirect.typing import Tensor


def data_tensor(runner: Runner, noise: Tensor, params: Sequence[Tensor]) -> Tensor:
    if runner.compiled is not None:
        data = runner.graph(noise, params)
        return pt.specify_shape(data, runner.shape) if data.ndim == len(runner.shape) else data.reshape(runner.shape)
    jacobian = partial(user_jacobian.of_data, runner) if runner.simulator.jacobian else None
    op = BlackBox(runner.simulate, runner.shape, runner.evaluations, data_count=1, jacobian=jacobian)
    return op.apply([noise], params)


def statistics_tensor(
    runner: Runner,
    matching: Matching,
    noise: Tensor,
    params: Sequence[Tensor],
    anchor: Tensor | None,
    history: History | None,
) -> Tensor:
    simulator, statistics = runner.simulator, matching.statistics
    shape = (len(statistics.names),)
    if matching.anchored:
        near = partial(_local_mean, runner, matching.anchored) if matching.anchored.near else None
        op = BlackBox(partial(_anchored_mean, runner, matching), shape, runner.evaluations, data_count=2, near=near)
        return op.apply([anchor, noise], params, history)

    is_guarded = history is not None and history.guarded  # no call may then bypass the history
    has_exact_derivative = runner.compiled is not None or simulator.jacobian
    if has_exact_derivative and statistics.graph and not is_guarded:
        data = data_tensor(runner, noise, params)
        failed = pt.any(pt.isnan(data) | pt.isinf(data))
        return pt.switch(failed, np.nan, statistics.graph(data).mean(axis=0))

    all_numba = runner.predrawn and statistics.native and is_jitted(simulator.fn)
    op = BlackBox(
        partial(_mean, runner, matching),
        shape,
        runner.evaluations,
        data_count=1,
        jacobian=partial(user_jacobian.of_statistics, runner, statistics)
        if simulator.jacobian and not is_guarded
        else None,
        native=partial(native.mean_statistics, runner, statistics) if all_numba else None,
    )
    return op.apply([noise], params, history)


def _mean(runner: Runner, matching: Matching, noise: Any, *params: Any) -> Array:
    return matching.of_simulated(runner.simulate(noise, *params)).sum(axis=0) / runner.replications


def _anchored_mean(runner: Runner, matching: Matching, anchor: Array, noise: Any, *params: Any) -> Array:
    return _mean(runner, matching.at(anchor), noise, *params)


def _local_mean(runner: Runner, anchored: Anchored, anchor: Array, noise: Any, *params: Any) -> Callable[..., Array]:
    """A cheaper function with the value and the derivative of :func:`_anchored_mean` at these parameters."""
    assert anchored.near is not None
    local = anchored.near(runner.simulate(noise, *params), anchor, "slope")
    return lambda anchor, noise, *params: local(runner.simulate(noise, *params)).mean(axis=0)
