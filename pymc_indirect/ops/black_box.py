"""A NumPy or numba function as a differentiable Op."""

import itertools
import mmap
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor import tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch import numba_funcify

from pymc_indirect._compat import Op
from pymc_indirect._graph.editing import free_ancestors, is_fixed
from pymc_indirect._graph.evaluator import evaluate
from pymc_indirect._graph.space import Space
from pymc_indirect._numerics.differences import signed_steps
from pymc_indirect._typing import Array, Model, Tensor
from pymc_indirect._validation import describe_point, inform
from pymc_indirect.errors import IndirectError, InputError, UserFunctionError
from pymc_indirect.ops import _numba

_serial = itertools.count()


def black_box(
    function: Callable[..., Any],
    params: Sequence[Any],
    *,
    shape: tuple[int, ...],
    data: Sequence[Any] = (),
    jacobian: Callable[..., Any] | None = None,
    native: Callable[[], Any] | None = None,
    near: Callable[..., Callable[..., Any]] | None = None,
    label: str = "black_box",
) -> Tensor:
    """``function(*data, *params)`` as a tensor of the given shape, differentiable in ``params``.

    A result that is not finite becomes all NaN, with a zero Jacobian, and is counted. An exception is
    re-raised with the parameter values.

    Parameters
    ----------
    jacobian
        Called like ``function``. It returns a tuple with one derivative a parameter, of shape
        ``shape + param.shape``, and None where it has none. Without it, the Jacobian is taken by forward
        differences that reuse the value.
    native
        Returns a numba version of ``function``; called only when a graph is compiled for numba. A
        ``function`` that is itself compiled by numba needs none.
    near
        Called like ``function``. It returns a cheaper function with the same value and slope there, on which the
        differences are then taken.
    label
        Starts every message.
    """
    tensors = [as_parameter(param, label) for param in params]
    if native is None and _numba.is_jitted(function):
        native = lambda: function  # noqa: E731
    op = BlackBox(function, shape, len(data), parameter_names(tensors), jacobian, native, label)
    op.near = near
    # Empty until a block has measured the scale of each parameter.
    steps = [pytensor.shared(np.empty((4, 0)), name=f"steps_{next(_serial)}") for _ in tensors]
    return op(*map(pt.as_tensor, data), *tensors, *steps)


def as_parameter(value: Any, label: str) -> Tensor:
    """A tensor; Python numbers keep double precision, which PyTensor would otherwise narrow."""
    if hasattr(value, "owner"):
        return pt.as_tensor(value.values if hasattr(value.type, "dims") else value)
    if isinstance(value, list | tuple) and any(hasattr(part, "owner") for part in value):
        return pt.stack([as_parameter(part, label) for part in value])
    try:
        array = np.asarray(value)
        kind = {"f": np.float64, "i": np.int64, "u": np.int64, "b": np.bool_}[array.dtype.kind]
    except (KeyError, ValueError):
        raise InputError(
            f"{label}: a parameter must be a PyMC variable, a tensor or numbers, not {value!r}. Bind other "
            "arguments with functools.partial."
        ) from None
    return pt.constant(array.astype(kind), dtype=np.dtype(kind).name)


def current_value(tensor: Tensor, what: str) -> Array:
    """The value of ``pm.Data``, or of an expression in data."""
    if not is_fixed(tensor):
        raise InputError(f"{what} depends on a random variable, but it must be data.")
    return evaluate(tensor)[0]


def parameter_names(params: Sequence[Tensor]) -> list[str]:
    return [param.name or f"params[{i}]" for i, param in enumerate(params)]


def trial_values(params: Sequence[Any], *, model: Model = None) -> Iterator[list[Any]]:
    """Values at which to try a user's function: at the model's initial point, then at 200 prior draws."""
    model = pm.modelcontext(model)
    tensors = [as_parameter(param, "trial_values") for param in params]
    rvs = free_ancestors(model, tensors)
    if not rvs:
        yield unpacked(evaluate(*tensors))
        return
    space = Space.of(model, rvs)
    for x in [space.centre, *space.sample[:200]]:
        yield unpacked(space.function(tensors)(x))


def unpacked(values: Sequence[Any]) -> list[Any]:
    """Scalars in place of 0-d arrays, which numba treats differently."""
    return [value[()] if isinstance(value, np.ndarray) and not value.ndim else value for value in values]


def call_user(function: Callable[[], Any], label: str, names: Sequence[str], params: Sequence[Any]) -> Any:
    """Run user code quietly, and say at which parameters it raised."""
    try:
        with np.errstate(all="ignore"):
            return function()
    except IndirectError:
        raise
    except Exception as error:
        raise UserFunctionError(
            f"{label}: your function raised {type(error).__name__} at {describe_point(names, params)}: "
            f"{error}\nIf the model has no solution there, return NaN or narrow the priors."
        ) from error


class Tally:
    """A count that forked workers share with their parent."""

    def __init__(self) -> None:
        self.cell = np.frombuffer(mmap.mmap(-1, 8), dtype=np.int64)

    def __reduce__(self) -> tuple[Any, ...]:
        return Tally, ()


