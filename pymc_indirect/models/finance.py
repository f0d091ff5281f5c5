"""Alpha-stable returns, and a jump diffusion with stochastic volatility and leverage."""

from functools import partial

import numpy as np

from pymc_indirect._numerics.statistics.realized import realized
from pymc_indirect._runtime.threads import on_threads
from pymc_indirect._typing import Array, Data
from pymc_indirect._validation import count
from pymc_indirect.data import as_array
from pymc_indirect.errors import InputError
from pymc_indirect.models import _stable as stable
from pymc_indirect.models._volatility_paths import diffusion, jump_sizes
from pymc_indirect.simulator import Simulator

# About what each simulator takes for one shock, which decides whether threads pay.
_STABLE_SECONDS = 2e-8
_DIFFUSION_SECONDS = 5e-9


def alpha_stable(observations: int) -> Simulator:
    """Independent draws, with the parameters ``alpha`` in (0, 2], ``skew`` in [-1, 1], ``scale`` and ``location=0``.

    This is Nolan's S0 form (SciPy's ``"S0"``), which is continuous at alpha = 1.

    Parameters
    ----------
    observations
        The length of a data set.

    Returns
    -------
    Simulator
        Its data sets are vectors.
    """

    def simulate(shocks: Array, alpha: float, skew: float, scale: float, location: float = 0.0) -> Array:
        params = [float(value) for value in (alpha, skew, scale, location)]
        return on_threads(lambda part: stable.stable(part, *params), shocks, seconds=_STABLE_SECONDS * shocks.size)

    return Simulator(
        simulate, shocks=partial(stable.stable_shocks, count(observations, "observations")), vectorized=True
    )


def jump_diffusion(
    days: int,
    *,
    intervals: int = 40,
    steps: int | None = None,
    heavy_tails: bool = False,
    pattern: Data | None = None,
) -> Simulator:
    """Daily return, realized variance and bipower variation, as three columns.

    dp = drift dt + exp(V / 2) dW + jumps, and dV = reversion (level - V) dt + volatility dB, where W and B have the
    correlation ``leverage``. Jumps are N(jump_mean, jump_sd^2), and arrive at ``intensity`` a day, at most one an
    interval. The parameters are, in order: drift, reversion, level, volatility, intensity, jump_mean, jump_sd and
    leverage. V starts from its stationary distribution, and paths are continuous in all parameters.

    Parameters
    ----------
    days
        The length of a data set.
    intervals
        Intraday returns a day, from which the realized measures are computed.
    steps
        Euler steps a day, a multiple of ``intervals``. By default one an interval.
    heavy_tails
        Adds a last parameter, ``tails``. Each interval's diffusion is multiplied by an independent lognormal factor
        whose log has that standard deviation, and whose square has the mean one. Real intraday returns have such tails,
        which lower bipower variation just as many small jumps do.
    pattern
        The diffusion's variance in each interval of a day, in any unit. By default it is the same in all.

    Returns
    -------
    Simulator
        Its data sets have a row a day.
    """
    days = count(days, "days")
    intervals = count(intervals, "intervals", 2)
    steps = intervals if steps is None else count(steps, "steps")
    if steps % intervals:
        raise InputError(f"jump_diffusion: steps must be a multiple of the {intervals} intervals, not {steps}.")
    # One replication's shocks are two normals a step, one for the start, and a uniform for each interval's jump.
    normals = 2 * days * steps
    cells = days * intervals
    factors = cells if heavy_tails else 0
    scales = _relative_scales(pattern, intervals)

    def draw(rng: np.random.Generator) -> Array:
        return np.concatenate([rng.standard_normal(normals + 1 + factors), rng.random(cells)])

    def simulate(
        shocks: Array,
        drift: float,
        reversion: float,
        level: float,
        volatility: float,
        intensity: float,
        jump_mean: float,
        jump_sd: float,
        leverage: float,
        tails: float | None = None,
    ) -> Array:
        if (tails is not None) != heavy_tails:
            raise InputError("jump_diffusion takes the parameter tails if, and only if, heavy_tails=True.")
        if not (0 <= intensity <= intervals and jump_sd > 0 and reversion > 0):
            return np.full((len(shocks), days, 3), np.nan)
        params = [float(value) for value in (reversion, level, volatility, leverage)]

        def paths(part: Array) -> Array:
            jumps = jump_sizes(part[:, -cells:], intensity / intervals, jump_mean, jump_sd)
            pairs = np.ascontiguousarray(part[:, :normals]).reshape(len(part), 2, -1)
            intraday = diffusion(pairs, part[:, normals].copy(), days, intervals, *params)
            if tails is not None:
                intraday *= np.exp(tails * part[:, normals + 1 : -cells] - tails**2).reshape(intraday.shape)
            if scales is not None:
                intraday *= scales
            intraday += jumps.reshape(intraday.shape) + drift / intervals
            return realized(intraday.reshape(-1, intervals)).reshape(-1, days, 3)

        return on_threads(paths, shocks, seconds=_DIFFUSION_SECONDS * shocks.size)

    return Simulator(simulate, shocks=draw, vectorized=True)


def _relative_scales(pattern: Data | None, intervals: int) -> Array | None:
    if pattern is None:
        return None
    variances = as_array(pattern, "jump_diffusion: pattern")
    if variances.shape != (intervals,) or variances.min() <= 0:
        raise InputError(f"jump_diffusion: pattern must be {intervals} positive variances, one for each interval.")
    return np.sqrt(variances / variances.mean())
