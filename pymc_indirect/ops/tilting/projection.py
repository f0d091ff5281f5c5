"""A base distribution, projected on the distributions under which some moments are zero."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from pytensor import tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Join

from pymc_indirect._runtime.evaluations import call_user
from pymc_indirect._typing import Array
from pymc_indirect._validation import choice, count, positive
from pymc_indirect.errors import InputError, UserFunctionError
from pymc_indirect.ops.arguments import as_parameter, trial_values
from pymc_indirect.ops.tilting import bases, nodes
from pymc_indirect.ops.tilting.routines import TiltNodes
from pymc_indirect.typing import Tensor

_MOST_QUADRATURE_DIMENSIONS = 2
"""Beyond this, Sobol points are more accurate than a grid with as many nodes."""

_FEWEST_NODES = 16
_FEWEST_NODES_PER_AXIS = 8

_LAYOUT = (
    "x has draws on its first axis, observations on its second, and any columns on its last. Index it from the right, "
    "as in x[..., 0], and return a list of moments or stack them with axis=-1."
)


def _first_value(tensor: Tensor) -> Array:
    return np.asarray(next(trial_values([tensor]))[0])


class Projection:
    """h(x) = f(x) exp(mu'm(x) - a), as tensors. Build it inside a model; it holds the model's variables.

    The arguments are those of ``ExponentialTilting``, with ``moments`` a function of x alone and ``shape`` that of the
    data. Below, n is 1 if neither the base nor the moments differ between observations.

    Parameters
    ----------
    moments
        A function from x to the moments.
    base
        The base distribution.
    shape
        That of the data.
    draws
        The number of nodes.
    rule
        How the nodes are placed.
    reach
        How many standard deviations a grid spans.
    ridge
        The penalty on the multipliers.
    random_seed
        A seed or a NumPy generator, which makes the result repeatable.
    label
        The words with which error messages start.

    Attributes
    ----------
    multipliers
        mu, of shape (n, q); NaN if any observation has no projection.
    log_normalizer
        a, of shape (n,); NaN for the observations without one.
    moments, log_weights
        The moments at the K nodes, (n, q, K), and the nodes' log weights under the base, (n or 1, K).
    probabilities
        Their weights under the projection, (n, K).
    outermost
        Marks the nodes at the edge of the rule.
    """

    def __init__(
        self,
        moments: Callable[[Tensor], Any],
        base: Tensor | Sequence[Tensor],
        shape: tuple[int, ...],
        *,
        draws: int,
        rule: str,
        reach: float,
        ridge: float,
        random_seed: int,
        label: str,
    ) -> None:
        self._function = moments
        self._shape = shape
        self._label = label
        self._parts = bases.parts_of(base, shape, _first_value, label)
        binary = np.repeat([p.name.endswith("Bernoulli") for p in self._parts], [p.width for p in self._parts])
        self._order = np.argsort(np.argsort(binary, kind="stable"))
        self.dimension = int((~binary).sum())
        self.rule = choice(rule, f"{label}: rule", ["auto", "quadrature", "sobol"])
        if rule == "auto" or not self.dimension:
            self.rule = "quadrature" if self.dimension <= _MOST_QUADRATURE_DIMENSIONS else "sobol"
        # Each continuous node is repeated for every combination of the binary columns.
        combinations = 2 ** int(binary.sum())
        share = count(draws, f"{label}: draws", _FEWEST_NODES * combinations) // combinations
        smallest_grid = _FEWEST_NODES_PER_AXIS**self.dimension
        if self.rule == "quadrature" and share < smallest_grid:
            raise InputError(f'{label}: quadrature needs {smallest_grid} draws or more here. Or pass rule="sobol".')
        if self.rule == "quadrature":
            self._nodes = nodes.quadrature(self.dimension, share, positive(reach, f"{label}: reach"))
        else:
            self._nodes = nodes.sobol(self.dimension, share, random_seed)
        self._nodes = self._nodes.with_signs(int(binary.sum()))
        self.outermost = self._nodes.outermost

        self.names: list[str] = []
        z = pt.tensor("z", shape=(None, len(binary)), dtype="float64")
        columns, log_weights = self._place([z[:, j][:, None] for j in self._order])
        rows = self._moments_of(columns)
        if constant := [name for name, row in zip(self.names, rows, strict=True) if z not in ancestors([row])]:
            raise InputError(f'{label}: the moment "{constant[0]}" does not depend on x, so no tilt can change it.')
        ridge = 0.0 if ridge == 0 else positive(ridge, f"{label}: ridge")
        outputs = TiltNodes.apply(self._nodes, ridge, z, log_weights + pt.zeros_like(z[:, 0])[:, None], rows)
        self.multipliers, self.log_normalizer, _, node_moments, node_log_weights = outputs
        self.moments = node_moments.transpose(2, 0, 1)
        self.log_weights = node_log_weights.T
        exponents = (self.multipliers[:, :, None] * self.moments).sum(axis=1)
        self.probabilities = pt.exp(self.log_weights + exponents - self.log_normalizer[:, None])

    def _by_part(self, columns: list[Any]) -> list[tuple[bases.Part, list[Any]]]:
        ends = accumulate(part.width for part in self._parts)
        return [(part, columns[end - part.width : end]) for part, end in zip(self._parts, ends, strict=True)]

    def _place(self, z: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        placed = [part.place(own) for part, own in self._by_part(z)]
        return [x for values, _ in placed for x in values], sum(w for _, w in placed if w is not None)

    def _joined(self, columns: list[Tensor]) -> Tensor:
        # Stacked on the first axis, each column stays contiguous.
        return columns[0] if len(self._shape) == 1 else pt.stack(pt.broadcast_arrays(*columns)).transpose(1, 2, 0)

    def _moments_of(self, columns: list[Tensor]) -> list[Tensor]:
        """Each moment, of shape (draws, observations or 1)."""
        for attempt in (columns, [column + np.zeros(self._shape[0]) for column in columns]):
            try:
                result = call_user(partial(self._function, self._joined(attempt)), self._label, [], [])
                break
            except UserFunctionError as error:  # moments of different shapes stack once x has all the rows
                cause = error.__cause__
        else:
            raise InputError(
                f"{self._label}: moments raised {cause!r}. It must build a PyTensor graph: {_LAYOUT}"
            ) from cause
        listed = list(result.values()) if isinstance(result, Mapping) else result
        if not isinstance(listed, list | tuple):
            listed = self._unstacked(as_parameter(listed, self._label))
        rows = [as_parameter(row, self._label).astype("float64") for row in listed]
        if self._shape[1:] == (1,):  # a table of one column may be used like a series
            rows = [row[..., 0] if row.ndim == 3 and row.broadcastable[2] else row for row in rows]
        if not rows or any(row.ndim != 2 for row in rows):
            raise InputError(f"{self._label}: each moment must have one value for each draw and observation: {_LAYOUT}")
        self.names = (
            [str(key) for key in result] if isinstance(result, Mapping) else [f"moment[{j}]" for j in range(len(rows))]
        )
        return rows

    def _unstacked(self, stacked: Tensor) -> list[Tensor]:
        if stacked.ndim != 3:
            return [stacked]
        if stacked.type.shape[2] is None:
            raise InputError(
                f"{self._label}: the number of moments is not fixed. Return a list, or use pt.specify_shape."
            )
        if stacked.owner and isinstance(stacked.owner.op, Join):  # undo pt.stack, which would cost a slow copy
            parts = [part for part in stacked.owner.inputs if part.ndim]
            if len(parts) == stacked.type.shape[2] > 1 and all(part.type.shape[2] == 1 for part in parts):
                return [part.squeeze(2) for part in parts]
        if stacked.type.shape[2] == 1:
            return [stacked.squeeze(2)]
        return [stacked[:, :, j] for j in range(stacked.type.shape[2])]

    def _columns(self, x: Tensor) -> list[Tensor]:
        return [x] if len(self._shape) == 1 else [x[:, :, j] for j in range(self._shape[1])]

    def log_density(self, x: Tensor) -> Tensor:
        """log h at ``x``, which has the axes (points, observations or 1) and then any columns.

        Parameters
        ----------
        x
            The points.

        Returns
        -------
        TensorVariable
            The log density at each.
        """
        columns = self._columns(x)
        tilt = sum(self.multipliers[:, j] * row for j, row in enumerate(self._moments_of(columns)))
        return self.base_log_density(x) + tilt - self.log_normalizer

    def base_log_density(self, x: Tensor) -> Tensor:
        """log f at ``x``, which is as in :meth:`log_density`.

        Parameters
        ----------
        x
            The points.

        Returns
        -------
        TensorVariable
            The log density at each.
        """
        columns = self._columns(x)
        return sum(part.log_density(own) for part, own in self._by_part(columns))

    def values(self, positions: Tensor) -> Tensor:
        """x at the nodes in ``positions``, which has the axes (points, observations or 1).

        Parameters
        ----------
        positions
            The numbers of the nodes.

        Returns
        -------
        TensorVariable
            The nodes' values.
        """
        return self._joined(self._place([pt.constant(self._nodes.points[:, j])[positions] for j in self._order])[0])

    def support(self) -> list[tuple[str, Callable[[Array], Array]]]:
        """For each column, the base's name and a test for the values that it could ever produce.

        Returns
        -------
        list
            A name and a function for each column.
        """
        return [(part.name, part.supports) for part in self._parts for _ in range(part.width)]
