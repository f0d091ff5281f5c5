"""A DSGE model, from its equations to its first-order solution."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_indirect._messages import describe_point, plural, quoted, warn
from pymc_indirect.data import as_array
from pymc_indirect.dsge._linear_systems import UNIT_ROOT
from pymc_indirect.dsge.parser import NAME
from pymc_indirect.dsge.policy import NAMES_SHOWN, Policy
from pymc_indirect.dsge.solution import Solution
from pymc_indirect.dsge.solving import Solve, solve
from pymc_indirect.dsge.system import System, check_size
from pymc_indirect.errors import EquationError, InputError, SolutionError
from pymc_indirect.ops.arguments import as_parameter, is_tensor, stack_scalars
from pymc_indirect.typing import Tensor


class Model:
    """Equilibrium conditions in Dynare's notation, solved to first order.

    Parameters
    ----------
    equations
        One string, split at newlines and semicolons. ``x(+1)`` is an expectation and ``x(-2)`` a lag. A line
        ``name = expression`` without variables defines a coefficient. Every other name is a parameter.
    variables, shocks
        Lists of names, or strings of them. Shocks are independent N(0, 1).
    steady_state
        Numbers or expressions by variable; an expression may use the parameters and earlier entries. It is checked at
        every solution. What it leaves out is found numerically.
    guess
        Starting values for that search, in the same form.
    calibration
        Parameter values to keep with the model, as ``.calibration``. They are never used unless passed on.
    """

    def __init__(
        self,
        equations: str,
        *,
        variables: str | Sequence[str],
        shocks: str | Sequence[str],
        steady_state: Mapping[str, float | str] | str | None = None,
        guess: Mapping[str, float | str] | str | None = None,
        calibration: Mapping[str, float] | None = None,
    ) -> None:
        if isinstance(equations, list | tuple) and all(isinstance(line, str) for line in equations):
            equations = ";\n".join(equations)
        if not isinstance(equations, str):
            raise EquationError(f"equations must be one string, not {type(equations).__name__}.")
        self.variables, self.shocks = _names(variables, "variables"), _names(shocks, "shocks")
        check_size(max(len(self.variables), len(self.shocks)))
        names = [*self.variables, *self.shocks]
        if repeated := [name for i, name in enumerate(names) if name in names[:i]]:
            raise EquationError(f"{quoted(repeated)} is listed twice among the variables and shocks.")
        self.equations = equations
        self.calibration = dict(calibration or {})
        self._system = System(equations, self.variables, self.shocks, steady_state, guess)
        self._solve = Solve(self._system)
        self.parameters = self._system.parameters
        """The names that :meth:`solve` needs."""

    def __repr__(self) -> str:
        counts = f"{len(self.variables)} variables, {len(self.shocks)} shocks, {len(self.parameters)} parameters"
        return f"<{'Linear' if self._system.linear else 'Nonlinear'} DSGE model: {counts}>"

    def solve(self, /, **params: float | Tensor) -> Solution:
        """The unique stable solution, at a value for each of ``parameters``.

        With numbers, a model without one raises a ``SolutionError`` that says why. If any value is a PyMC variable or
        a tensor, the solution's results are differentiable tensors, and such points get zero density in a block.
        """
        self._check_names(params)
        values = [self._scalar(name, params[name]) for name in self.parameters]
        if any(map(is_tensor, values)):
            return Solution(self, values, *self._solve(stack_scalars(values)))
        try:
            with self._solve.quietly([]):
                policy, steady, largest = solve(self._system, np.array(values, dtype=np.float64))
        except SolutionError as error:
            raise type(error)(f"{error}\nParameters: {describe_point(self.parameters, values)}") from None
        if largest > 1 - UNIT_ROOT:
            warn(
                f"{Policy(self._system, policy, steady).describe_unit_root()} Impulse responses exist; covariances, "
                "simulations and likelihoods do not."
            )
        return Solution(self, values, policy, steady)

    def _check_names(self, params: Mapping[str, Any]) -> None:
        missing = [name for name in self.parameters if name not in params]
        unknown = [name for name in params if name not in self.parameters]
        problems = []
        for name in unknown:
            hint = ""
            if name in self._system.derived:
                hint = " (the equations define it)"
            elif close := difflib.get_close_matches(name, missing or self.parameters, 1):
                hint = f' (did you mean "{close[0]}"?)'
            problems.append(f'Unknown parameter "{name}"{hint}.')
        if missing:
            problems.append(f"Missing {plural(len(missing), 'parameter')} {quoted(missing, limit=NAMES_SHOWN)}.")
        if problems:
            raise InputError(
                f"{' '.join(problems)} The model's parameters are {quoted(self.parameters, limit=NAMES_SHOWN)}."
            )

    @staticmethod
    def _scalar(name: str, value: Any) -> Any:
        if not (isinstance(value, float) and np.isfinite(value)):
            value = as_parameter(value, name) if is_tensor(value) else as_array(value, f'The parameter "{name}"')[()]
        if getattr(value, "ndim", 0):
            raise InputError(f'The parameter "{name}" must be a scalar, but has {value.ndim} dimensions.')
        return value


def _names(names: Any, what: str) -> list[str]:
    listed = names.replace(",", " ").split() if isinstance(names, str) else list(names)
    if not listed or not all(isinstance(name, str) and NAME.fullmatch(name) for name in listed):
        raise EquationError(f"{what} must be one or more names of letters, digits and underscores, not {names!r}.")
    return listed
