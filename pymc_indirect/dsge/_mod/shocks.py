"""A root of the shocks' covariance matrix, as nodes, so that estimated sizes and correlations stay symbolic."""

from collections.abc import Mapping, Sequence

from pymc_indirect.dsge._tape import ADD, DIVIDE, EQUAL, GREATER, MAXIMUM, MULTIPLY, SUBTRACT
from pymc_indirect.dsge.expressions import Graph
from pymc_indirect.dsge.functions import square_root

_ROUNDING = 1e-12
"""Perfect correlation may leave a remaining variance this far below zero."""


def safe_ratio(graph: Graph, numerator: int, denominator: int) -> int:
    """With one for a denominator of zero, where the numerator must be zero too."""
    return graph.apply(DIVIDE, numerator, graph.apply(ADD, denominator, graph.apply(EQUAL, denominator, graph.zero)))


def covariance_root(
    graph: Graph, sizes: Sequence[int], correlations: Mapping[tuple[int, int], int]
) -> dict[tuple[int, int], int]:
    """The cells of the lower Cholesky factor that are not zero. ``correlations`` are those below the diagonal."""
    correlated = sorted({position for cell in correlations for position in cell})
    rows: dict[int, dict[int, int]] = {i: {i: graph.one} for i in range(len(sizes))}
    for i in correlated:
        row = rows[i] = {}
        for j in (j for j in correlated if j <= i):
            rest = graph.one if i == j else correlations.get((i, j), graph.zero)
            for k in row.keys() & rows[j].keys():
                rest = graph.apply(SUBTRACT, rest, graph.apply(MULTIPLY, row[k], rows[j][k]))
            if i == j:
                # A clearly negative rest keeps its sign, so that its root is NaN.
                is_rounding = graph.apply(GREATER, rest, graph.number(-_ROUNDING))
                floor = graph.apply(MULTIPLY, graph.apply(SUBTRACT, graph.one, is_rounding), rest)
                row[i] = square_root(graph, graph.apply(MAXIMUM, rest, floor))
            elif rest != graph.zero:
                row[j] = safe_ratio(graph, rest, rows[j][j])
    return {(i, j): graph.apply(MULTIPLY, sizes[i], node) for i, row in rows.items() for j, node in row.items()}
