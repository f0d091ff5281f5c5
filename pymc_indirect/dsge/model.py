"""A DSGE model, from its equations to its first-order solution."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_indirect._runtime.workers import one_blas_thread
from pymc_indirect._typing import Array
from pymc_indirect._validation import describe_point, quoted, warn
from pymc_indirect.data import as_array
from pymc_indirect.dsge import steady_state
from pymc_indirect.dsge._linear_systems import UNIT_ROOT
from pymc_indirect.dsge._qz import Unsolved
from pymc_indirect.dsge.parser import NAME
from pymc_indirect.dsge.solution import Solution
from pymc_indirect.dsge.system import System, check_size
from pymc_indirect.errors import EquationError, ExplosiveError, IndeterminacyError, InputError, SolutionError
from pymc_indirect.ops.black_box import as_parameter
from pymc_indirect.ops.routine import Routine, Shape, is_tensor, stacked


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
        self.equations, self.calibration = equations, dict(calibration or {})
        self._system = System(equations, self.variables, self.shocks, steady_state, guess)
        self._solve = Solve(self._system)
        self.parameters = self._system.parameters
        """The names that :meth:`solve` needs."""

    def __repr__(self) -> str:
        counts = f"{len(self.variables)} variables, {len(self.shocks)} shocks, {len(self.parameters)} parameters"
        return f"<{'Linear' if self._system.linear else 'Nonlinear'} DSGE model: {counts}>"

    def solve(self, /, **params: Any) -> Solution:
        """The unique stable solution, at a value for each of ``parameters``.

        With numbers, a model without one raises a ``SolutionError`` that says why. If any value is a PyMC variable or
        a tensor, the solution's results are differentiable tensors, and such points get zero density in a block.
        """
        self._check_names(params)
        values = [self._scalar(name, params[name]) for name in self.parameters]
        if any(map(is_tensor, values)):
            return Solution(self, values, *self._solve(stacked(values)))
        try:
            with self._solve.quietly([]):
                policy, steady, largest = solve(self._system, np.array(values, dtype=np.float64))
        except SolutionError as error:
            raise type(error)(f"{error}\nParameters: {describe_point(self.parameters, values)}") from None
        solution = Solution(self, values, policy, steady)
        if largest > 1 - UNIT_ROOT:
            warn(f"{solution._unit_root()} Impulse responses exist; covariances, simulations and likelihoods do not.")
        return solution

    def _check_names(self, params: Mapping[str, Any]) -> None:
        missing, problems = [name for name in self.parameters if name not in params], []
        for name in (name for name in params if name not in self.parameters):
            close = difflib.get_close_matches(name, missing or self.parameters, 1)
            reason = f' (did you mean "{close[0]}"?)' if close else ""
            reason = " (the equations define it)" if name in self._system.derived else reason
            problems.append(f'Unknown parameter "{name}"{reason}.')
        if missing:
            problems.append(f"Missing parameter{'s' * (len(missing) > 1)} {quoted(missing, limit=50)}.")
        if problems:
            raise InputError(f"{' '.join(problems)} The model's parameters are {quoted(self.parameters, limit=50)}.")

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


def solve(system: System, params: Array) -> tuple[Array, Array, float]:
    """The policy, the steady state and the largest stable root."""
    steady, values = steady_state.find(system, params)
    jacobian = system.jacobian(values)
    if not np.isfinite(jacobian).all():
        equation = system.equations[int(np.isfinite(jacobian).all(axis=1).argmin())]
        raise SolutionError(f"A derivative at the steady state is not finite in line {equation.line}: {equation}")
    try:
        policy, largest = system.solver.solve(jacobian)
    except Unsolved as failure:
        raise _explained(failure, len(system.solver.forward)) from None
    return policy, steady, largest


def _explained(failure: Unsolved, forward: int) -> SolutionError:
    counts = f"{failure.unstable} roots lie outside the unit circle, for {forward} forward-looking variables"
    if failure.kind == "indeterminate":
        return IndeterminacyError(
            f"The model is indeterminate: it has many stable solutions, since only {counts} (Blanchard-Kahn). Check "
            "the timing, and that policy reacts strongly enough."
        )
    if failure.kind == "explosive":
        return ExplosiveError(
            f"The model is explosive: it has no stable solution, since {counts} (Blanchard-Kahn). Check the timing, "
            "and that persistences are below one."
        )
    if failure.kind == "rank":
        return ExplosiveError(
            "The model is explosive: the Blanchard-Kahn counts match but its rank condition fails, so some "
            "predetermined variable has no stable path."
        )
    return SolutionError("The equations are singular: one is redundant, so they do not determine every variable.")


class Solve(Routine):
    """From the parameters to the policy and the steady state."""

    differentiable = 2

    def __init__(self, system: System) -> None:
        self.system, solver = system, system.solver
        self.large = solver.size > 12
        self._shapes = [(solver.size, len(solver.states) + len(system.shocks)), (len(system.variables),)]

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return list(self._shapes)

    def forward(self, *inputs: Array) -> Sequence[Array]:
        try:
            return solve(self.system, inputs[0])[:2]
        except (SolutionError, np.linalg.LinAlgError):
            return [np.full(shape, np.nan) for shape in self._shapes]

    def backward(self, inputs: Sequence[Array], outputs: Sequence[Array], pulls: Sequence[Array]) -> Sequence[Array]:
        values = self.system.run(inputs[0], outputs[1])
        with one_blas_thread():  # OpenBLAS threads its triangular solves at any size
            of_jacobian = self.system.solver.adjoint(self.system.jacobian(values), outputs[0], pulls[0])
        return [self.system.gradient(values, of_jacobian, pulls[1])]
