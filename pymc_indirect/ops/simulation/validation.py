"""The checks that a simulator and an auxiliary must pass, once, when a block is built."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._messages import describe_point, near_misses, quoted
from pymc_indirect._numerics.constants import ceil_div
from pymc_indirect._runtime.solutions import solved_anew
from pymc_indirect._runtime.tolerance import STANDARD_ERRORS, replications_agree
from pymc_indirect._typing import Array
from pymc_indirect.data import Layout
from pymc_indirect.data._arrays import NUMERIC_KINDS
from pymc_indirect.data._labels import has_labels
from pymc_indirect.data._timeline import Timeline
from pymc_indirect.errors import InputError
from pymc_indirect.ops.arguments import is_tensor, trial_values
from pymc_indirect.ops.simulation.matching import Matching
from pymc_indirect.ops.simulation.runner import Runner
from pymc_indirect.simulator import Simulator
from pymc_indirect.typing import Tensor

# Threaded linear algebra may round differently from call to call: by this much relative to a value, or to the mean.
_RELATIVE_ROUNDING = 1e-11
_ABSOLUTE_ROUNDING = 1e-13

_SPREAD_DRAWS = 10
"""Data sets that show the standard errors against which a simulator's small differences are judged."""

_OWN_RANDOMNESS = (
    "gave different results in two calls with the same arguments, so it draws its own random numbers or keeps "
    "state between calls."
)


def check_simulator(simulator: object, label: str) -> None:
    if not isinstance(simulator, Simulator):
        raise InputError(
            f"{label}: simulator must be a pmi.Simulator, not {type(simulator).__name__}. Wrap a function "
            "as pmi.Simulator(fn, shocks=...)."
        )


def check_columns(simulator: Simulator, layout: Layout, label: str) -> None:
    """Refuse observed columns whose names are not the simulator's, in its order. A single one may have any."""
    simulated, observed = simulator.columns, layout.variables
    if (
        simulated is None
        or not has_labels(layout.columns)
        or simulated == observed
        or len(simulated) == len(observed) == 1
    ):
        return
    advice = (
        "Put both in one order." if sorted(simulated) == sorted(observed) else "Give both the same names, in one order."
    )
    raise InputError(
        f"{label}: the simulator returns {quoted(simulated)}, but the observed columns are "
        f"{quoted(observed)}.{near_misses(observed, simulated)} {advice}"
    )


def check_rows(simulated: pd.Index | None, layout: Layout, time_use: str, label: str) -> None:
    """Refuse simulated rows whose labels show that they are not the observed ones in the same order."""
    own, observed = Timeline.of(simulated), layout.timeline
    if own is None or observed is None or time_use == "none":
        return
    if own.units is None:
        if own.order is not None and observed.order is None and not own.repeats:
            raise InputError(f"{label}: the simulator's result is not in the order of time. {own.describe_disorder()}")
    elif observed.units is not None and not _same_structure(own, observed):
        raise InputError(
            f"{label}: the simulated panel's rows are other units or periods than the observed panel's. Return the "
            "rows in the order of the observed index."
        )


def _same_structure(a: Timeline, b: Timeline) -> bool:
    same_periods = len(a.periods) == len(b.periods) and np.ptp(a.periods - b.periods) == 0
    return same_periods and np.array_equal(np.asarray(a.units), np.asarray(b.units))


def first_success(runner: Runner, noise: Any, params: Sequence[Tensor], most: int | None) -> tuple[list[Any], Any, int]:
    """Parameter values at which the simulator works, one data set just as it returned it, and the trials it took.

    A simulator that turns out to be written in PyTensor is compiled on the way.
    """
    if runner.simulator.symbolic:
        runner.compile(noise, params)
    for trials, values in enumerate(islice(trial_values(params), most), 1):
        results = runner.guarded(runner.unstacked, noise, values)
        if is_tensor(results if runner.simulator.vectorized else results[0]):
            runner.compile(noise, params)
            results = runner.guarded(runner.unstacked, noise, values)
        if np.isfinite(runner.evaluations.guarded(partial(runner.stack, results), values)).all():
            return values, results[0], trials
    raise InputError(
        f"{runner.label}: the simulator returned NaN or infinity at the initial point and at every prior draw tried, "
        f"last at {describe_point(runner.evaluations.parameter_names, values)}. Check it there, or narrow the priors."
    )


def check_shocks_repeat(runner: Runner) -> None:
    if not _repeats(lambda: runner.draw(0)):
        raise InputError(f"{runner.label}: the shocks function {_OWN_RANDOMNESS} Draw from the Generator it is given.")


def check_auxiliary_repeats(observe: Callable[[], Array], label: str) -> None:
    if not _repeats(observe):
        raise InputError(f"{label}: the auxiliary {_OWN_RANDOMNESS} It must depend on the data alone.")


def check_simulator_repeats(runner: Runner, matching: Matching, noise: Any, values: Sequence[Any]) -> None:
    first = runner.guarded(runner.simulate, noise, values)
    with solved_anew():
        second = runner.guarded(runner.simulate, noise, values)
    if _same(first, second):
        return

    def statistics(data: Array) -> Array:
        return runner.evaluations.guarded(lambda: matching.of_simulated(data), values)

    streams = range(1, ceil_div(_SPREAD_DRAWS, runner.replications))
    others = [statistics(runner.guarded(runner.simulate, runner.draw(0, stream), values)) for stream in streams]
    if not replications_agree(statistics(first), statistics(second), others):
        source = "Generator" if runner.simulator.shocks is None else "shocks"
        raise InputError(
            f"{runner.label}: the simulator {_OWN_RANDOMNESS} Take all randomness, initial states included, from "
            f"the {source} in its first argument. If a solver has a warm start, tighten its tolerance until the "
            f"statistics repeat to {STANDARD_ERRORS:g} of their standard errors."
        )


def _repeats(function: Callable[[], Any]) -> bool:
    return _same(function(), function())


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, dict):
        return all(_same(a[key], b[key]) for key in a)
    if isinstance(a, tuple):
        return all(map(_same, a, b))
    if isinstance(a, np.ndarray) and a.dtype.kind in NUMERIC_KINDS:
        absolute = _ABSOLUTE_ROUNDING * np.abs(a).mean()
        return bool(np.allclose(a, b, rtol=_RELATIVE_ROUNDING, atol=absolute, equal_nan=True))
    return True
