"""The projection as a differentiable routine: on given rows, or on a graph that is run a few nodes at a time."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from pytensor import tensor as pt
from pytensor.gradient import grad
from pytensor.graph import Constant
from pytensor.graph.traversal import ancestors, toposort

from pymc_indirect._graph.editing import is_fixed, rebuild
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._runtime.workers import on_threads
from pymc_indirect._typing import Array, Tensor
from pymc_indirect.ops.routine import Routine, Shape
from pymc_indirect.ops.tilting import dual as tilting
from pymc_indirect.ops.tilting.nodes import Nodes

_CHUNK = 2**17  # smaller chunks fit the cache better, but keep the threads waiting for the interpreter
_SECONDS = 3e-9
"""About what a pass over the moments takes for each element."""


def _solved(moments: Array, log_weights: Array, ridge: float, coarse: int) -> list[Array]:
    kernel = partial(tilting.project, moments, log_weights, ridge, coarse)
    mu, a, measured = on_threads(kernel, np.arange(moments.shape[2]), seconds=_SECONDS * moments.size)
    return [np.where(np.isnan(a).any(), np.nan, mu), a, measured]


def _is_small_constant(variable: Tensor) -> bool:
    """Such as the 2 in x**2, which must stay visible to the rewrites."""
    roots = [v for v in ancestors([variable]) if v.owner is None]
    return isinstance(variable, Constant) or all(isinstance(v, Constant) and np.size(v.data) == 1 for v in roots)


def tilted_log_weights(rows: Tensor) -> Tensor:
    """The log of the weights nearest to uniform under which the (n, q) ``rows`` have mean zero; NaN if none exist."""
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
        return _solved(*self._problem(inputs[0]), 0.0, 0)

    def backward(self, inputs: Sequence[Array], outputs: Sequence[Array], pulls: Sequence[Array]) -> Sequence[Array]:
        (mu, a, measured), (rows,) = outputs, inputs
        v, c = tilting.multiplier_pull(a, measured, 0.0, *pulls)
        return [tilting.node_pull(*self._problem(rows), mu.T.copy(), a, v.T.copy(), c, 0, len(rows))[0][:, :, 0].T]


class TiltNodes(Routine):
    """Gives mu (n, q), a (n,), and for reports the moments (q, K, n) and normalised log weights (K, n or 1).

    Only the moments are ever held for all the nodes at once. The graph behind them and its gradient run on chunks
    that fit the cache, so its intermediate arrays cost no memory.
    """

    differentiable = 2

    def __init__(self, nodes: Nodes, ridge: float, z: Tensor, outputs: list[Tensor], leaves: list[Tensor]) -> None:
        self.nodes, self.ridge = nodes, ridge
        self._wanted = [i for i, leaf in enumerate(leaves) if leaf.dtype.startswith("float") and not is_fixed(leaf)]
        self._inputs = [z, *(leaf.type() for leaf in leaves)]
        self._outputs = rebuild(outputs, dict(zip(leaves, self._inputs[1:], strict=True)))
        self._graph = Evaluator(self._inputs, self._outputs, rewrite=False)

    @classmethod
    def apply(cls, nodes: Nodes, ridge: float, z: Tensor, log_weights: Tensor, moments: list[Tensor]) -> list[Tensor]:
        """``z`` stands for some rows of the nodes; the other tensors have the shape (nodes, observations or 1)."""
        outputs, moving, leaves = [log_weights, *moments], {z}, dict[Tensor, None]()
        for node in toposort(outputs):
            if not moving.isdisjoint(node.inputs):
                leaves |= {v: None for v in node.inputs if v not in moving and not _is_small_constant(v)}
                moving.update(node.outputs)
        return cls(nodes, ridge, z, outputs, list(leaves))(pt.constant(0.0), *leaves)

    def shapes(self, *shapes: Shape) -> list[Shape]:
        sizes = [1 if output.type.shape[1] == 1 else None for output in self._outputs]
        n, q = 1 if all(sizes) else None, len(sizes) - 1
        return [(n, q), (n,), (n, None, None), (q, None, n), (None, sizes[0])]

    def _in_chunks(self, work: Callable[[slice], Array], moments: Array) -> Array:
        """The sum of ``work`` over chunks of the nodes, in an order that does not depend on the threads."""
        step = max(16, _CHUNK // moments.shape[2])

        def run(starts: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.array([work(slice(start, start + step)) for start in starts])

        return on_threads(run, np.arange(0, moments.shape[1], step), seconds=_SECONDS * moments.size).sum(axis=0)

    def forward(self, *inputs: Array) -> Sequence[Array]:
        points, leaves = self.nodes.points, inputs[1:]
        sizes = [part.shape[1] for part in self._graph(points[:1], *leaves)]
        moments, log_weights = np.empty((len(sizes) - 1, len(points), max(sizes))), np.empty((len(points), sizes[0]))

        def fill(chunk: slice) -> Array:
            extra, *columns = self._graph(points[chunk], *leaves)
            log_weights[chunk] = extra + self.nodes.log_weights[chunk, None]
            for out, column in zip(moments, columns, strict=True):
                out[chunk] = column
            return np.zeros(0)

        self._in_chunks(fill, moments)
        log_weights -= log_weights.max(axis=0)
        log_weights -= np.log(np.exp(log_weights).sum(axis=0))
        return [*_solved(moments, log_weights, self.ridge, self.nodes.coarse), moments, log_weights]

    @cached_property
    def _adjoint(self) -> Evaluator:
        pulls = [output.type() for output in self._outputs]
        total = sum((output * pull).sum() for output, pull in zip(self._outputs, pulls, strict=True))
        gradients = grad(total, [self._inputs[1 + i] for i in self._wanted], disconnected_inputs="ignore")
        return Evaluator([*self._inputs, *pulls], gradients)

    def backward(self, inputs: Sequence[Array], outputs: Sequence[Array], pulls: Sequence[Array]) -> Sequence[Array]:
        mu, a, measured, moments, log_weights = outputs
        v, c = tilting.multiplier_pull(a, measured, self.ridge, *pulls)
        # The sum of the gradients in the normalised log weights, which normalising spreads over all of them.
        total = c + (v * measured[:, mu.shape[1]]).sum(axis=1)
        shared = [output.type.shape[1] == 1 for output in self._outputs]
        total = total.sum(keepdims=True) if shared[0] else total
        gradients = [np.zeros(np.shape(value)) for value in inputs]
        if not self._wanted:
            return gradients
        kernel, adjoint = partial(tilting.node_pull, moments, log_weights, mu.T.copy(), a, v.T.copy(), c), self._adjoint

        def pull(chunk: slice) -> Array:
            z = self.nodes.points[chunk]
            of_moments, of_weights = kernel(chunk.start, len(z))
            parts = [
                p.sum(axis=1, keepdims=True) if one else p
                for p, one in zip([of_weights, *of_moments], shared, strict=True)
            ]
            parts[0] = parts[0] - total * np.exp(log_weights[chunk])
            return np.concatenate([np.ravel(gradient) for gradient in adjoint(z, *inputs[1:], *parts)])

        flat = self._in_chunks(pull, moments)
        for gradient in (gradients[1 + i] for i in self._wanted):
            gradient[...], flat = flat[: gradient.size].reshape(gradient.shape), flat[gradient.size :]
        return gradients
