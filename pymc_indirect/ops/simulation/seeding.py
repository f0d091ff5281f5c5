"""Signs that a simulator seeds a random number generator itself, so that its replications share their randomness.

Simulation noise then does not shrink with the number of replications, and a simulated covariance leaves that part out.
"""

import dis
import inspect
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from pymc_indirect._messages import warn
from pymc_indirect._runtime.solutions import users_functions
from pymc_indirect.ops.simulation.runner import Runner
from pymc_indirect.simulator import Simulator

_SEEDERS = {
    "seed",
    "default_rng",
    "RandomState",
    "SeedSequence",
    "PCG64",
    "MT19937",
    "Philox",
    "PRNGKey",
    "manual_seed",
}
_BETWEEN_ARGUMENTS = {"PUSH_NULL", "PRECALL", "KW_NAMES", "EXTENDED_ARG"}

_HELPER_DEPTH = 3
"""How deep the user's own helper functions are read."""


def warn_of_own_seed(runner: Runner, simulator: Simulator, params: Sequence[Any]) -> None:
    """``simulator`` is the user's own, which the runner's may wrap."""
    with _global_state_moved() as before:
        first = runner.guarded(runner.simulate, runner.draw(0), params)
        after_first = _global_state()
        second = runner.guarded(runner.simulate, runner.draw(1), params)
        after_second = _global_state()
    data_sets = np.concatenate([first, second])

    if np.isfinite(data_sets).all() and (data_sets == data_sets[0]).all():
        sign = "returns the same data set whatever its randomness"
    elif _has_constant_seed(next(users_functions([simulator.fn]))):
        sign = "seeds a random number generator with a constant"
    elif before != after_first == after_second:
        sign = "resets NumPy's global random state"
    else:
        return
    source = "Generator" if simulator.shocks is None else "shocks"
    warn(
        f"{runner.label}: the simulator {sign}, so its replications are identical, wholly or in part, and standard "
        f"errors will be too small. Take all randomness from the {source} in its first argument. Draw numbers that "
        "are meant to be fixed, such as regressors, outside the simulator."
    )


@contextmanager
def _global_state_moved() -> Iterator[bytes]:
    """Advance NumPy's global state for a while, so that a reset shows even if the last call has made the same one."""
    saved = np.random.get_state()  # noqa: NPY002
    np.random.random()  # noqa: NPY002
    try:
        yield _global_state()
    finally:
        np.random.set_state(saved)  # noqa: NPY002


def _global_state() -> bytes:
    _, key, position, *_ = np.random.get_state()  # noqa: NPY002
    return np.asarray(key).tobytes() + bytes(str(position), "ascii")


def _has_constant_seed(fn: Any, depth: int = _HELPER_DEPTH) -> bool:
    """Whether the code of a function, or of the user's helpers that it names, calls a seeder on one fixed integer."""
    if not inspect.isfunction(fn) or (fn.__module__ or "").startswith("pymc_indirect"):
        return False
    cells = dict(zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True))

    def value_of(instruction: dis.Instruction) -> object:
        if instruction.opname in ("LOAD_CONST", "LOAD_SMALL_INT"):
            return instruction.argval
        if instruction.opname == "LOAD_GLOBAL":
            return fn.__globals__.get(instruction.argval)
        if instruction.opname == "LOAD_DEREF" and instruction.argval in cells:
            with suppress(ValueError):  # a name that is not bound yet
                return cells[instruction.argval].cell_contents
        return None

    code = [step for step in dis.get_instructions(fn) if step.opname not in _BETWEEN_ARGUMENTS]
    for callee, argument, call in zip(code, code[1:], code[2:], strict=False):
        names_seeder = callee.opname.startswith("LOAD") and isinstance(callee.argval, str) and callee.argval in _SEEDERS
        if names_seeder and type(value_of(argument)) is int and call.opname.startswith("CALL") and call.arg == 1:
            return True
    helpers = [getattr(value, "py_func", value) for value in map(value_of, code) if callable(value)]
    own = [helper for helper in helpers if getattr(helper, "__module__", None) == fn.__module__]
    return depth > 0 and any(_has_constant_seed(helper, depth - 1) for helper in own)
