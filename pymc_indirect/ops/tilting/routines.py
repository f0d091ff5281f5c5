"""The projection as a differentiable routine: on given rows, or on a graph that is run a few nodes at a time."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from pytensor import tensor as pt
from pytensor.gradient import grad
from pytensor.graph import Constant
from pytensor.graph.traversal import ancestors, toposort

from pymc_indirect._graph.editing import is_fixed, is_float, rebuild
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._graph.rewriting import simplified, stabilized
from pymc_indirect._runtime.threads import on_threads
from pymc_indirect._typing import Array
from pymc_indirect.ops.routine import Routine, Shape
from pymc_indirect.ops.tilting import dual
from pymc_indirect.ops.tilting.nodes import Nodes
from pymc_indirect.typing import Tensor

_CHUNK_ELEMENTS = 2**17  # smaller chunks fit the cache better, but keep the threads waiting for the interpreter

_SMALLEST_CHUNK = 16

_SECONDS_PER_ELEMENT = 3e-9
"""About what a pass over the moments takes for each element."""


def _project(moments: Array, log_weights: Array, ridge: float, coarse: int) -> list[Array]:
    kernel = partial(dual.project, moments, log_weights, ridge, coarse)
    mu, a, tilted = on_threads(kernel, np.arange(moments.shape[2]), seconds=_SECONDS_PER_ELEMENT * moments.size)
    return [np.where(np.isnan(a).any(), np.nan, mu), a, tilted]


def _is_small_constant(variable: Tensor) -> bool:
    """Such as the 2 in x**2, which must stay visible to the rewrites."""
    roots = [v for v in ancestors([variable]) if v.owner is None]
    return isinstance(variable, Constant) or all(isinstance(v, Constant) and np.size(v.data) == 1 for v in roots)


def tilted_log_weights(rows: Tensor) -> Tensor:
    """The log of the weights nearest to uniform under which the (n, q) ``rows`` have mean zero; NaN if none exist.

    Parameters
    ----------
    rows
        The per-observation moments, of shape (n, q).

    Returns
    -------
    TensorVariable
        A vector of length n.
    """
    mu, a, _ = _TiltRows()(rows)
    return (rows * mu).sum(axis=1) - a - pt.log(rows.shape[0].astype("float64"))


class _TiltRows(Routine):
    differentiable = 2

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [(1, shapes[0][1]), (1,), (1, None, None)]

    @staticmethod
    def _problem(rows: Array) -> tuple[Array, Array]:
        return rows.T[:, :, None].copy(), np.full((len(rows), 1), -np.log(len(rows)))

    def forward(self, *inputs: Array) -> Sequence[Array]:
        return _project(*self._problem(inputs[0]), 0.0, 0)

    def backward(
        self, inputs: Sequence[Array], outputs: Sequence[Array], cotangents: Sequence[Array]
    ) -> Sequence[Array]:
        (rows,) = inputs
        mu, a, tilted = outputs
        v, c = dual.multiplier_adjoint(a, tilted, 0.0, *cotangents)
        return [dual.node_adjoint(*self._problem(rows), mu.T.copy(), a, v.T.copy(), c, 0, len(rows))[0][:, :, 0].T]


class TiltNodes(Routine):
    """Gives mu (n, q), a (n,), and for reports the moments (q, K, n) and normalised log weights (K, n or 1).

    Only the moments are ever held for all the nodes at once. The graph behind them and its gradient run on chunks
    that fit the cache, so its intermediate arrays cost no memory.
    """

    differentiable = 2

    def __init__(self, nodes: Nodes, ridge: float, z: Tensor, outputs: list[Tensor], leaves: list[Tensor]) -> None:
        self.nodes = nodes
        self.ridge = ridge
        self._differentiated = [i for i, leaf in enumerate(leaves) if is_float(leaf) and not is_fixed(leaf)]
        self._inputs = [z, *(leaf.type() for leaf in leaves)]
        # Simplified first, so that constants keep the double precision that they have in the nodes' own values.
        self._outputs = stabilized(simplified(rebuild(outputs, dict(zip(leaves, self._inputs[1:], strict=True)))))
        self._graph = Evaluator(self._inputs, self._outputs)

    @classmethod
    def apply(cls, nodes: Nodes, ridge: float, z: Tensor, log_weights: Tensor, moments: list[Tensor]) -> list[Tensor]:
        """``z`` stands for some rows of the nodes; the other tensors have the shape (nodes, observations or 1)."""
        outputs = [log_weights, *moments]
        per_node = {z}
        leaves: dict[Tensor, None] = {}  # what the graph of the nodes reads from the rest of the model, in order
        for node in toposort(outputs):
            if not per_node.isdisjoint(node.inputs):
                leaves |= {v: None for v in node.inputs if v not in per_node and not _is_small_constant(v)}
                per_node.update(node.outputs)
        return cls(nodes, ridge, z, outputs, list(leaves))(pt.constant(0.0), *leaves)

    def shapes(self, *shapes: Shape) -> list[Shape]:
        sizes = [1 if output.type.shape[1] == 1 else None for output in self._outputs]
        n = 1 if all(sizes) else None
        q = len(sizes) - 1
        return [(n, q), (n,), (n, None, None), (q, None, n), (None, sizes[0])]

    def _in_chunks(self, work: Callable[[slice], Array], moments: Array) -> Array:
        """The sum of ``work`` over chunks of the nodes, in an order that does not depend on the threads."""
        step = max(_SMALLEST_CHUNK, _CHUNK_ELEMENTS // moments.shape[2])

        def run(starts: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.array([work(slice(start, start + step)) for start in starts])

        return on_threads(run, np.arange(0, moments.shape[1], step), seconds=_SECONDS_PER_ELEMENT * moments.size).sum(
            axis=0
        )

    def forward(self, *inputs: Array) -> Sequence[Array]:
        points, leaves = self.nodes.points, inputs[1:]
        sizes = [part.shape[1] for part in self._graph(points[:1], *leaves)]
        moments = np.empty((len(sizes) - 1, len(points), max(sizes)))
        log_weights = np.empty((len(points), sizes[0]))

        def fill(chunk: slice) -> Array:
            extra, *columns = self._graph(points[chunk], *leaves)
            log_weights[chunk] = extra + self.nodes.log_weights[chunk, None]
            for out, column in zip(moments, columns, strict=True):
                out[chunk] = column
            return np.zeros(0)

        self._in_chunks(fill, moments)
        log_weights -= log_weights.max(axis=0)
        log_weights -= np.log(np.exp(log_weights).sum(axis=0))
        return [*_project(moments, log_weights, self.ridge, self.nodes.coarse), moments, log_weights]

    @cached_property
    def _adjoint(self) -> Evaluator:
        cotangents = [output.type() for output in self._outputs]
        total = sum((output * cotangent).sum() for output, cotangent in zip(self._outputs, cotangents, strict=True))
        gradients = grad(total, [self._inputs[1 + i] for i in self._differentiated], disconnected_inputs="ignore")
        return Evaluator([*self._inputs, *cotangents], gradients)

    def backward(
        self, inputs: Sequence[Array], outputs: Sequence[Array], cotangents: Sequence[Array]
    ) -> Sequence[Array]:
        mu, a, tilted, moments, log_weights = outputs
        v, c = dual.multiplier_adjoint(a, tilted, self.ridge, *cotangents)
        # The sum of the gradients in the normalised log weights, which normalising spreads over all of them.
        total = c + (v * tilted[:, mu.shape[1]]).sum(axis=1)
        shared = [output.type.shape[1] == 1 for output in self._outputs]
        total = total.sum(keepdims=True) if shared[0] else total
        gradients = [np.zeros(np.shape(value)) for value in inputs]
        if not self._differentiated:
            return gradients
        kernel = partial(dual.node_adjoint, moments, log_weights, mu.T.copy(), a, v.T.copy(), c)
        adjoint = self._adjoint  # built here, once, and not by each thread

        def chunk_gradient(chunk: slice) -> Array:
            z = self.nodes.points[chunk]
            moments_grad, weights_grad = kernel(chunk.start, len(z))
            parts = [
                p.sum(axis=1, keepdims=True) if one else p
                for p, one in zip([weights_grad, *moments_grad], shared, strict=True)
            ]
            parts[0] = parts[0] - total * np.exp(log_weights[chunk])
            return np.concatenate([np.ravel(gradient) for gradient in adjoint(z, *inputs[1:], *parts)])

        flat = self._in_chunks(chunk_gradient, moments)
        for gradient in (gradients[1 + i] for i in self._differentiated):
            gradient[...] = flat[: gradient.size].reshape(gradient.shape)
            flat = flat[gradient.size :]
        return gradients
