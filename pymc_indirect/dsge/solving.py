"""From parameter values to the first-order policy: with numbers, and as a differentiable routine."""

from collections.abc import Sequence

import numpy as np

from pymc_indirect._runtime.threads import one_blas_thread
from pymc_indirect._typing import Array
from pymc_indirect.dsge import steady_state
from pymc_indirect.dsge._qz import Unsolved
from pymc_indirect.dsge.system import System
from pymc_indirect.errors import ExplosiveError, IndeterminacyError, SolutionError
from pymc_indirect.ops.routine import Routine, Shape

_LARGEST_UNTHREADED = 12
"""With more variables than this, BLAS starts threads."""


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
        values = self.system.evaluate(inputs[0], outputs[1])
        with one_blas_thread():  # OpenBLAS threads its triangular solves at any size
            jacobian_grad = self.system.solver.adjoint(self.system.jacobian(values), outputs[0], cotangents[0])
        return [self.system.gradient(values, jacobian_grad, cotangents[1])]
