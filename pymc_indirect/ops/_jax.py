"""Our Ops under JAX: the value is a callback to the Op's own code, and the gradient one to its own ``pullback``."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from pytensor.gradient import grad
from pytensor.graph import Apply, Constant
from pytensor.link.jax.dispatch import jax_funcify

from pymc_indirect._graph.editing import is_float, rebuild
from pymc_indirect._graph.evaluator import Evaluator, evaluate
from pymc_indirect._typing import Array
from pymc_indirect.ops.black_box import BlackBox, Jacobian
from pymc_indirect.ops.long_run import Smooth
from pymc_indirect.ops.markers import Guard
from pymc_indirect.ops.routine import Backward, Forward

Shape = tuple[int, ...]


class _Callback:
    """One node as a JAX function. Its constant inputs stay with NumPy, and only the others pass through JAX."""

    def __init__(self, node: Apply) -> None:
        self._passed = [i for i, variable in enumerate(node.inputs) if not isinstance(variable, Constant)]
        self._node = node.clone_with_new_inputs(
            [v.type() if i in self._passed else v for i, v in enumerate(node.inputs)]
        )
        self._inputs = [self._node.inputs[i] for i in self._passed]
        self._values = Evaluator(self._inputs, self._node.outputs, rewrite=False)
        self._function = jax.custom_vjp(self._forward)
        self._function.defvjp(self._forward_and_keep, self._backward)

    def __call__(self, *inputs: Any) -> Any:
        outputs = self._function(*[jax.numpy.asarray(inputs[i]) for i in self._passed])
        return outputs if len(outputs) > 1 else outputs[0]

    def _forward(self, *inputs: Any) -> tuple[Any, ...]:
        return _call(self._values, self._inputs, inputs, self._output_shapes([value.shape for value in inputs]))

    def _forward_and_keep(self, *inputs: Any) -> tuple[Any, Any]:
        outputs = self._forward(*inputs)
        return outputs, (inputs, outputs)

    def _backward(self, kept: Any, cotangents: Sequence[Any]) -> tuple[Any, ...]:
        inputs, outputs = kept
        pullback, variables = self._pullback
        shapes = [inputs[i].shape for i in self._differentiated]
        values = [*inputs, *outputs, *(cotangents[i] for i in self._connected)]
        gradients = dict(zip(self._differentiated, _call(pullback, variables, values, shapes), strict=True))
        return tuple(gradients[i].astype(value.dtype) if i in gradients else None for i, value in enumerate(inputs))

    @cached_property
    def _connections(self) -> Array:
        """Marks, for each input that is passed, the outputs that have a gradient in it."""
        pattern = np.array(self._node.op.connection_pattern(self._node))[self._passed]
        return pattern & np.array([is_float(variable) for variable in self._inputs])[:, None]

    @property
    def _differentiated(self) -> list[int]:
        return np.flatnonzero(self._connections.any(axis=1)).tolist()

    @property
    def _connected(self) -> list[int]:
        return np.flatnonzero(self._connections.any(axis=0)).tolist()

    @cached_property
    def _pullback(self) -> tuple[Evaluator, list[Any]]:
        """The gradients, and their inputs. The node's outputs are among those, so that nothing is simulated twice."""
        outputs = self._node.outputs
        cotangents = {outputs[i]: outputs[i].type() for i in self._connected}
        gradients = grad(None, [self._inputs[i] for i in self._differentiated], known_grads=cotangents)
        known = {output: output.type() for output in outputs}
        variables = [*self._inputs, *known.values(), *cotangents.values()]
        return Evaluator(variables, rebuild(gradients, known), rewrite=False), variables

    def _output_shapes(self, passed: list[Shape]) -> list[Shape]:
        node, op = self._node, self._node.op
        known = dict(zip(self._passed, passed, strict=True))
        shapes = [known[i] if i in known else np.shape(variable.data) for i, variable in enumerate(node.inputs)]
        if isinstance(op, BlackBox):
            return [op.shape]
        if isinstance(op, Jacobian):
            return [(int(np.prod(op.source.shape)), sum(int(np.prod(shapes[1 + i])) for i in op.wrt))]
        if isinstance(op, Backward):
            return shapes[: op.count]
        if not isinstance(op, Forward):
            return shapes[:1]
        declared = op.routine.shapes(*shapes)
        if not any(None in shape for shape in declared):
            return declared  # type: ignore[return-value]
        # A routine never raises, so a call on any numbers shows the shapes.
        trial = [np.ones(known[i], v.dtype) if i in known else v.data for i, v in enumerate(node.inputs)]
        return [np.shape(output) for output in op.routine(*trial)]


def _call(function: Evaluator, variables: Sequence[Any], values: Sequence[Any], shapes: Sequence[Shape]) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(np.float64)  # single precision, unless JAX has been told otherwise

    def on_host(*arrays: Any) -> tuple[Array, ...]:
        inputs = [np.array(array, variable.dtype) for array, variable in zip(arrays, variables, strict=True)]
        return tuple(np.asarray(result, dtype) for result in function(*inputs))

    results = tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    return jax.pure_callback(on_host, results, *values, vmap_method="sequential")


def _through_callback(op: Any, node: Apply, **kwargs: Any) -> Callable[..., Any]:
    return _Callback(node)


for _op in (BlackBox, Jacobian, Forward, Backward, Smooth):
    jax_funcify.register(_op)(_through_callback)


@jax_funcify.register(Guard)
def _guard(op: Guard, node: Apply, **kwargs: Any) -> Callable[..., Any]:
    """JAX samplers freeze a model's data, so one check is enough; and its error then reaches the user as it is."""
    if not all(isinstance(variable, Constant) for variable in node.inputs[1:]):
        return _Callback(node)
    evaluate(op(node.inputs[1], *node.inputs[1:]))
    return lambda value, *data: value
