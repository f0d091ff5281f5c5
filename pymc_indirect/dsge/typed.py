"""A model from typed equations, where every name that is not declared or defined is a parameter."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_indirect._messages import quoted
from pymc_indirect.dsge.expressions import Graph, Timed
from pymc_indirect.dsge.parser import TOKEN, Parser
from pymc_indirect.dsge.specification import Equation, Specification, SteadyStateFunction, entries
from pymc_indirect.dsge.statements import NAME, Statement, statements
from pymc_indirect.errors import EquationError

_TRIAL_VALUE = 0.5
"""Of a parameter without a calibration, when a steady-state function is asked which names it returns."""


class _TypedParser(Parser):
    def __init__(self, timed: Collection[str]) -> None:
        super().__init__(Graph())
        self.timed = set(timed)
        self.parameters: dict[str, None] = {}
        self.defined: dict[str, int] = {}
        self.steady: dict[str, int] | None = None
        """While a steady state is read: its entries so far, for which the variables' names then stand."""
        self._definitions: dict[str, Statement | None] = {}  # None once it is being read

    def equations(self, source: str) -> list[Equation]:
        """``name = expression`` without variables is a definition instead, unless the name is an abbreviation."""
        found = statements(source, self.timed)
        abbreviations = {TOKEN.findall(statement.text)[0] for statement in found if statement.local}
        equations = []
        for statement in found:
            words = TOKEN.findall(statement.text)
            is_named = bool(NAME.fullmatch(words[0])) and words[1:2] == ["="]
            defines = statement.local or (self.timed.isdisjoint(words) and words[0] not in abbreviations)
            if not (is_named and defines):
                equations.append(statement)
            elif words[0] in self._definitions:
                raise EquationError(f'"{words[0]}" is defined a second time in {statement.place}: {statement}')
            else:
                self._definitions[words[0]] = statement
        for name in self._definitions:
            self._definition(name)
        return [Equation(statement, self.read(statement, equation=True)) for statement in equations]

    def takes_lead(self, name: str) -> bool:
        return name in self.timed and self.steady is None

    def resolve(self, name: str, lead: int, at: int) -> int:
        if name in self.timed and self.steady is not None:
            if name not in self.steady:
                raise EquationError(f'{self.statement.place} uses "{name}" before its entry.')
            return self.steady[name]
        if name in self.timed:
            return self.graph.leaf(Timed(name, lead))
        if name in self._definitions:
            return self._definition(name)
        self.parameters[name] = None
        return self.graph.leaf(name)

    def _definition(self, name: str) -> int:
        if name not in self.defined:
            statement = self._definitions[name]
            self._definitions[name] = None
            if statement is None:
                self.fail(f'"{name}" is defined in terms of itself')
            self.defined[name] = self.read(statement, skip=2)
        return self.defined[name]

    def values(self, given: Any, what: str, variables: Collection[str]) -> dict[str, int]:
        """Nodes by variable. Each entry may use the parameters and the entries before it."""
        self.steady = nodes = {}
        for name, value in entries(given, what):
            if name not in variables:
                raise EquationError(
                    f'{what} names "{name}", which is no variable. Define helpers among the equations instead.'
                )
            nodes[name] = self.read(value) if isinstance(value, Statement) else self.graph.number(value)
            if self.graph.varies[nodes[name]]:
                raise EquationError(f'{what}["{name}"] uses a variable before its entry.')
        self.steady = None
        return nodes


def read_typed(
    source: str,
    variables: Sequence[str],
    shocks: Sequence[str],
    steady_state: Any,
    guess: Any,
    calibration: Mapping[str, float],
) -> Specification:
    parser = _TypedParser([*variables, *shocks])
    graph = parser.graph
    equations = parser.equations(source)
    _check_counts(equations, variables)
    leaves = graph.leaves([*(node for _, node in equations), *parser.expectations.values()])
    used = {at.name for at in leaves if at.lead is not None}
    if unused := [name for name in [*variables, *shocks] if name not in used]:
        raise EquationError(f"{quoted(unused)} appears in no equation. Check its spelling, or leave it out.")

    known = set(variables)
    given = parser.values(None if callable(steady_state) else steady_state, "steady_state", known)
    guessed = parser.values(guess, "guess", known)
    function = None
    if callable(steady_state):
        function = SteadyStateFunction(steady_state, list(parser.parameters))
        trial = np.array([calibration.get(name, _TRIAL_VALUE) for name in function.parameters], dtype=np.float64)
        function.outputs = list(function.by_name(trial))
        if strangers := [name for name in function.outputs if name not in known]:
            raise EquationError(f"steady_state returns {quoted(strangers)}, which is no variable.")
        given = {name: graph.leaf(function.input_name(name)) for name in function.outputs}
    return Specification(
        graph,
        list(variables),
        list(shocks),
        equations,
        parameters=list(parser.parameters),
        derived={name for name, node in parser.defined.items() if not graph.varies[node]},
        expectations=parser.expectations,
        given=given,
        guess=guessed,
        function=function,
    )


def _check_counts(equations: Sequence[Equation], variables: Sequence[str]) -> None:
    if len(equations) != len(variables):
        known = set(variables)
        heads = [statement.text.split("=")[0].strip() for statement, _ in equations]
        strays = [head for head in heads if head.isidentifier() and head not in known]
        hint = f" Is {quoted(strays, 'or')} missing from variables?" if strays else ""
        raise EquationError(
            f"The model has {len(equations)} equations for {len(variables)} variables ({quoted(variables)}); it needs "
            f"one equation a variable.{hint}"
        )
