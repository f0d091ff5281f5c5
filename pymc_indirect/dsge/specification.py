"""A model as it has been read, from typed equations or from a file, before anything is differentiated."""

import inspect
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pymc_indirect._messages import quoted
from pymc_indirect._runtime.evaluations import call_user
from pymc_indirect._typing import Array
from pymc_indirect.dsge.expressions import Graph
from pymc_indirect.dsge.statements import Statement, check_length, plain_text, statements
from pymc_indirect.errors import EquationError, InputError

_STEP = 1e-6
"""Of the central differences of a user's steady-state function, relative to the parameter or to one."""


class Equation(NamedTuple):
    statement: Statement
    residual: int

    def __str__(self) -> str:
        return f"{self.statement.place}: {self.statement}"


class SteadyStateFunction:
    """A user's function from the ``parameters`` to values by name, of which ``outputs`` are used."""

    def __init__(self, function: Callable[..., Any], parameters: Sequence[str], outputs: Sequence[str] = ()) -> None:
        self.function = function
        self.parameters = list(parameters)
        self._positions = list(range(len(parameters)))
        self.outputs = list(outputs)
        arguments = inspect.signature(function).parameters
        takes_any = any(one.kind == one.VAR_KEYWORD for one in arguments.values())
        self._takes_dict = len(arguments) == 1 and not takes_any and next(iter(arguments)) not in self.parameters
        self._keywords = self.parameters if takes_any else [name for name in arguments if name in self.parameters]

    def select(self, everything: Sequence[str]) -> None:
        """From now on it is given the values of ``everything``, of which its own parameters are a part."""
        self._positions = [everything.index(name) for name in self.parameters]

    def by_name(self, params: Array) -> Mapping[str, Any]:
        params = params[self._positions]
        values = dict(zip(self.parameters, params, strict=True))

        def call() -> Any:
            if self._takes_dict:
                return self.function(values)
            return self.function(**{name: values[name] for name in self._keywords})

        result = call_user(call, "steady_state", self.parameters, list(params))
        if not (isinstance(result, Mapping) or hasattr(result, "iloc")):
            raise InputError(
                f"steady_state: the function must return a dict of values by name, not {type(result).__name__}."
            )
        return dict(result)

    def __call__(self, params: Array) -> Array:
        values = self.by_name(params)
        if missing := [name for name in self.outputs if name not in values]:
            raise InputError(f"steady_state: the function must always return {quoted(missing)}.")
        return np.array([values[name] for name in self.outputs], dtype=np.float64)

    def jacobian(self, params: Array) -> Array:
        """With a row for each parameter."""
        steps = _STEP * np.maximum(np.abs(params), np.where(params == 0, 1.0, 0.0))
        rows = [(self(params + move) - self(params - move)) / (2 * move.sum()) for move in np.diag(steps)]
        return np.reshape(rows, (len(params), len(self.outputs)))

    @staticmethod
    def input_name(name: str) -> str:
        """Under which the tape knows one of the outputs."""
        return f"given {name}"


@dataclass
class Specification:
    graph: Graph
    variables: list[str]
    shocks: list[str]
    equations: list[Equation]
    parameters: list[str]
    derived: set[str]
    """The names that the model computes from its parameters."""
    expectations: dict[str, int]
    """As in ``Parser``."""
    given: dict[str, int] = field(default_factory=dict)
    guess: dict[str, int] = field(default_factory=dict)
    """Nodes for the steady state, by variable."""
    function: SteadyStateFunction | None = None
    static_equations: list[Equation] | None = None
    """For the steady state, if they are others."""
    shock_root: dict[tuple[int, int], int] | None = None
    """The nodes of L by cell, where the equations' shocks are L times independent N(0, 1). None is the identity."""
    tolerance: float = 0.0
    """A given steady state may leave residuals this large, whatever the size of the equations' terms."""


def entries(given: Any, what: str) -> Iterator[tuple[str, Statement | float]]:
    """The values of ``steady_state=`` or ``guess=`` by name: a number, or an expression."""
    if isinstance(given, str):
        given = {s.text.partition("=")[0].strip(): s.text.partition("=")[2] for s in statements(given, ())}
    if given is not None and not (isinstance(given, Mapping) or hasattr(given, "iloc")):
        raise EquationError(
            f'{what} must map variables to numbers or expressions, such as {{"r": "1/beta - 1"}}, not {given!r}.'
        )
    given = dict({} if given is None else given)
    check_length(sum(len(value) for value in given.values() if isinstance(value, str)), f"{what} is")
    for name, value in given.items():
        if isinstance(value, str):
            yield name, Statement(plain_text(value), f'{what}["{name}"]')
        elif isinstance(value, numbers.Real):
            yield name, float(value)
        else:
            raise EquationError(f'{what}["{name}"] must be a number or an expression in a string, not {value!r}.')
