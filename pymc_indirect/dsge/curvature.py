"""A model's second derivatives, in a form in which no nonlinear term looks more than one period ahead."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_indirect._typing import Array
from pymc_indirect.dsge import _tape as tape
from pymc_indirect.dsge._tape import SUBTRACT
from pymc_indirect.dsge.expressions import MOST_OPERATIONS, Timed
from pymc_indirect.dsge.layout import Layout
from pymc_indirect.dsge.specification import Specification


class Curvature:
    """Of the ``residuals``, one for each variable and then for each expectation. ``inputs`` are the tape's.

    Attributes
    ----------
    rows, first, second
        For each second derivative that is not zero, its equation and its two columns of the Jacobian. They are sorted.
    """

    def __init__(self, specification: Specification, residuals: Sequence[int], inputs: Mapping[str, int]) -> None:
        self._graph = graph = specification.graph
        graph.operations_left = MOST_OPERATIONS
        self._shocks = set(specification.shocks)
        self._added: dict[str, int] = {}
        own = [self._one_period_ahead(self._without_future_shocks(node)) for node in residuals]
        added = [graph.apply(SUBTRACT, graph.leaf(Timed(name, 0)), node) for name, node in self._added.items()]
        derivatives = [graph.derivatives(node) for node in [*own, *added]]
        names = [*specification.variables, *specification.expectations, *self._added]
        self.layout = layout = Layout(names, specification.shocks, derivatives)

        entries = [
            (row, at, other, node)
            for row, slopes in enumerate(derivatives)
            for at, slope in slopes.items()
            if layout.moves(at)
            for other, node in graph.derivatives(slope).items()
            if layout.moves(other) and node != graph.zero
        ]
        self.rows = np.array([entry[0] for entry in entries], dtype=int)
        self.first = layout.columns([entry[1] for entry in entries])
        self.second = layout.columns([entry[2] for entry in entries])
        self._nodes = np.array([entry[3] for entry in entries], dtype=int)
        self._tape, self._constants = graph.tape(inputs, specification.expectations | self._added)

    def _without_future_shocks(self, residual: int) -> int:
        """Their variance matters at second order, so each becomes the lead of a variable that equals it."""
        graph = self._graph

        def replace(at: Timed) -> int:
            if at.name not in self._shocks or not at.lead or at.lead < 0:
                return graph.leaf(at)
            self._added[name := f"copy of {at.name}"] = graph.leaf(Timed(at.name, 0))
            return graph.leaf(Timed(name, at.lead))

        return graph.substitute(residual, replace)

    def _one_period_ahead(self, residual: int) -> int:
        """The expectation of f(x[t+2]) is not f of an expectation, so it cannot be reached by a chain of leads.

        A variable is added that equals the whole residual, moved back until it looks one period ahead. By iterated
        expectations, the equation then says that a lead of this variable is zero.
        """
        graph = self._graph
        slopes = graph.derivatives(residual)
        is_curved = any((at.lead or 0) > 1 and graph.varies[slope] for at, slope in slopes.items())
        if not is_curved:
            return residual
        back = max(at.lead or 0 for at in slopes) - 1
        self._added[name := f"residual {residual}"] = graph.shifted(residual, -back)
        return graph.leaf(Timed(name, back))

    def evaluate(self, known: Array, steady: Array) -> tuple[Array, Array, Array]:
        """The tape's values, the Jacobian in the equations' own shocks, and the second derivatives."""
        values = tape.evaluate(self._tape, self._constants, np.concatenate([known, steady]))
        return values, self.layout.jacobian(values), values[self._nodes]
