"""From a file's outline and values to the specification of its model."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymc_indirect._messages import quoted
from pymc_indirect.dsge._mod import steady_block
from pymc_indirect.dsge._mod.equations import ModelParser
from pymc_indirect.dsge._mod.estimated import read_estimated
from pymc_indirect.dsge._mod.outline import Outline
from pymc_indirect.dsge._mod.script import Script, Setting
from pymc_indirect.dsge._mod.shock_parameters import ShockParameters, evaluated
from pymc_indirect.dsge._mod.steady_block import Assignment, SteadyBlock, read_block
from pymc_indirect.dsge._mod.values import Unknown, ValueParser
from pymc_indirect.dsge._tape import LOG
from pymc_indirect.dsge.expressions import Graph
from pymc_indirect.dsge.layout import check_size
from pymc_indirect.dsge.specification import Equation, Specification, SteadyStateFunction, entries
from pymc_indirect.dsge.statements import Statement
from pymc_indirect.errors import EquationError, InputError

_DYNARE_TOLERANCE = 1e-5
"""Dynare accepts a given steady state whose residuals are below this."""

_SAME_VALUE = 1e-9


class Assembly:
    """``supplied`` and ``steady_state`` are the arguments of ``read_mod``.

    Attributes
    ----------
    values
        Of every parameter that has one, those for the shocks included.
    measurement_errors
        The parameter that is its standard deviation, by variable.
    """

    def __init__(self, outline: Outline, supplied: Mapping[str, float], steady_state: Any) -> None:
        self.outline = outline
        self.graph = Graph()
        self._supplied = supplied
        self._loglinear = "loglinear" in outline.options
        own_steps = steady_block.assignments(outline)
        self._replaced = own_steps if steady_state is not None else []
        self.script = Script(outline, supplied, own_steps)
        self.estimated = read_estimated(outline, self.script)
        self.values = {
            name: value
            for name, value in self.script.parameters.items()
            if isinstance(value, float) and not math.isnan(value)
        }
        for name, entry in self.estimated.items():
            if not entry.kind and name not in self.values:
                self.values[name] = entry.distribution().mean if entry.start is None else entry.start
        self._shocks = ShockParameters(self, supplied)
        self._initial_nodes: dict[str, int] = {}
        self._function: SteadyStateFunction | None = None
        self._block = SteadyBlock()
        self._computed: set[str] = set()

        if callable(steady_state):
            self._use_function(steady_state)
        else:
            self._use_steps(own_steps if steady_state is None else self._given_steps(steady_state))
        self.specification = self._specification(is_given=steady_state is None and bool(outline.steady_state_model))

    def _given_steps(self, steady_state: Any) -> list[Assignment]:
        steps: list[Assignment] = []
        for name, value in entries(steady_state, "steady_state"):
            if isinstance(value, float) and name not in self.outline.declared:
                raise InputError(f'read_mod: steady_state names "{name}", which the file does not declare.')
            steps.append((Statement(name, f'steady_state["{name}"]'), [name], value))
        return steps

    def _use_steps(self, steps: list[Assignment]) -> None:
        self._computed = {name for _, names, _ in steps for name in names}

        def outer(name: str) -> int | None:
            kind = self.outline.kind(name)
            return None if kind is None else self.graph.leaf(name) if kind == "parameters" else self._initial(name)

        try:
            self._block = read_block(self.graph, self.outline, steps, outer, self._supplied)
        except Unknown as unknown:
            raise unknown.statement.error(
                f"{unknown.reason}. Pass the steady state as steady_state=; or, if the line sets a parameter, that as "
                "parameters=."
            ) from None
        if overwritten := [
            name for name in self._block.updates if name in self._supplied and name not in self._block.circular
        ]:
            raise InputError(
                f"read_mod: the steady state computes {quoted(overwritten)}, so parameters= cannot set it."
            )

    def _use_function(self, function: Callable[..., Any]) -> None:
        names = [name for name in self.outline.names("parameters") if name in self.values]
        outputs = list(SteadyStateFunction(function, names).by_name(np.array([self.values[name] for name in names])))
        if strangers := [name for name in outputs if self.outline.kind(name) not in ("var", "parameters")]:
            raise InputError(f"read_mod: steady_state returns {quoted(strangers)}, which is no variable or parameter.")
        self._function = SteadyStateFunction(function, names, outputs)
        self._computed = set(outputs)
        for name in outputs:
            nodes = self._block.variables if self.outline.kind(name) == "var" else self._block.updates
            nodes[name] = self.graph.leaf(self._function.input_name(name))

    def _parameter(self, name: str) -> int:
        return self._block.updates[name] if name in self._block.updates else self.graph.leaf(name)

    def symbolic(self, setting: Setting) -> int:
        """The expression in those of its parameters that still have the value which it saw, and otherwise a number."""
        if isinstance(setting.value, Unknown):
            raise _needs_matlab(setting.value, "the value that it gives")

        def lookup(name: str) -> int | None:
            if name not in setting.inputs:
                return None
            if name in self._initial_nodes and self.script.initial[name].value == setting.inputs[name]:
                return self._initial_nodes[name]
            is_current = self.outline.kind(name) == "parameters" and self.values.get(name) == setting.inputs[name]
            return (
                self.graph.leaf(name)
                if is_current and name not in self._computed
                else self.graph.number(setting.inputs[name])
            )

        return (
            ValueParser(self.graph, lookup).read(setting.expression)
            if setting.inputs
            else self.graph.number(setting.value)
        )

    def _initial(self, name: str) -> int:
        """From ``initval``, where what is left out is zero."""
        setting = self.script.initial.get(name)
        if setting is None:
            return self.graph.zero
        if isinstance(setting.value, Unknown):
            raise _needs_matlab(setting.value, f'the initial value of "{name}"')
        return self.graph.number(setting.value)

    def _guess(self) -> dict[str, int]:
        """Formulas stay formulas, so that the start follows the parameters."""
        for name, setting in self.script.initial.items():
            if self.outline.kind(name) == "var" and not isinstance(setting.value, Unknown):
                self._initial_nodes[name] = self.symbolic(setting)
        if not self.script.initial:
            return {}
        guess = {name: self._initial_nodes.get(name, self.graph.zero) for name in self.outline.names("var")}
        if not self._loglinear:
            return guess
        positive = [name for name in self._initial_nodes if self.script.initial[name].value > 0]  # type: ignore[operator]
        return {name: self.graph.apply(LOG, guess[name]) for name in positive}

    def _evaluated(self, node: int) -> float:
        return evaluated(self.graph, node, self.values)

    def _specification(self, *, is_given: bool) -> Specification:
        outline, graph = self.outline, self.graph
        variables, shocks = outline.names("var"), outline.names("varexo")
        opening = outline.model[0].statement
        check_size(max(len(variables), len(shocks)))
        parser = ModelParser(graph, outline, self._parameter, self._initial, loglinear=self._loglinear)
        dynamic, static = parser.equations()
        _check_equations(graph, outline, dynamic, static, parser.expectations)
        if not shocks:
            raise opening.error(
                "the model has no shock. Deterministic models need perfect foresight, which read_mod does not offer."
            )

        guess = self._guess()
        given = dict(self._block.variables)
        if is_given:
            given |= {name: self._initial(name) for name in variables if name not in given}
        if self._loglinear:
            given = {name: graph.apply(LOG, node) for name, node in given.items()}
        root = self._shocks.root(shocks)
        self.measurement_errors = self._shocks.measurement_errors()
        roots = [
            *(node for _, node in [*dynamic, *(static or [])]),
            *parser.expectations.values(),
            *given.values(),
            *root.values(),
        ]
        parameters = self._parameters(roots, list(guess.values()))
        if self._function is not None:
            self._function.select(parameters)
        return Specification(
            graph,
            variables,
            shocks,
            dynamic,
            parameters=parameters,
            derived=set(self._block.updates),
            expectations=parser.expectations,
            given=given,
            guess=guess,
            function=self._function,
            static_equations=static,
            shock_root=root,
            tolerance=math.inf if self.script.skips_check else _DYNARE_TOLERANCE,
        )

    def _parameters(self, roots: list[int], guesses: list[int]) -> list[str]:
        """Those that the model uses, in the file's order. Each must have a value, unless the file gives it none."""
        used = (
            set(self.graph.leaves([*roots, *guesses], everything=True))
            | self.estimated.keys()
            | set(self.measurement_errors.values())
        )
        used |= set(self._function.parameters if self._function else ())
        names = [name for name in self.outline.names("parameters") if name in used]
        replaced = {name: statement for statement, targets, _ in self._replaced for name in targets}
        for name in names:
            if name in self._supplied or name in self.estimated:
                continue
            if isinstance(value := self.script.parameters.get(name), Unknown):
                raise _needs_matlab(value, f'the parameter "{name}"')
            if value is None and name in self.script.assigned and name not in self._computed:
                raise self.script.assigned[name].error(
                    f'Dynare hands this whole line to MATLAB, so the parameter "{name}" gets no value. Assign it on a '
                    "line of its own."
                )
            if name in replaced and name not in self._computed:
                raise replaced[name].error(f'steady_state= replaces this, so it or parameters= must give "{name}".')
        for name, statement in self._block.circular.items():
            if name in names and not math.isclose(
                self._evaluated(self._block.updates[name]), self.values.get(name, math.nan), rel_tol=_SAME_VALUE
            ):
                raise statement.error(
                    f'the steady state uses "{name}" before it sets it, so Dynare\'s model changes each time that it '
                    "is computed. Set it first."
                )
        for name in self.estimated.keys() & self._block.updates.keys():
            raise self.estimated[name].statement.error(
                f'"{name}" cannot be estimated, since the steady state computes it.'
            )
        return [*names, *self._shocks.added]


def _needs_matlab(unknown: Unknown, what: str) -> EquationError:
    return unknown.statement.error(f"{unknown.reason}, and the model needs {what}. Pass the number in parameters=.")


def _check_equations(
    graph: Graph,
    outline: Outline,
    dynamic: list[Equation],
    static: list[Equation] | None,
    expectations: Mapping[str, int],
) -> None:
    variables = outline.names("var")
    for equations in [dynamic] if static is None else [dynamic, static]:
        if len(equations) != len(variables) or not variables:
            raise outline.model[0].statement.error(
                f"the model has {len(equations)} equations for {len(variables)} variables."
            )
    used = {
        at.name for at in graph.leaves([*(node for _, node in dynamic), *expectations.values()]) if at.lead is not None
    }
    for name in variables:
        if name not in used:
            raise outline.declared[name].statement.error(f'"{name}" appears in no equation.')
