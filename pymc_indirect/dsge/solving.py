"""From parameter values to the first-order policy: with numbers, and as a differentiable routine."""

from collections.abc import Sequence

import numpy as np

from pymc_indirect._messages import describe_point
from pymc_indirect._runtime.threads import one_blas_thread
from pymc_indirect._typing import Array
from pymc_indirect.dsge import steady_state
from pymc_indirect.dsge._qz import Solver, Unsolved
from pymc_indirect.dsge.system import System
from pymc_indirect.errors import ExplosiveError, IndeterminacyError, SolutionError
from pymc_indirect.ops.routine import Routine, Shape

_VARIABLES_SHOWN = 20

_LARGEST_UNTHREADED = 12
"""With more variables than this, BLAS starts threads."""


def solve(system: System, params: Array) -> tuple[Array, Array, float]:
    """The policy, the steady state and the largest stable root."""
    steady, values = steady_state.find(system, system.known(params))
    try:
        policy, largest = first_order(system, system.solver, system.jacobian(values), values)
    except SolutionError as error:
        if not steady_state.is_searched(system):
            raise
        found = describe_point(system.variables[:_VARIABLES_SHOWN], np.round(steady[:_VARIABLES_SHOWN], 6))
        raise type(error)(
            f"{error} The steady state came from a search, and may be the wrong one of several: {found}. If so, pass "
            "steady_state= or a better guess."
        ) from None
    return policy, steady, largest


def first_order(system: System, solver: Solver, jacobian: Array, values: Array) -> tuple[Array, float]:
    if not np.isfinite(jacobian).all():
        if not np.isfinite(system.shock_root(values)).all():
            raise SolutionError("The shocks' variances and correlations do not form a covariance matrix.")
        equations = system.specification.equations
        row = int(np.isfinite(jacobian).all(axis=1).argmin())
        place = equations[row] if row < len(equations) else "an expectation"
        raise SolutionError(f"A derivative at the steady state is not finite in {place}.")
    try:
        return solver.solve(jacobian)
    except Unsolved as failure:
        raise _explained(failure, len(solver.forward)) from None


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
        self.system = system
        solver = system.solver
        self.large = solver.size > _LARGEST_UNTHREADED
        self._shapes = [(solver.size, len(solver.states) + len(system.shocks)), (len(system.variables),)]

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return list(self._shapes)

    def forward(self, *inputs: Array) -> Sequence[Array]:
        try:
            return solve(self.system, inputs[0])[:2]
        except (SolutionError, np.linalg.LinAlgError):
            return [np.full(shape, np.nan) for shape in self._shapes]

    def backward(
        self, inputs: Sequence[Array], outputs: Sequence[Array], cotangents: Sequence[Array]
    ) -> Sequence[Array]:
        values = self.system.evaluate(self.system.known(inputs[0]), outputs[1])
        with one_blas_thread():  # OpenBLAS threads its triangular solves at any size
            jacobian_grad = self.system.solver.adjoint(self.system.jacobian(values), outputs[0], cotangents[0])
        return [self.system.gradient(inputs[0], values, jacobian_grad, cotangents[1])]
