"""Problems of Hock and Schittkowski (1981), under their numbers, whose constraints bind at the solution.

The constraints are a prior's bounds, a Potential of 0 or -inf, or a region where the function returns NaN. Free
parameters get a box, and the seed moves every side of it that does not bind.
"""

import numpy as np

from .base import BLACK_BOX, DISTANCE, POTENTIAL, SIMULATED, Formula, Uniform, posed
from .least_squares import rosenbrock


def hock_schittkowski(*, box, solution, minimum, sd, residuals=None, objective=None, constraints=None):
    """The published objective, or sum of squares, over ``sd`` squared."""
    solution = np.array(solution, dtype=float)
    return lambda rng: Formula(
        residuals=None if residuals is None else lambda x, xp: residuals(x, xp) / sd,
        objective=lambda x, xp: objective(x) / sd**2,
        prior=Uniform(*box).widened(rng, solution),
        hint=solution,
        constraints=constraints,
        published=minimum / sd**2,
    )


def objective_35(x):
    squares = 2 * x[0] ** 2 + 2 * x[1] ** 2 + x[2] ** 2 + 2 * x[0] * (x[1] + x[2])
    return 9 - 8 * x[0] - 6 * x[1] - 4 * x[2] + squares


def constraints_43(x):
    a, b, c, d = x[0], x[1], x[2], x[3]
    return [
        8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
        10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
        5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
    ]


def objective_76(x):
    a, b, c, d = x[0], x[1], x[2], x[3]
    return a**2 + b**2 / 2 + c**2 + d**2 / 2 - a * c + c * d - a - 3 * b + c - d


def constraints_76(x):
    a, b, c, d = x[0], x[1], x[2], x[3]
    return [5 - a - 2 * b - c - d, 4 - 3 * a - b - 2 * c + d, b + 4 * c - 1.5]


HS2 = hock_schittkowski(
    residuals=rosenbrock, box=([-3, 1.5], [3, 4]), solution=[1.2243707487, 1.5], minimum=0.0504261879, sd=0.1
)
HS4 = hock_schittkowski(
    objective=lambda x: (x[0] + 1) ** 3 / 3 + x[1], box=([1, 0], [4, 3]), solution=[1, 0], minimum=8 / 3, sd=0.2
)
HS12 = hock_schittkowski(
    objective=lambda x: x[0] ** 2 / 2 + x[1] ** 2 - x[0] * x[1] - 7 * x[0] - 7 * x[1],
    constraints=lambda x: [25 - 4 * x[0] ** 2 - x[1] ** 2],
    box=([-3, -5], [3, 5]),
    solution=[2, 3],
    minimum=-30,
    sd=0.3,
)
HS15 = hock_schittkowski(
    residuals=rosenbrock,
    constraints=lambda x: [x[0] * x[1] - 1, x[0] + x[1] ** 2],
    box=([-1, -2], [0.5, 6]),
    solution=[0.5, 2],
    minimum=306.5,
    sd=1,
)
HS18 = hock_schittkowski(
    residuals=lambda x, xp: x * np.array([0.1, 1]),
    constraints=lambda x: [x[0] * x[1] - 25, x[0] ** 2 + x[1] ** 2 - 25],
    box=([2, 0], [50, 50]),
    solution=np.sqrt([250, 2.5]),
    minimum=5,
    sd=0.3,
)
# Without its constant of -100, and without the linear constraint, which does not bind.
HS21 = hock_schittkowski(
    residuals=lambda x, xp: x * np.array([0.1, 1]), box=([2, -50], [50, 50]), solution=[2, 0], minimum=0.04, sd=0.1
)
HS22 = hock_schittkowski(
    residuals=lambda x, xp: x - np.array([2, 1]),
    constraints=lambda x: [2 - x[0] - x[1], x[1] - x[0] ** 2],
    box=([-2, -0.5], [2, 3]),
    solution=[1, 1],
    minimum=1,
    sd=0.1,
)
HS31 = hock_schittkowski(
    residuals=lambda x, xp: x * np.array([3, 1, 3]),
    constraints=lambda x: [x[0] * x[1] - 1],
    box=([-10, 1, -10], [10, 10, 1]),
    solution=[1 / np.sqrt(3), np.sqrt(3), 0],
    minimum=6,
    sd=0.3,
)
HS35 = hock_schittkowski(
    objective=objective_35,
    constraints=lambda x: [3 - x[0] - x[1] - 2 * x[2]],
    box=([0, 0, 0], [2, 2, 1.5]),
    solution=[4 / 3, 7 / 9, 4 / 9],
    minimum=1 / 9,
    sd=0.1,
)
# Rosen and Suzuki's problem. Completing the squares adds 79.875 to the objective.
HS43 = hock_schittkowski(
    residuals=lambda x, xp: (x - np.array([2.5, 2.5, 5.25, -3.5])) * np.sqrt([1, 1, 2, 1]),
    constraints=constraints_43,
    box=([-1.5, -1, -1, -1.5], [1, 1.5, 2.5, 1.5]),
    solution=[0, 1, 2, -1],
    minimum=-44 + 79.875,
    sd=0.3,
)
HS65 = hock_schittkowski(
    residuals=lambda x, xp: xp.stack([x[0] - x[1], (x[0] + x[1] - 10) / 3, x[2] - 5]),
    constraints=lambda x: [48 - x[0] ** 2 - x[1] ** 2 - x[2] ** 2],
    box=([-4.5, -4.5, -5], [4.5, 4.5, 5]),
    solution=[3.6504617, 3.6504617, 4.6204175],
    minimum=0.9535288567,
    sd=0.2,
)
HS76 = hock_schittkowski(
    objective=objective_76,
    constraints=constraints_76,
    box=([0, 0, 0, 0], [1.5, 2.5, 1, 2]),
    solution=[3 / 11, 23 / 11, 0, 6 / 11],
    minimum=-103 / 22,
    sd=0.1,
)

PROBLEMS = [
    posed("HS2, a bound", DISTANCE, HS2),
    posed("HS21, a bound", SIMULATED, HS21),
    posed("HS4, a corner of bounds", BLACK_BOX, HS4),
    posed("HS76, a plane and a bound, by Potential", POTENTIAL, HS76, constraints_as="Potential"),
    posed("HS22, a corner, by Potential", SIMULATED, HS22, constraints_as="Potential"),
    posed("HS43, a curved corner, by Potential", DISTANCE, HS43, constraints_as="Potential"),
    posed("HS65, a sphere, by NaN", SIMULATED, HS65),
    posed("HS18, a hyperbola, by Potential", SIMULATED, HS18, constraints_as="Potential"),
    posed("HS35, a plane, by Potential", POTENTIAL, HS35, constraints_as="Potential"),
    posed("HS12, an ellipse, by NaN", BLACK_BOX, HS12),
    posed("HS31, a hyperbola, by NaN", DISTANCE, HS31),
    posed("HS15, a curve and a bound, by NaN", SIMULATED, HS15),
]