class BlackBox(Op):
    """Inputs: data, parameters, and a table of difference steps for each parameter."""

    def __init__(
        self,
        function: Callable[..., Any],
        shape: tuple[int, ...],
        data_count: int,
        names: list[str],
        jacobian: Callable[..., Any] | None,
        native: Callable[[], Any] | None,
        label: str,
    ) -> None:
        self.function, self.shape, self.data_count, self.names = function, tuple(shape), data_count, names
        self.jacobian, self.native, self.label = jacobian, native, label
        self.argument_count = data_count + len(names)
        self.near: Callable[..., Callable[..., Any]] | None = None
        self.failures = Tally()
        self.last_error: UserFunctionError | None = None

    def __str__(self) -> str:
        return f"BlackBox{{{self.label}}}"

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=self.shape)])

    def output_shapes(self, node: Any, input_shapes: Sequence[Any]) -> list[Any]:
        return [self.shape]

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        return False

    def call(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        values = unpacked(arguments)
        try:
            return call_user(lambda: function(*values), self.label, self.names, values[self.data_count :])
        except UserFunctionError as error:
            self.last_error = error  # nutpie keeps only the fact that something was raised
            raise

    def value(self, *arguments: Any) -> Array:
        params = arguments[self.data_count :]
        # A diverging trajectory can hand over NaN, which is no fault of the user's function.
        if not any(np.isnan(param).any() for param in params):
            result = np.array(self.call(self.function, arguments), dtype=np.float64)
            if np.isfinite(result).all():
                if result.shape != self.shape:
                    raise InputError(
                        f"{self.label}: the result has shape {result.shape} at "
                        f"{describe_point(self.names, params)}, but it must always have shape {self.shape}."
                    )
                return result
        self.failures.cell[0] += 1
        if self.failures.cell[0] == 1:
            inform(
                f"{self.label}: no finite result at {describe_point(self.names, params)}. Such points get zero "
                "density; the block's .failures counts them."
            )
        return np.full(self.shape, np.nan)

    def perform(self, node: Any, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.value(*inputs[: self.argument_count])

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[self.data_count <= i < self.argument_count] for i in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Any) -> list[Tensor]:
        params = range(self.data_count, self.argument_count)
        # Each column costs a simulation, so constants and data get none.
        wrt = tuple(i for i in params if inputs[i].dtype.startswith("float") and not is_fixed(inputs[i]))
        gradients = [DisconnectedType()() for _ in inputs]
        for i in params:
            gradients[i] = (
                grad_not_implemented(self, i, inputs[i], "constants and data are not differentiated")
                if inputs[i].dtype.startswith("float")
                else inputs[i].zeros_like(dtype="float64")
            )
        if wrt:
            steps = [inputs[i + len(self.names)] for i in wrt]
            jacobian = Jacobian(self, wrt)(outputs[0], *inputs[: self.argument_count], *steps)
            flat, start = (cotangents[0].reshape((-1, 1)) * jacobian).sum(axis=0), 0
            for i in wrt:
                gradients[i] = flat[start : start + inputs[i].size].reshape(inputs[i].shape, ndim=inputs[i].ndim)
                start = start + inputs[i].size
        return gradients


class Jacobian(Op):
    """The flat Jacobian of a :class:`BlackBox`. It takes the value as an input, so that is simulated once."""

    __props__ = ("source", "wrt")

    def __init__(self, source: BlackBox, wrt: tuple[int, ...]) -> None:
        self.source, self.wrt = source, wrt

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=(int(np.prod(self.source.shape)), None))])

    def output_shapes(self, node: Any, input_shapes: Sequence[Any]) -> list[Any]:
        columns = sum(pt.prod(pt.as_tensor([1, *input_shapes[1 + i]]), dtype="int64") for i in self.wrt)
        return [(int(np.prod(self.source.shape)), columns)]

    def perform(self, node: Any, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.value(*inputs)

    def value(self, value: Array, *inputs: Any) -> Array:
        source = self.source
        arguments, tables = list(inputs[: source.argument_count]), inputs[source.argument_count :]
        if not np.isfinite(value).all():
            return np.zeros((value.size, sum(np.size(arguments[i]) for i in self.wrt)))
        given = source.call(source.jacobian, arguments) if source.jacobian else None
        function = source.call(source.near, arguments) if source.near else source.function
        columns: list[Array] = []
        for i, table in zip(self.wrt, tables, strict=True):
            exact = None if given is None else given[i - source.data_count]
            if exact is not None:
                columns.extend(np.reshape(exact, (value.size, -1)).T)
            else:
                steps = signed_steps(np.asarray(arguments[i], dtype=np.float64).ravel(), table)
                columns.extend(self._difference(function, value, arguments, i, k, step) for k, step in enumerate(steps))
        return np.nan_to_num(np.column_stack(columns), nan=0.0, posinf=0.0, neginf=0.0)

    def _difference(self, function: Any, value: Array, arguments: list[Any], i: int, k: int, step: float) -> Array:
        def quotient(step: float) -> Array:
            moved = np.array(arguments[i], dtype=np.float64)
            moved.flat[k] += step
            result = self.source.call(function, [*arguments[:i], moved, *arguments[i + 1 :]])
            with np.errstate(all="ignore"):
                return np.ravel(result - value) / step

        # The bounds of a derived parameter are unknown, so the first step may have crossed one.
        try:
            slope = quotient(step)
        except UserFunctionError:
            self.source.last_error = None
            return quotient(-step)
        return slope if np.isfinite(slope).all() else quotient(-step)


def black_box_nodes(outputs: Sequence[Tensor]) -> list[Any]:
    return [v.owner for v in ancestors(outputs) if v.owner and isinstance(v.owner.op, BlackBox)]


numba_funcify.register(BlackBox)(_numba.value_function)
numba_funcify.register(Jacobian)(_numba.jacobian_function)
