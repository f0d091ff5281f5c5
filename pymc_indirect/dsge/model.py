"""A DSGE model, from its equations to its first-order solution."""

import difflib
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_indirect._messages import describe_point, plural, quoted, warn
from pymc_indirect._typing import Array
from pymc_indirect.data import as_array
from pymc_indirect.dsge._linear_systems import UNIT_ROOT
from pymc_indirect.dsge._static import is_singular
from pymc_indirect.dsge.layout import check_size
from pymc_indirect.dsge.policy import NAMES_SHOWN, Policy
from pymc_indirect.dsge.solution import Solution
from pymc_indirect.dsge.solving import Solve, solve
from pymc_indirect.dsge.specification import Specification
from pymc_indirect.dsge.statements import NAME, plain_text
from pymc_indirect.dsge.steady_state import is_searched
from pymc_indirect.dsge.system import System
from pymc_indirect.dsge.typed import read_typed
from pymc_indirect.errors import EquationError, InputError, SolutionError
from pymc_indirect.ops.arguments import as_parameter, is_tensor, stack_scalars
from pymc_indirect.typing import Tensor


class Model:
    """Equilibrium conditions in Dynare's notation, solved by perturbation. :func:`read_mod` makes one from a file.

    Parameters
    ----------
    equations
        One string, split at newlines and semicolons. ``x(+1)`` is an expectation and ``x(-2)`` a lag. A line
        ``name = expression`` without variables defines a coefficient. Every other name is a parameter.
    variables, shocks
        Lists of names, or strings of them. Shocks are independent N(0, 1).
    steady_state
        Numbers or expressions by variable; an expression may use the parameters and earlier entries. It is checked at
        every solution. What it leaves out is found numerically. It may also be a function that takes the parameters, by
        name or as one dict, and returns a dict of numbers.
    guess
        Starting values for that search, in the same form.
    calibration
        Parameter values to keep with the model, as ``.calibration``. They are never used unless passed on.

    Attributes
    ----------
    parameters
        The names that :meth:`solve` needs.
    observables, measurement_errors, options, long_names, tex_names
        What :func:`read_mod` found in a file; empty for typed equations.

    Examples
    --------
    >>> economy = pmi.dsge.Model("p = 0.5*p(+1) + d; d = rho*d(-1) + e", variables="p d", shocks="e")
    >>> economy.solve(rho=0.4).irf(3, "p").values.ravel().round(2).tolist()
    [1.25, 0.5, 0.2]
    """

    def __init__(
        self,
        equations: str,
        *,
        variables: str | Sequence[str],
        shocks: str | Sequence[str],
        steady_state: Mapping[str, float | str] | str | Callable[..., Mapping[str, float]] | None = None,
        guess: Mapping[str, float | str] | str | None = None,
        calibration: Mapping[str, float] | None = None,
    ) -> None:
        if isinstance(equations, list | tuple) and all(isinstance(line, str) for line in equations):
            equations = ";\n".join(equations)
        if not isinstance(equations, str):
            raise EquationError(f"equations must be one string, not {type(equations).__name__}.")
        variables, shocks = _names(variables, "variables"), _names(shocks, "shocks")
        check_size(max(len(variables), len(shocks)))
        if repeated := [name for name, times in Counter([*variables, *shocks]).items() if times > 1]:
            raise EquationError(f"{quoted(repeated)} is listed twice among the variables and shocks.")
        calibration = dict(calibration or {})
        self._assemble(
            read_typed(equations, variables, shocks, steady_state, guess, calibration), equations, calibration
        )

    def _assemble(self, specification: Specification, equations: str, calibration: dict[str, float]) -> None:
        self.equations = equations
        self.calibration = calibration
        self.variables, self.shocks = specification.variables, specification.shocks
        self.parameters = specification.parameters
        self.observables: list[str] = []
        self.measurement_errors: dict[str, str] = {}
        self.options: dict[str, str] = {}
        self.long_names: dict[str, str] = {}
        self.tex_names: dict[str, str] = {}
        self._system = System(specification)
        self._solve = Solve(self._system)

    def priors(self) -> dict[str, Tensor]:
        """Inside a ``pm.Model``, a PyMC variable for each entry of a file's ``estimated_params``, by parameter.

        Returns
        -------
        dict
            The variables, ready to be passed to :meth:`solve`.

        Raises
        ------
        InputError
            If the model is not from a file with ``estimated_params``.
        """
        raise InputError("Only a model from read_mod has priors. Make PyMC variables, and pass them to solve.")

    def __repr__(self) -> str:
        counts = f"{len(self.variables)} variables, {len(self.shocks)} shocks, {len(self.parameters)} parameters"
        return f"<{'Linear' if self._system.linear else 'Nonlinear'} DSGE model: {counts}>"

    def solve(self, /, **params: float | Tensor) -> Solution:
        """The unique stable solution, at a value for each of ``parameters``.

        With numbers, a model without one raises a ``SolutionError`` that says why. If any value is a PyMC variable or
        a tensor, the solution's results are differentiable tensors, and such points get zero density in a block.

        Parameters
        ----------
        **params
            A number or a PyMC variable for each parameter, by name.

        Returns
        -------
        Solution
            The first-order solution.

        Raises
        ------
        SolutionError
            If, with numbers, the model has no steady state or no unique stable solution.
        """
        params = self._respelled(params)
        self._check_names(params)
        values = [self._scalar(name, params[name]) for name in self.parameters]
        if any(map(is_tensor, values)):
            return Solution(self, values, *self._solve(stack_scalars(values)))
        try:
            with self._solve.quietly([]):
                policy, steady, largest = solve(self._system, np.array(values, dtype=np.float64))
        except SolutionError as error:
            raise type(error)(f"{error}\nParameters: {describe_point(self.parameters, values)}") from None
        solution = Solution(self, values, policy, steady)
        if largest > 1 - UNIT_ROOT:
            self._warn_of_unit_root(solution._policy, np.array(values, dtype=np.float64))
        return solution

    def _warn_of_unit_root(self, policy: Policy, params: Array) -> None:
        """One in a price level is ordinary, and no cause for a warning."""
        system = self._system
        if policy.wander(np.arange(len(self.variables))).all():
            warn(f"The solution has a unit root, in {quoted(self.variables)}, so no variable has a variance.")
        elif is_searched(system) and not system.guess:
            static = system.static(system.evaluate(system.known(params), policy.steady))
            if is_singular(static[:, system.free]):
                warn(
                    "A unit root leaves the steady state open, and the search has taken any. Pass steady_state= or a "
                    "guess."
                )

    def _respelled(self, params: dict[str, Any]) -> dict[str, Any]:
        """Python changes some letters in the names of keywords, such as the two forms of phi."""
        known = set(self.parameters)
        if known.issuperset(params):
            return params
        spelling = {unicodedata.normalize("NFKC", name): name for name in self.parameters if name not in params}
        return {name if name in known else spelling.get(name, name): value for name, value in params.items()}

    def _check_names(self, params: Mapping[str, Any]) -> None:
        missing = [name for name in self.parameters if name not in params]
        unknown = sorted(params.keys() - set(self.parameters))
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
    listed = plain_text(names).replace(",", " ").split() if isinstance(names, str) else list(names)
    if not listed or not all(isinstance(name, str) and NAME.fullmatch(name) for name in listed):
        raise EquationError(f"{what} must be one or more names of letters, digits and underscores, not {names!r}.")
    return listed
