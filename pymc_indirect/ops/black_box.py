"""A NumPy or numba function as a differentiable Op."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
from numba.extending import is_jitted
from numpy.typing import ArrayLike
from pytensor import tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch import numba_funcify

from pymc_indirect._compat import Op
from pymc_indirect._graph.editing import is_fixed, is_float
from pymc_indirect._numerics.differences import empty_step_table, signed_steps
from pymc_indirect._runtime.evaluations import Evaluations, SharedCount
from pymc_indirect._runtime.history import History
from pymc_indirect._runtime.vector_function import VectorFunction
from pymc_indirect._typing import Array
from pymc_indirect.data._containers import as_pandas
from pymc_indirect.data._labels import labelled_vector
from pymc_indirect.data._results import aligned, label_template
from pymc_indirect.errors import UserFunctionError
from pymc_indirect.ops import _numba
from pymc_indirect.ops.arguments import as_parameter, parameter_names, trial_values, unpacked
from pymc_indirect.ops.markers import given_nodes
from pymc_indirect.typing import Parameter, Tensor

_serial = itertools.count()


def black_box(
    function: Callable[..., Any],
    params: Sequence[Parameter],
    *,
    shape: tuple[int, ...],
    data: Sequence[Tensor | ArrayLike] = (),
    jacobian: Callable[..., Any] | None = None,
    native: Callable[[], Callable[..., Any]] | None = None,
    near: Callable[..., Callable[..., Any]] | None = None,
    label: str = "black_box",
    history: History | None = None,
) -> Tensor:
    """``function(*data, *params)`` as a tensor of the given shape, differentiable in ``params``.

    A result that is not finite becomes all NaN, with a zero Jacobian, and is counted. An exception is
    re-raised with the parameter values. A result with labels, such as a Series, is always put in the order of the
    first, and :func:`labels_of` gives them.

    Parameters
    ----------
    function
        A NumPy function.
    params
        The tensors in which it is differentiated.
    shape
        The shape of its result.
    data
        Further arguments, which come first and have no gradient.
    jacobian
        Called like ``function``. It returns a tuple with one derivative a parameter, of shape
        ``shape + param.shape``, and None where it has none. Without it, the Jacobian is taken by forward
        differences that reuse the value.
    native
        Returns a numba version of ``function``; called only when a graph is compiled for numba. A
        ``function`` that is itself compiled by numba needs none.
    near
        Called like ``function``. It returns a cheaper function with the same value and column there, on which the
        differences are then taken.
    label
        Starts every message.
    history
        Remembers the evaluations, and keeps them within any budget. The function is then tried at once, and must repeat
        itself.

    Returns
    -------
    TensorVariable
        The function's result.
    """
    tensors = [as_parameter(param, label) for param in params]
    if native is None and is_jitted(function):
        native = lambda: function  # noqa: E731
    evaluations = Evaluations(label, parameter_names(tensors))
    op = BlackBox(function, shape, evaluations, data_count=len(data), jacobian=jacobian, native=native, near=near)
    result = op.apply(data, tensors, history)
    if history is not None:
        history.check_function(trial_values(result.owner.inputs[: op.argument_count]))
    return result


class BlackBox(Op):
    """Inputs: data, parameters, and a table of difference steps for each parameter. See :func:`black_box`."""

    def __init__(
        self,
        function: Callable[..., Any],
        shape: tuple[int, ...],
        evaluations: Evaluations,
        *,
        data_count: int,
        jacobian: Callable[..., Any] | None = None,
        native: Callable[[], Any] | None = None,
        near: Callable[..., Callable[..., Any]] | None = None,
    ) -> None:
        self.function = function
        self.shape = tuple(shape)
        self.evaluations = evaluations
        self.jacobian = jacobian
        self._native = native
        self.history: History | None = None
        self.near = near
        self.template: Any = None
        """The labels of the first result that had any."""
        self.data_count = data_count
        self.parameter_count = len(evaluations.parameter_names)
        self.argument_count = data_count + self.parameter_count

    def __str__(self) -> str:
        return f"BlackBox{{{self.evaluations.label}}}"

    @property
    def failures(self) -> SharedCount:
        return self.evaluations.failures

    @property
    def native(self) -> Callable[[], Any] | None:
        return None if self.history is not None and self.history.guarded else self._native

    def apply(self, data: Sequence[Any], params: Sequence[Tensor], history: History | None = None) -> Tensor:
        if history is not None:
            # Given values vary too, when their effect is measured.
            varies = [not is_fixed(param) or given_nodes([param]) for param in params]
            varying = [self.data_count + i for i, flag in enumerate(varies) if flag]
            history.attach(VectorFunction(self._compute, varying), self.shape, self.evaluations)
            self.history = history
        # The tables are empty until a block has measured the scale of each parameter.
        steps = [pytensor.shared(empty_step_table(), name=f"steps_{next(_serial)}") for _ in params]
        return self(*map(pt.as_tensor, data), *params, *steps)

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=self.shape)])

    def output_shapes(self, node: Any, input_shapes: Sequence[Any]) -> list[Any]:
        return [self.shape]

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        return False

    def evaluate(self, *values: Any) -> Any:
        """The user's function, with any labels of its result in their first order."""
        result = self.function(*values)
        if type(result) is np.ndarray or np.isscalar(result):
            return result
        result = labelled_vector(result) if isinstance(result, Mapping) else as_pandas(result)
        if self.template is None:
            self.template = label_template(result)
        return aligned(result, self.template, f"{self.evaluations.label}: the function")

    def call(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        """One of the user's functions, on the data and the parameters."""
        values = unpacked(arguments)
        return self.evaluations.guarded(lambda: function(*values), values[self.data_count :])

    def value(self, *arguments: Any) -> Array:
        if self.history is not None:
            return self.history.value(arguments)
        values = unpacked(arguments)
        return self.evaluations.value(lambda: self.evaluate(*values), values[self.data_count :], self.shape)

    def _compute(self, *arguments: Any) -> Array:
        values = unpacked(arguments)
        return self.evaluations.checked(lambda: self.evaluate(*values), values[self.data_count :], self.shape)

    def perform(self, node: Any, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.value(*inputs[: self.argument_count])

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[self.data_count <= i < self.argument_count] for i in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Any) -> list[Tensor]:
        params = range(self.data_count, self.argument_count)
        gradients = [DisconnectedType()() for _ in inputs]
        for i in params:
            if is_float(inputs[i]):
                gradients[i] = grad_not_implemented(self, i, inputs[i], "constants and data are not differentiated")
            else:
                gradients[i] = inputs[i].zeros_like(dtype="float64")

        # Each column costs a simulation, so constants and data get none.
        wrt = tuple(i for i in params if is_float(inputs[i]) and not is_fixed(inputs[i]))
        if not wrt:
            return gradients
        steps = [inputs[i + self.parameter_count] for i in wrt]
        jacobian = Jacobian(self, wrt)(outputs[0], *inputs[: self.argument_count], *steps)
        flat = (cotangents[0].reshape((-1, 1)) * jacobian).sum(axis=0)
        start = 0
        for i in wrt:
            gradients[i] = flat[start : start + inputs[i].size].reshape(inputs[i].shape, ndim=inputs[i].ndim)
            start = start + inputs[i].size
        return gradients


class Jacobian(Op):
    """The flat Jacobian of a :class:`BlackBox`. It takes the value as an input, so that is simulated once."""

    __props__ = ("source", "wrt")

    def __init__(self, source: BlackBox, wrt: tuple[int, ...]) -> None:
        self.source = source
        self.wrt = wrt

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
        function = source.call(source.near, arguments) if source.near else source.evaluate
        if source.history is not None and source.history.guarded:
            function = source.value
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
        """The Jacobian's column for element k of argument i."""

        def quotient(step: float) -> Array:
            moved = np.array(arguments[i], dtype=np.float64)
            moved.flat[k] += step
            result = self.source.call(function, [*arguments[:i], moved, *arguments[i + 1 :]])
            with np.errstate(all="ignore"):
                return np.ravel(result - value) / step

        # The bounds of a derived parameter are unknown, so the first step may have crossed one.
        try:
            column = quotient(step)
        except UserFunctionError:
            self.source.evaluations.last_error = None
            return quotient(-step)
        return column if np.isfinite(column).all() else quotient(-step)


def black_box_nodes(outputs: Sequence[Tensor]) -> list[Any]:
    return [v.owner for v in ancestors(outputs) if v.owner and isinstance(v.owner.op, BlackBox)]


numba_funcify.register(BlackBox)(_numba.value_function)
numba_funcify.register(Jacobian)(_numba.jacobian_function)
