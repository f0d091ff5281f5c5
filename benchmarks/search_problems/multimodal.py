"""Functions with several optima: those of Dixon and Szego (1978), and two sums of squares with many.

Each is scaled so that a local optimum that is not global lies over 4 above the best. The seed moves the box's sides.
"""

import numpy as np

from .base import BLACK_BOX, DISTANCE, POTENTIAL, SIMULATED, Formula, Uniform, posed

HARTMANN_DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
HARTMANN_3_RATES = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
HARTMANN_3_CENTRES = 1e-4 * np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]])
HARTMANN_6_RATES = np.array(
    [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]]
)
HARTMANN_6_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)
SHEKEL_CENTRES = np.array([[4.0, 4, 4, 4], [1, 1, 1, 1], [8, 8, 8, 8], [6, 6, 6, 6], [3, 7, 3, 7]])
SHEKEL_WIDTHS = np.array([0.1, 0.2, 0.2, 0.4, 0.4])


def in_box(*, box, solution, minimum, factor, objective=None, residuals=None):
    """The published objective, or sum of squares, times ``factor``."""
    return lambda rng: Formula(
        residuals=None if residuals is None else lambda x, xp: np.sqrt(factor) * residuals(x, xp),
        objective=lambda x, xp: factor * objective(x, xp),
        prior=Uniform(*box).widened(rng),
        hint=np.array(solution, dtype=float),
        published=factor * minimum,
    )


def goldstein_price(x, xp):
    a, b = x[0], x[1]
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    second = 30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2)
    return first * second


def six_hump_camel(x, xp):
    a, b = x[0], x[1]
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def hartmann(rates, centres):
    return lambda x, xp: -xp.sum(HARTMANN_DEPTHS * xp.exp(-xp.sum(rates * (x - centres) ** 2, axis=1)))


def shekel(x, xp):
    return -xp.sum(1 / (xp.sum((x - SHEKEL_CENTRES) ** 2, axis=1) + SHEKEL_WIDTHS))


def branin(x, xp):
    """As squares: the published function less its minimum, 5 / (4 pi). A third picks one of its three equal optima."""
    valley = x[1] - 5.1 * x[0] ** 2 / (4 * np.pi**2) + 5 * x[0] / np.pi - 6
    ripple = np.sqrt(20 * (1 - 1 / (8 * np.pi))) * xp.cos(x[0] / 2)
    return xp.stack([valley, ripple, (x[0] + np.pi) / 10])


def rastrigin(x, xp):
    return xp.concatenate([x, np.sqrt(20) * xp.sin(np.pi * x)])


def frequency(x, xp):
    """A sine wave's amplitude, frequency and phase. Each side lobe of the frequency is an optimum."""
    times = np.linspace(0, 10, 25)
    return x[0] * xp.sin(x[1] * times + x[2]) - np.sin(2.2 * times + 0.5)


PROBLEMS = [
    posed(
        "Goldstein-Price",
        BLACK_BOX,
        in_box(objective=goldstein_price, box=([-2, -2], [2, 2]), solution=[0, -1], minimum=3, factor=1),
    ),
    posed(
        "six-hump camel",
        POTENTIAL,
        in_box(
            objective=six_hump_camel, box=([-3, -2], [3, 2]), solution=[0.0898, -0.7126], minimum=-1.0316285, factor=50
        ),
    ),
    posed(
        "Hartmann 3",
        POTENTIAL,
        in_box(
            objective=hartmann(HARTMANN_3_RATES, HARTMANN_3_CENTRES),
            box=(np.zeros(3), np.ones(3)),
            solution=[0.114614, 0.555649, 0.852547],
            minimum=-3.86278,
            factor=100,
        ),
    ),
    posed(
        "Hartmann 6",
        BLACK_BOX,
        in_box(
            objective=hartmann(HARTMANN_6_RATES, HARTMANN_6_CENTRES),
            box=(np.zeros(6), np.ones(6)),
            solution=[0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573],
            minimum=-3.32237,
            factor=100,
        ),
    ),
    posed(
        "Shekel 5",
        BLACK_BOX,
        in_box(objective=shekel, box=(np.zeros(4), np.full(4, 10)), solution=[4, 4, 4, 4], minimum=-10.1532, factor=20),
    ),
    posed(
        "sine wave",
        SIMULATED,
        in_box(residuals=frequency, box=([0.3, 0.5, -2], [3, 5, 2]), solution=[1, 2.2, 0.5], minimum=0, factor=16),
    ),
    posed(
        "Rastrigin",
        SIMULATED,
        in_box(residuals=rastrigin, box=([-1.5, -3], [3, 1.5]), solution=[0, 0], minimum=0, factor=10),
    ),
    posed(
        "Branin, tilted",
        DISTANCE,
        in_box(residuals=branin, box=([-5, 0], [10, 15]), solution=[-np.pi, 12.275], minimum=0, factor=25),
    ),
]
