"""Numba versions of the Ops.

With a numba function the whole evaluation stays native. Anything unusual, a failure or an exception, is
repeated through the Python path, which counts it or raises it with the parameter values. Each ``try`` has a
function to itself, because numba can lose an exception that is raised after one.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from pymc_indirect._numerics.differences import signed_steps
from pymc_indirect._numerics.fingerprint import fingerprint
from pymc_indirect._numerics.jit import strict_jit
from pymc_indirect.errors import StaleBlockError


def _compile(source: str, **names: Any) -> Any:
    """Numba needs a fixed number of arguments, so these functions are written out for each node."""
    scope = {"np": np, "objmode": numba.objmode, **names}
    exec(source, scope)
    return strict_jit(scope["function"])


# Object mode pickles what it calls. Reaching an Op by number keeps it, and its count of failures, the same object.
_methods: list[Any] = []


def _call(number: int, *values: Any) -> Any:
    result = _methods[number](*values)
    return result if isinstance(result, tuple) else np.asarray(result, order="C")


def through_python(method: Any, count: int, ndim: int | tuple[int, ...]) -> Any:
    """``method`` returns one array of ``ndim`` dimensions, or a tuple of contiguous ones."""
    _methods.append(method)
    arguments = ", ".join(f"a{i}" for i in range(count))
    kinds = [numba.types.Array(numba.float64, int(rank), "C") for rank in np.atleast_1d(ndim)]
    return _compile(
        f"def function({arguments}):\n"
        f"    with objmode(out=kind):\n"
        f"        out = call({len(_methods) - 1}, {arguments})\n"
        f"    return out",
        call=_call,
        kind=numba.types.Tuple(kinds) if isinstance(ndim, tuple) else kinds[0],
    )


def _arguments(inputs: Sequence[Any]) -> list[str]:
    return [f"a{i}.copy()" if variable.ndim else f"a{i}.item()" for i, variable in enumerate(inputs)]


def value_function(op: Any, node: Any, **kwargs: Any) -> Any:
    """For ``BlackBox``."""
    everything = ", ".join(f"a{i}" for i in range(len(node.inputs)))
    used = ", ".join(f"a{i}" for i in range(op.argument_count))
    python = through_python(op.value, op.argument_count, len(op.shape))
    if op.native is None:
        return _compile(f"def function({everything}):\n    return python({used})", python=python)
    attempt = _compile(
        f"""
def function({everything}):
    out = np.full(shape, np.nan)
    try:
        out = np.asarray(native({", ".join(_arguments(node.inputs[: op.argument_count]))})).astype(np.float64)
    except Exception:
        pass
    return out
""",
        native=op.native(),
        shape=op.shape,
    )
    return _compile(
        f"""
def function({everything}):
    out = attempt({everything})
    if out.shape == shape and np.isfinite(out.sum()):
        return np.ascontiguousarray(out).reshape(shape)
    return python({used})
""",
        python=python,
        attempt=attempt,
        shape=op.shape,
    )


def jacobian_function(op: Any, node: Any, **kwargs: Any) -> Any:
    """For ``Jacobian``: a loop of forward differences for each parameter."""
    source = op.source
    python = through_python(op.value, len(node.inputs), 2)
    if source.native is None or source.jacobian is not None:
        return python
    inputs = node.inputs[1 : 1 + source.argument_count]
    everything = ", ".join(["value", *(f"a{i}" for i in range(len(node.inputs) - 1))])
    loops = ""
    for position, i in enumerate(op.wrt):
        arguments = _arguments(inputs)
        arguments[i] = f"moved.reshape(a{i}.shape)" if inputs[i].ndim else "moved[0]"
        loops += f"""
        theta = a{i}.astype(np.float64).ravel()
        steps = signed_steps(theta, a{source.argument_count + position})
        for k in range(theta.size):
            moved = theta.copy()
            moved[k] += steps[k]
            result = np.asarray(native({", ".join(arguments)})).ravel()
            for row in range(base.size):
                out[row, column] = (result[row] - base[row]) / steps[k]
            column += 1"""
    attempt = _compile(
        f"""
def function({everything}):
    base, column = value.ravel(), 0
    out = np.full((base.size, {" + ".join(f"a{i}.size" for i in op.wrt)}), np.nan)
    if not np.isfinite(base.sum()):
        return np.zeros(out.shape)
    try:{loops}
    except Exception:
        pass
    return out
""",
        native=source.native(),
        signed_steps=signed_steps,
    )
    return _compile(
        f"""
def function({everything}):
    out = attempt({everything})
    return out if np.isfinite(out.sum()) else python({everything})
""",
        python=python,
        attempt=attempt,
    )


def guard_function(op: Any, node: Any, **kwargs: Any) -> Any:
    """For ``Guard``."""
    data = [f"a{i}" for i in range(len(node.inputs) - 2)]
    total = "0.0"
    for name in data:
        total = f"fingerprint({name}.astype(np.float64).ravel(), {total})"
    return _compile(
        f"""
def function(value, expected, {", ".join(data)}):
    if {total} != expected.item():
        raise StaleBlockError(message)
    return value
""",
        fingerprint=fingerprint,
        StaleBlockError=StaleBlockError,
        message=op.message,
    )
