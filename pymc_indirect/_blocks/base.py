"""Blocks: terms of a model's log density that can be found again from its graph."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Self, TypeVar

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import ArrayLike
from pytensor import tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_indirect._blocks.description import Quadratic
from pymc_indirect._graph.editing import as_dense_data, is_float, is_shared_array, rebuild
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._graph.space import Space
from pymc_indirect._graph.state import Snapshot, cached
from pymc_indirect._numerics.fingerprint import checksum
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError
from pymc_indirect.ops.black_box import black_box_nodes
from pymc_indirect.ops.markers import BlockKind, BlockMarker, FiniteGradient, Guard, Observation, marker_node
from pymc_indirect.ops.routine import count_failures
from pymc_indirect.typing import Model, Tensor, Values

_STALE = -1.0
"""A checksum that no data have."""

_WATCHED = "watched "
"""Starts the keys of the data on which a block depends."""

BlockType = TypeVar("BlockType", bound="Block")


class Block:
    """What all blocks share. Derive from :class:`QuadraticBlock`, :class:`LikelihoodBlock` or :class:`InequalityBlock`.

    A block's tensors and its changeable numbers live in the graph, so each copy of a model has its own.
    Ordinary attributes are shared between copies: set them before the potential is added, leave them
    unchanged afterwards, and keep the model's variables out of them.

    Parameters
    ----------
    name
        The block's name in the model.

    Attributes
    ----------
    name
        The name of the potential.
    label
        The start of the block's messages, such as ``IndirectInference "returns"``.
    """

    _kind: BlockKind

    def __init__(self, name: str) -> None:
        self.model: Model = pm.Model.get_context(error_if_none=False)
        if not isinstance(name, str):
            raise InputError(f"{type(self).__name__}: the first argument is a name, not {type(name).__name__}.")
        if self.model is None:
            raise InputError(f'{type(self).__name__} "{name}" must be built inside a `with pm.Model():` block.')
        self.name: str = self.model.name_for(name)
        self.label = f'{type(self).__name__} "{self.name}"'
        if self.model.named_vars.tree_contains(self.name):
            raise InputError(f"{self.label}: the model already has a variable of this name. Choose another.")
        self.model = self.model.root
        self._tensors: dict[str, Tensor] = {}
        self._recorded: list[str] = []
        self._derived: list[str] = []
        self._scratch: list[str] = []
        self.state("checksum", _STALE)

    def __repr__(self) -> str:
        return f"<{self.label}>"

    def state(
        self, key: str, value: ArrayLike, *, derived: bool = True, record: bool = True, watch: bool = True
    ) -> Tensor:
        """A changeable array that belongs to the block, and costs no recompilation when it changes.

        Parameters
        ----------
        key
            The name of a state or a tracked tensor.
        value
            Its first value.
        derived
            Whether :meth:`prepare` computes it. If not it is an input, and a change makes the block stale.
        record
            Whether it becomes ``pm.Data`` named ``<block>::<key>``, which results keep in ``constant_data``.
            Copies of a model share what is not recorded.
        watch
            With False it is scratch space for reports, on which the log density does not depend.

        Returns
        -------
        TensorVariable
            The array as a tensor.
        """
        array = np.array(value, order="C")
        shape = array.shape if derived and array.size else (None,) * array.ndim
        self._tensors[key] = pytensor.shared(array, name=f"{self.name}::{key}", shape=shape)
        if record:
            self._recorded.append(key)
        if not watch:
            self._scratch.append(key)
        elif derived:
            self._derived.append(key)
        return self._tensors[key]

    def track(self, key: str, tensor: Tensor) -> Tensor:
        """Keep a tensor with the block, so that copies of the model have their own version of it.

        Parameters
        ----------
        key
            The name of a state or a tracked tensor.
        tensor
            The tensor to keep.

        Returns
        -------
        TensorVariable
            The same tensor.
        """
        self._tensors[key] = tensor
        return tensor

    def has(self, key: str) -> bool:
        """Whether the block has a state or a tracked tensor of this name.

        Parameters
        ----------
        key
            The name of a state or a tracked tensor.

        Returns
        -------
        bool
            True if it has.
        """
        return key in self._tensors

    def tensor(self, key: str) -> Tensor:
        """A state or a tracked tensor, in this block's model.

        Parameters
        ----------
        key
            The name of a state or a tracked tensor.

        Returns
        -------
        TensorVariable
            The tensor.
        """
        return self._tensors[key]

    def get(self, key: str) -> Array:
        """The value of a state, or of a tracked tensor that depends on no parameter.

        Parameters
        ----------
        key
            The name of a state or a tracked tensor.

        Returns
        -------
        ndarray
            Its present value.
        """
        tensor = self._tensors[key]
        if isinstance(tensor, SharedVariable):
            return tensor.get_value()
        evaluator = cached(self.model, ("value", tensor), lambda: Evaluator([], [tensor]))
        return np.array(evaluator()[0])

    def set(self, key: str, value: ArrayLike) -> None:
        """Change a state.

        Parameters
        ----------
        key
            The name of a state or a tracked tensor.
        value
            Its new value.
        """
        variable = self._tensors[key]
        if not isinstance(variable, SharedVariable):
            raise InputError(
                f'{self.label}: its "{key}" is a constant or an expression in this model, and cannot be set. '
                "Change the pm.Data behind it, or build the block again."
            )
        array = np.array(value, dtype=variable.dtype, order="C")
        if array.ndim != variable.ndim:
            raise InputError(f'{self.label}: its "{key}" has {variable.ndim} dimensions, not {array.ndim}.')
        variable.set_value(array, borrow=True)

    def snapshot(self) -> Callable[[], None]:
        """A function that puts the block's states and data back to what they are now.

        Returns
        -------
        function
            A function without arguments.
        """
        return Snapshot(self._tensors.values())

    @contextmanager
    def changing(self, values: Mapping[str, ArrayLike]) -> Iterator[None]:
        """Set states for the body of a ``with``. If it raises, the whole block goes back to what it was.

        Parameters
        ----------
        values
            New values of states, by key.

        Returns
        -------
        iterator
            A context manager.
        """
        restore = self.snapshot()
        try:
            for key, value in values.items():
                self.set(key, value)
            yield
        except BaseException:
            restore()
            raise

    def prepare(self) -> None:
        """Recompute derived states from the data. Called when the block is built and when its data change."""

    @property
    def failures(self) -> int:
        """How many evaluations gave no finite result, in this process and in those forked from it."""
        return count_failures(list(self._tensors.values()))

    def describe(self) -> str:
        """One line for summaries.

        Returns
        -------
        str
            The description.
        """
        return type(self).__name__

    @property
    def stale(self) -> bool:
        """Whether data changed since the derived states were computed."""
        return checksum(self._watched_values()) != self.get("checksum")

    def refresh(self) -> Self:
        """Bring the block up to date with its data, if it is stale.

        Returns
        -------
        Block
            The block itself.
        """
        if self.stale:
            self._recompute()
        return self

    def _recompute(self) -> None:
        self.invalidate()  # it stays so if anything below raises
        self._derive()
        self.set("checksum", checksum(self._watched_values()))

    def _derive(self) -> None:
        self.prepare()

    def invalidate(self) -> None:
        """Make the block stale, after a change that its data do not show."""
        self.set("checksum", _STALE)

    def _watched_keys(self) -> list[str]:
        return [key for key in self._tensors if key.startswith(_WATCHED)]

    def _watched_values(self) -> list[Array]:
        values = []
        for key in self._watched_keys():
            tensor = self._tensors[key]  # pm.do may have made it a constant
            values.append(tensor.get_value(borrow=True) if isinstance(tensor, SharedVariable) else self.get(key))
        return values

    def _seal(self) -> None:
        """Note which data the tensors depend on, and protect their gradients."""
        tensors = list(self._tensors.values())
        step_tables = {v for node in black_box_nodes(tensors) for v in node.inputs[node.op.argument_count :]}
        computed = step_tables | {self._tensors[key] for key in [*self._derived, *self._scratch]}
        inputs = ancestors(tensors, blockers=self.model.basic_RVs)
        watched = [v for v in inputs if is_shared_array(v) and v not in computed]

        # Named variables keep their identity, so that pm.do reaches the block through them.
        named = [*self.model.free_RVs, *self.model.deterministics]
        reached = set(ancestors(tensors, blockers=named))
        protected = {v: FiniteGradient()(v) for v in named if v in reached and is_float(v)}
        self._tensors = dict(zip(self._tensors, rebuild(tensors, protected), strict=True))
        self._tensors |= {f"{_WATCHED}{i}": variable for i, variable in enumerate(map(as_dense_data, watched))}

    def _guarded(self, value: Tensor) -> Tensor:
        """``value``, in a graph that refuses to run while the block is stale."""
        watched = [self._tensors[key] for key in self._watched_keys()]
        return Guard(self.label)(value, self._tensors["checksum"], *watched) if watched else value

    def _register(self, log_density: Tensor, observed: Tensor | None = None, draw: Tensor | None = None) -> None:
        """Add the term. The model is untouched before this, so a failed build leaves nothing behind."""
        marker = BlockMarker(self._bound(None, {}), list(self._tensors), self._kind)
        term = marker(log_density, *self._tensors.values())
        for key in self._recorded:
            self.model.register_data_var(self._tensors[key])
        if observed is None or draw is None:
            pm.Potential(self.name, term, model=self.model)
        else:
            draw = pt.specify_shape(draw, observed.type.shape) if any(observed.type.shape) else draw
            self.model.register_rv(Observation()(draw, term, observed), self.name, observed=observed)

    def _bound(self, model: Model | None, tensors: Mapping[str, Tensor]) -> Self:
        """A copy that belongs to another model, whose own versions of the tensors these are."""
        block = copy.copy(self)
        block.model = model
        block._tensors = dict(tensors)
        return block


def blocks(model: Model | None = None) -> dict[str, Block]:
    """The blocks of a model, by name. This is how to reach those of a copied or unpickled model.

    Parameters
    ----------
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    dict
        Each block under its name.
    """
    model = pm.modelcontext(model).root
    found = {}
    for term in [*model.potentials, *model.observed_RVs]:
        if (node := marker_node(term)) is not None:
            found[term.name] = node.op.block._bound(model, dict(zip(node.op.keys, node.inputs[1:], strict=True)))
    return found


def blocks_of_type(model: Model, kind: type[BlockType]) -> list[BlockType]:
    return [block for block in blocks(model).values() if isinstance(block, kind)]


def values_at_point(block: Block | Quadratic, space: Space, x: Array) -> Values:
    """A function from a key to the value of that tensor of the block at the point ``x``."""
    return lambda key: np.asarray(space.function([block.tensor(key)])(x)[0])


def refresh(model: Model | None = None) -> None:
    """Bring every block up to date after ``pm.set_data``. Needed before PyMC's own samplers.

    Parameters
    ----------
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.
    """
    for block in blocks(model).values():
        block.refresh()
