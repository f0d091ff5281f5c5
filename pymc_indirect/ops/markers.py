"""Ops that pass a value through: they label a block, guard its state, or keep its gradient finite."""

from collections.abc import Sequence
from typing import Any, Literal

from pytensor import tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Constant, node_rewriter
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.raise_op import Assert

from pymc_indirect._compat import Op
from pymc_indirect._graph.editing import is_fixed
from pymc_indirect._graph.evaluator import evaluate
from pymc_indirect._graph.rewriting import Transparent
from pymc_indirect._internals import MeasurableOp, logprob_dispatch
from pymc_indirect._numerics.fingerprint import checksum
from pymc_indirect.errors import StaleBlockError
from pymc_indirect.ops import _numba
from pymc_indirect.typing import Tensor

BlockKind = Literal["quadratic", "likelihood", "inequality", "penalty"]

COVARIANCE_SUFFIX = "::cov"
"""Ends the name of a given value's covariance."""


class _PassThrough(Op):
    view_map = {0: [0]}  # noqa: RUF012

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Any, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = inputs[0]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[i == 0] for i in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Any) -> list[Tensor]:
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]


class BlockMarker(_PassThrough, Transparent):
    """Wraps a block's potential. Its other inputs are the block's tensors, so copies of a model keep them."""

    def __init__(self, block: Any, keys: Sequence[str], kind: BlockKind) -> None:
        self.block = block
        self.keys = tuple(keys)
        self.kind = kind

    def __str__(self) -> str:
        return type(self.block).__name__

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Any) -> list[Tensor]:
        # pm.sample takes a gradient first. Refusing here reaches the user; an error inside nutpie does not.
        for variable in ancestors(inputs[:1]):
            if variable.owner and isinstance(variable.owner.op, Guard) and is_fixed(variable):
                evaluate(variable)
        return super().pullback(inputs, outputs, cotangents)


class GivenMarker(_PassThrough, Transparent):
    """Wraps a ``pmi.Given``. Its second input is the covariance, so that a block is stale when that changes too."""

    def __init__(self, name: str, origin: Any) -> None:
        self.name = name
        self.origin = origin

    def __str__(self) -> str:
        return "Given"


def given_nodes(outputs: Sequence[Tensor]) -> list[Any]:
    return [v.owner for v in ancestors(outputs) if v.owner and isinstance(v.owner.op, GivenMarker)]


class Observation(_PassThrough, Transparent, MeasurableOp):
    """A block as an observed variable. Inputs: a random draw, the marker_node log likelihood by row, and the data."""

    __props__ = ()
    name = "projection"
    _print_name = ("Projection", r"\operatorname{Projection}")


@logprob_dispatch.register(Observation)
def _observed_log_density(op: Observation, values: Sequence[Tensor], *inputs: Tensor, **kwargs: Any) -> Tensor:
    check = Assert("A block's likelihood is that of its own data. Change them with pm.set_data or update().")
    return inputs[1] if values[0] is inputs[2] else check(inputs[1], pt.all(pt.eq(values[0], inputs[2])))


def marker_node(term: Tensor) -> Any:
    """The node that labels a potential or an observed variable as a block; None if it is no block."""
    if term.owner and isinstance(term.owner.op, Observation):
        term = term.owner.inputs[1]
    return term.owner if term.owner and isinstance(term.owner.op, BlockMarker) else None


def block_kind(term: Tensor) -> BlockKind | None:
    """Which kind of block a potential or an observed variable is; None if it is no block."""
    node = marker_node(term)
    return None if node is None else node.op.kind


class FiniteGradient(_PassThrough, Transparent):
    """Zeroes a gradient that is not finite, as 0 x NaN is where a criterion has failed."""

    __props__ = ()

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Any) -> list[Tensor]:
        return [pt.switch(pt.isnan(cotangents[0]) | pt.isinf(cotangents[0]), 0.0, cotangents[0])]


@node_rewriter([BlockMarker, FiniteGradient, GivenMarker, Observation])
def _remove_marker(fgraph: Any, node: Any) -> list[Tensor]:
    return node.inputs[:1]


# Not a canonicalisation: PyMC runs those before it differentiates.
optdb.register("pymc_indirect_markers", in2out(_remove_marker), "fast_run", "fast_compile", position=0.5)


class Guard(_PassThrough):
    """Inputs: a value, a checksum, and the data that must still have that checksum."""

    __props__ = ("label",)

    def __init__(self, label: str) -> None:
        self.label = label
        self.message = (
            f"{label}: its data changed after its statistics and weights were computed. Call pmi.refresh() "
            "first; pmi.fit and pmi.sample do so themselves."
        )

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        # An error during a rewrite is only logged.
        if not all(isinstance(variable, Constant) for variable in node.inputs):
            return False
        return bool(checksum([variable.data for variable in node.inputs[2:]]) == node.inputs[1].data)

    def perform(self, node: Any, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        if checksum(inputs[2:]) != inputs[1]:
            raise StaleBlockError(self.message)
        outputs[0][0] = inputs[0]


numba_funcify.register(Guard)(_numba.guard_function)
