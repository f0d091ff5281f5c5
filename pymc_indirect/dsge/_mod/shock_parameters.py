"""The parameters that stand for a file's shock sizes, correlations and measurement errors."""

import math
from collections.abc import Mapping
from typing import Protocol

import numpy as np

from pymc_indirect.dsge import _tape as tape
from pymc_indirect.dsge._mod.estimated import Estimated, correlation_name, size_name
from pymc_indirect.dsge._mod.outline import Outline, refusal
from pymc_indirect.dsge._mod.script import Script, Setting
from pymc_indirect.dsge._mod.shocks import covariance_root, safe_ratio
from pymc_indirect.dsge._tape import MULTIPLY
from pymc_indirect.dsge.expressions import Graph
from pymc_indirect.dsge.functions import square_root
from pymc_indirect.dsge.statements import Statement


class File(Protocol):
    """An ``Assembly``."""

    outline: Outline
    graph: Graph
    script: Script
    estimated: dict[str, Estimated]
    values: dict[str, float]

    def symbolic(self, setting: Setting) -> int: ...


def evaluated(graph: Graph, node: int, values: Mapping[str, float]) -> float:
    """NaN if the node needs a parameter that has no value."""
    if (value := graph.value(node)) is not None:
        return value
    names = graph.leaves(node, everything=True)
    graph.spend(len(graph.nodes))
    instructions = graph.tape({name: i for i, name in enumerate(names)}, {})
    return float(tape.evaluate(*instructions, np.array([values.get(name, np.nan) for name in names]))[node])


class ShockParameters:
    """It lists the parameters that it makes in ``added``, and enters their values among the file's."""

    def __init__(self, file: File, supplied: Mapping[str, float]) -> None:
        self._file = file
        self._supplied = supplied
        self.added: list[str] = []

    def root(self, shocks: list[str]) -> dict[tuple[int, int], int]:
        """The cells of the Cholesky factor of the shocks' covariance."""
        file, graph = self._file, self._file.graph
        position = {name: i for i, name in enumerate(shocks)}
        sizes = [self._size(name) for name in shocks]
        estimated_pairs = {entry.subjects: entry.statement for entry in file.estimated.values() if entry.kind == "corr"}
        correlations = {}
        for pair in dict.fromkeys([*file.script.pairs, *estimated_pairs]):
            form, setting = file.script.pairs.get(pair, ("corr", None))
            statement = estimated_pairs[pair] if setting is None else setting.expression
            if not pair <= position.keys():
                raise refusal(statement, "measurement errors are correlated here")
            j, i = sorted(position[name] for name in pair)
            given = None if setting is None else file.symbolic(setting)
            if given is not None and form == "var":
                given = safe_ratio(graph, given, graph.apply(MULTIPLY, sizes[i], sizes[j]))
                # When it estimates sizes, Dynare keeps the correlation that a covariance first implied.
                if not set(self.added).isdisjoint(graph.leaves(given, everything=True)):
                    given = graph.number(evaluated(graph, given, file.values))
            correlations[i, j] = self._formula_or_new(correlation_name(file.outline, pair), given, statement)
        return covariance_root(graph, sizes, correlations)

    def measurement_errors(self) -> dict[str, str]:
        """The parameter that is its standard deviation, by variable."""
        errors = {}
        for name in self._file.outline.names("var"):
            if name not in self._file.script.sizes and size_name(name) not in self._file.estimated:
                continue
            errors[name] = self._declared_size(name) or size_name(name)
            if errors[name] == size_name(name):
                self._size(name, always_new=True)
        return errors

    def _declared_size(self, name: str) -> str:
        """The parameter in ``var name; stderr parameter;``, or nothing if the size is given in another way."""
        file = self._file
        form, setting = file.script.sizes.get(name, ("", None))
        if setting is None or form != "stderr" or size_name(name) in file.estimated:
            return ""
        text = setting.expression.text
        is_parameter = file.outline.kind(text) == "parameters" and file.symbolic(setting) == file.graph.leaf(text)
        return text if is_parameter else ""

    def _size(self, name: str, *, always_new: bool = False) -> int:
        file = self._file
        statement, given = file.outline.declared[name].statement, None
        if name in file.script.sizes and size_name(name) not in self._supplied:
            form, setting = file.script.sizes[name]
            statement, given = setting.expression, file.symbolic(setting)
            if form == "var":
                given = square_root(file.graph, given)
            elif isinstance(setting.value, float) and setting.value < 0:
                given = file.graph.negative(given)  # Dynare squares it
        if always_new:
            return self._new(size_name(name), given, statement)
        return self._formula_or_new(size_name(name), given, statement)

    def _formula_or_new(self, name: str, given: int | None, statement: Statement) -> int:
        """A formula in the parameters is kept, so that it follows them."""
        is_overridden = name in self._file.estimated or name in self._supplied
        if given is not None and self._file.graph.value(given) is None and not is_overridden:
            return given
        return self._new(name, given, statement)

    def _new(self, name: str, given: int | None, statement: Statement) -> int:
        file = self._file
        if given is not None:
            value = evaluated(file.graph, given, file.values)
        elif (entry := file.estimated.get(name)) is not None:
            value = entry.distribution().mean if entry.start is None else entry.start
        else:
            value = 0.0
        if not math.isfinite(value):
            raise statement.error("this is no finite standard deviation or correlation.")
        if name in file.outline.declared:
            raise statement.error(f'the name "{name}" is needed for this shock, but the file declares it. Rename that.')
        self.added.append(name)
        file.values[name] = self._supplied.get(name, value)
        return file.graph.leaf(name)
