"""Least squares from More, Garbow and Hillstrom (1981), in the selection of More and Wild (2009).

The prior is normal, around a point that the seed moves away from the standard start. Each problem's ``sd`` is the unit
of its residuals. Where the published fit is not exact, that gives a criterion near its degrees of freedom.
"""

import numpy as np

from .base import BLACK_BOX, DISTANCE, SIMULATED, Formula, Normal, posed

CENTRE_SHIFT = 0.3
"""How far a seed moves the prior's centre, in the prior's standard deviations."""


def around_start(residuals, *, start, solution, minimum, sd, spread=None):
    start = np.array(start, dtype=float)
    spread = np.maximum(np.abs(start), 1.0) if spread is None else np.array(spread)
    return lambda rng: Formula(
        residuals=lambda x, xp: residuals(x, xp) / sd,
        prior=Normal(rng.normal(start, CENTRE_SHIFT * spread), spread),
        hint=np.array(solution, dtype=float),
        published=minimum / sd**2,
    )


def more_wild(name, *, sd, spread=None):
    """A problem from optimagic, which is imported late since that takes seconds."""

    def make(rng):
        from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

        problem = MORE_WILD_PROBLEMS[name]
        return around_start(
            lambda x, xp: problem["fun"](np.array(x)),
            start=problem["start_x"],
            solution=problem["solution_x"],
            minimum=problem["solution_criterion"],
            sd=sd,
            spread=spread,
        )(rng)

    return make


def rosenbrock(x, xp):
    return xp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def freudenstein_roth(x, xp):
    return xp.stack([x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1], x[0] - 29 + ((1 + x[1]) * x[1] - 14) * x[1]])


def beale(x, xp):
    return xp.stack([target - x[0] * (1 - x[1] ** power) for power, target in enumerate([1.5, 2.25, 2.625], 1)])


def wood(x, xp):
    valleys = [10 * (x[1] - x[0] ** 2), 1 - x[0], np.sqrt(90) * (x[3] - x[2] ** 2), 1 - x[2]]
    return xp.stack([*valleys, np.sqrt(10) * (x[1] + x[3] - 2), (x[1] - x[3]) / np.sqrt(10)])


ROSENBROCK = around_start(rosenbrock, start=[-1.2, 1], solution=[1, 1], minimum=0, sd=0.1)
FREUDENSTEIN_ROTH = around_start(freudenstein_roth, start=[0.5, -2], solution=[5, 4], minimum=0, sd=1, spread=[5, 3])
BEALE = around_start(beale, start=[1, 1], solution=[3, 0.5], minimum=0, sd=0.05)
WOOD = around_start(wood, start=[-3, -1, -3, -1], solution=[1, 1, 1, 1], minimum=0, sd=0.1)
BARD = more_wild("bard_good_start", sd=0.025)
BOX = more_wild("box_3d", sd=0.002)
BROWN_DENNIS = more_wild("brown_dennis_good_start", sd=70)
HELICAL_VALLEY = more_wild("helical_valley_good_start", sd=0.1)
KOWALIK_OSBORNE = more_wild("kowalik_osborne", sd=0.006, spread=[0.25, 0.39, 0.415, 0.39])
MEYER = more_wild("meyer", sd=2.6, spread=[0.01, 2000, 100])
OSBORNE = more_wild("osborne_one", sd=0.0014, spread=[0.5, 1.5, 1.5, 0.01, 0.02])
WATSON = more_wild("watson_6_good_start", sd=0.01)

PROBLEMS = [
    posed("Rosenbrock", DISTANCE, ROSENBROCK),
    posed("Wood", DISTANCE, WOOD),
    posed("Freudenstein-Roth", SIMULATED, FREUDENSTEIN_ROTH),
    posed("Kowalik-Osborne", SIMULATED, KOWALIK_OSBORNE),
    posed("Meyer", SIMULATED, MEYER),
    posed("Osborne 1", SIMULATED, OSBORNE),
    posed("Brown-Dennis", BLACK_BOX, BROWN_DENNIS),
    posed("Bard", BLACK_BOX, BARD),
]
