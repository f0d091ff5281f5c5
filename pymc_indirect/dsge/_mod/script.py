"""The values that a file's commands leave, in the order in which Dynare would run them.

A value that only MATLAB could give is kept as ``Unknown``, and matters only if the model needs it.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from pymc_indirect.dsge._mod import matlab, vocabulary
from pymc_indirect.dsge._mod.outline import Outline, refusal
from pymc_indirect.dsge._mod.scanner import ASSIGNMENT, MATLAB, Command, split_at_commas
from pymc_indirect.dsge._mod.steady_block import Assignment, read_block
from pymc_indirect.dsge._mod.values import Unknown, ValueParser, assignment
from pymc_indirect.dsge.expressions import Graph
from pymc_indirect.dsge.statements import Statement
from pymc_indirect.errors import EquationError

Value = float | Unknown


class Setting(NamedTuple):
    """An expression as it was evaluated, with the value that each of its names had."""

    expression: Statement
    value: Value
    inputs: Mapping[str, float]


class Script:
    """``supplied`` values replace whatever the file assigns to those names. ``steady`` is the steady-state block.

    Attributes
    ----------
    parameters, workspace
        Dynare's own values, and MATLAB's variables. An assignment to a parameter sets both.
    initial
        From ``initval``.
    sizes
        For a shock, or for the measurement error of a variable: ``"stderr"`` or ``"var"``, and that setting.
    pairs
        For two shocks: ``"corr"`` or ``"var"``, and that setting.
    estimation
        The blocks on estimated parameters, each with the values at its time.
    opaque
        The lines of MATLAB that could change anything.
    """

    def __init__(self, outline: Outline, supplied: Mapping[str, float], steady: list[Assignment]) -> None:
        self._outline = outline
        self._supplied = supplied
        self._steady = steady
        self._graph = Graph()
        self._open: list[Statement] = []
        self._homotopy: list[tuple[str, Value]] = []
        self.parameters: dict[str, Value] = {
            name: value for name, value in supplied.items() if outline.kind(name) == "parameters"
        }
        self.workspace: dict[str, Value] = dict(supplied)
        self.assigned: dict[str, Statement] = {}
        self.looked_up: set[str] = set()
        self.initial: dict[str, Setting] = {}
        self.sizes: dict[str, tuple[str, Setting]] = {}
        self.pairs: dict[frozenset[str], tuple[str, Setting]] = {}
        self.estimation: list[tuple[Command, list[list[Setting | None]]]] = []
        self.opaque: list[Statement] = []
        self.skips_check = False
        """Whether ``steady(nocheck)`` says that the given steady state need not solve the equations."""
        for command in outline.script:
            self._run(command)

    def _run(self, command: Command) -> None:
        keyword = command.keyword
        if keyword == MATLAB:
            for effect in matlab.effects(command.statement, self.workspace):
                self._apply(effect)
        elif keyword == ASSIGNMENT:
            self._assign(command.statement)
        elif keyword in vocabulary.STEADY:
            self.skips_check |= "nocheck" in command.options()[0]
            self._update_parameters(keyword)
        elif self._open:
            raise refusal(command.statement, f'this block runs only as MATLAB\'s "{self._open[-1]}" decides')
        elif keyword == "initval":
            self._initial_values(command)
        elif keyword == "shocks":
            self._shocks(command)
        elif keyword == "homotopy_setup":
            pieces = [split_at_commas(statement)[0] for statement in command.body]
            self._homotopy = [(row[0].text, self.evaluate(row[-1]).value) for row in pieces]
        else:
            rows = [split_at_commas(statement)[0] for statement in command.body]
            self.estimation.append((command, [[self._attempt(piece) for piece in row] for row in rows]))

    def evaluate(self, expression: Statement, *, in_matlab: bool = False) -> Setting:
        """Dynare reads a parameter's own value, and MATLAB that of its variable."""
        inputs: dict[str, float] = {}

        def lookup(name: str) -> int | None:
            value = self.workspace.get(name)
            self.looked_up.add(name)
            if not in_matlab and name in self._outline.declared:
                value = self.initial[name].value if name in self.initial else self.parameters.get(name)
                if value is None and self._outline.kind(name) != "parameters":
                    value = 0.0
            if isinstance(value, Unknown):
                raise value
            if value is None:
                return None
            inputs[name] = value
            return self._graph.number(value)

        try:
            number = self._graph.value(ValueParser(self._graph, lookup).read(expression))
            assert number is not None
            return Setting(expression, number, inputs)
        except Unknown as unknown:
            return Setting(expression, unknown.with_traceback(None), {})

    def _attempt(self, expression: Statement, *, in_matlab: bool = False) -> Setting | None:
        """None for what is no expression in Dynare's notation."""
        with suppress(EquationError):
            return self.evaluate(expression, in_matlab=in_matlab)
        return None

    def _set(self, values: dict[str, Value], name: str, value: Value, statement: Statement) -> None:
        if self._open:
            value = Unknown(statement, f'this runs only as MATLAB\'s "{self._open[-1]}" decides')
        values[name] = self._supplied.get(name, value)
        self.assigned[name] = statement

    def _assign(self, statement: Statement) -> None:
        name, expression = assignment(statement)
        if self._outline.kind(name) != "parameters":
            raise statement.error(f'"{name}" is no parameter, and cannot be set outside a block.')
        value = self._supplied[name] if name in self._supplied else self.evaluate(expression).value
        for values in (self.parameters, self.workspace):
            self._set(values, name, value, statement)

    def _apply(self, effect: matlab.Effect) -> None:
        if effect.kind == "open":
            self._open.append(effect.statement)
        elif effect.kind == "close":
            del self._open[-1:]
        elif effect.kind == "opaque":
            self.opaque.append(effect.statement)
        else:
            setting = None if effect.expression is None else self._attempt(effect.expression, in_matlab=True)
            value = Unknown(effect.statement, "only MATLAB can compute this") if setting is None else setting.value
            self._set(
                self.parameters if effect.kind == "parameter" else self.workspace, effect.name, value, effect.statement
            )

    def _update_parameters(self, keyword: str) -> None:
        """Later commands see what the steady state has set."""
        if keyword == "steady":
            for name, value in self._homotopy:
                if name in self.initial:
                    self.initial[name] = self.initial[name]._replace(value=value, inputs={})
                elif self._outline.kind(name) == "parameters":
                    self.parameters[name] = self._supplied.get(name, value)
        targets = [name for _, names, _ in self._steady for name in names if self._outline.kind(name) == "parameters"]
        if not targets or keyword == "resid":
            return
        try:
            updates = read_block(self._graph, self._outline, self._steady, self.number, self._supplied).updates
        except Unknown as unknown:
            self.parameters |= {name: unknown for name in targets if name not in self._supplied}
            return
        for name, node in updates.items():
            self.parameters[name] = self._graph.nodes[node][1]

    def number(self, name: str) -> int | None:
        """The node of a declared name's present value, in the script's own graph."""
        value = self.initial[name].value if name in self.initial else self.parameters.get(name)
        if isinstance(value, Unknown):
            raise value
        if value is None:
            return None if self._outline.kind(name) in (None, "parameters") else self._graph.zero
        return self._graph.number(value)

    def _initial_values(self, command: Command) -> None:
        for name, expression in map(assignment, command.body):
            if self._outline.kind(name) not in ("var", "varexo", "varexo_det"):
                raise expression.error(f'"{name}" is no variable or shock.')
            self.initial[name] = self.evaluate(expression)

    def _shocks(self, command: Command) -> None:
        options, _ = command.options()
        if options.keys() - {"overwrite"}:
            raise refusal(command.statement, "this kind of shock is for OccBin or perfect foresight")
        if options:
            self.sizes.clear()
            self.pairs.clear()
        waiting = None
        for statement in command.body:
            word = statement.text.split(maxsplit=1)[0].lower() if statement.text else ""
            if word.startswith("stderr") and waiting is not None:
                self.sizes[waiting] = "stderr", self.evaluate(statement.part(len("stderr")))
                waiting = None
            elif word.startswith(("periods", "values")):
                raise refusal(statement, "shocks with dates are for perfect foresight")
            elif word in ("var", "corr") and waiting is None:
                waiting = self._moment(word, statement.part(len(word)))
            else:
                raise statement.error('expected "var e; stderr 0.1;", "var e = 0.01;" or "corr e, u = 0.5;".')
        if waiting is not None:
            raise command.body[-1].error(f'"{waiting}" gets no stderr.')

    def _moment(self, word: str, statement: Statement) -> str | None:
        """Returns the name, if its stderr is still to come."""
        head, equals, _ = statement.text.partition("=")
        names = head.replace(",", " ").split()
        for name in names:
            if self._outline.kind(name) not in ("var", "varexo", "varexo_det"):
                raise statement.error(f'"{name}" is no shock or variable.')
        if word == "var" and len(names) == 1 and not equals:
            return names[0]
        if not equals or len(set(names)) != len(names) or len(names) not in ((1, 2) if word == "var" else (2,)):
            raise statement.error('expected "var e = 0.01;", "var e, u = 0.005;" or "corr e, u = 0.5;".')
        setting = word, self.evaluate(statement.part(len(head) + 1))
        if len(names) == 1:
            self.sizes[names[0]] = setting
        else:
            self.pairs[frozenset(names)] = setting
        return None
