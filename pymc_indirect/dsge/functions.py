"""The functions and comparisons of Dynare's notation, in terms of the tape's operations."""

import math
from collections.abc import Callable

from pymc_indirect.dsge._tape import (
    ADD,
    ARCTAN,
    COS,
    DIVIDE,
    EQUAL,
    ERFC,
    EXP,
    GREATER,
    LOG,
    MAXIMUM,
    MULTIPLY,
    POWER,
    SIGN,
    SIN,
    SUBTRACT,
)
from pymc_indirect.dsge.expressions import Graph

Function = Callable[..., int]
"""From a graph and the nodes of the arguments."""


def _plain(operation: int) -> Function:
    return lambda graph, *arguments: graph.apply(operation, *arguments)


def _times(graph: Graph, factor: float, node: int) -> int:
    return graph.apply(MULTIPLY, graph.number(factor), node)


def _complement(graph: Graph, node: int) -> int:
    return graph.apply(SUBTRACT, graph.one, node)


def square_root(graph: Graph, x: int) -> int:
    return graph.apply(POWER, x, graph.number(0.5))


def _absolute(graph: Graph, x: int) -> int:
    return graph.apply(MULTIPLY, x, graph.apply(SIGN, x))


def _cube_root(graph: Graph, x: int) -> int:
    return graph.apply(MULTIPLY, graph.apply(SIGN, x), graph.apply(POWER, _absolute(graph, x), graph.number(1 / 3)))


def _arcsine(graph: Graph, x: int) -> int:
    cosine = square_root(graph, _complement(graph, graph.apply(MULTIPLY, x, x)))
    return graph.apply(ARCTAN, graph.apply(DIVIDE, x, cosine))


def _minimum(graph: Graph, a: int, b: int) -> int:
    return graph.negative(graph.apply(MAXIMUM, graph.negative(a), graph.negative(b)))


def _standardized(graph: Graph, x: int, *moments: int) -> int:
    return graph.apply(DIVIDE, graph.apply(SUBTRACT, x, moments[0]), moments[1]) if moments else x


def _normal_distribution(graph: Graph, *arguments: int) -> int:
    return _times(graph, 0.5, graph.apply(ERFC, _times(graph, -math.sqrt(0.5), _standardized(graph, *arguments))))


def _normal_density(graph: Graph, *arguments: int) -> int:
    z = _standardized(graph, *arguments)
    density = _times(graph, 1 / math.sqrt(math.tau), graph.apply(EXP, _times(graph, -0.5, graph.apply(MULTIPLY, z, z))))
    return graph.apply(DIVIDE, density, arguments[2]) if arguments[1:] else density


FUNCTIONS: dict[str, tuple[Function, tuple[int, ...]]] = {
    "exp": (_plain(EXP), (1,)),
    "log": (_plain(LOG), (1,)),
    "ln": (_plain(LOG), (1,)),
    "log10": (lambda graph, x: _times(graph, 1 / math.log(10), graph.apply(LOG, x)), (1,)),
    "sqrt": (square_root, (1,)),
    "cbrt": (_cube_root, (1,)),
    "abs": (_absolute, (1,)),
    "sign": (_plain(SIGN), (1,)),
    "sin": (_plain(SIN), (1,)),
    "cos": (_plain(COS), (1,)),
    "tan": (lambda graph, x: graph.apply(DIVIDE, graph.apply(SIN, x), graph.apply(COS, x)), (1,)),
    "asin": (_arcsine, (1,)),
    "acos": (lambda graph, x: graph.apply(ADD, graph.number(math.pi / 2), graph.negative(_arcsine(graph, x))), (1,)),
    "atan": (_plain(ARCTAN), (1,)),
    "max": (_plain(MAXIMUM), (2,)),
    "min": (_minimum, (2,)),
    "erf": (lambda graph, x: _complement(graph, graph.apply(ERFC, x)), (1,)),
    "erfc": (_plain(ERFC), (1,)),
    "normcdf": (_normal_distribution, (1, 3)),
    "normpdf": (_normal_density, (1, 3)),
    "diff": (lambda graph, x: graph.apply(SUBTRACT, x, graph.shifted(x, -1)), (1,)),
}
"""Each with the numbers of arguments that it takes."""

INEQUALITIES: dict[str, Function] = {
    ">": _plain(GREATER),
    "<": lambda graph, a, b: graph.apply(GREATER, b, a),
    ">=": lambda graph, a, b: _complement(graph, graph.apply(GREATER, b, a)),
    "<=": lambda graph, a, b: _complement(graph, graph.apply(GREATER, a, b)),
}
EQUALITIES: dict[str, Function] = {
    "==": _plain(EQUAL),
    "!=": lambda graph, a, b: _complement(graph, graph.apply(EQUAL, a, b)),
}
