"""Sequential Monte Carlo from a mixture to a cheap target, and exact independent draws close to that target."""

from collections.abc import Callable

import numpy as np

from pymc_indirect._numerics.emulation.mixture import Mixture, log_sum_exp
from pymc_indirect._typing import Array

LogDensity = Callable[[Array], Array]

_MOST_STAGES = 40
_STAGE_SHARE = 0.25
"""Each stage raises the power as far as keeps this effective share of the particles that work."""

_SMALLEST_POWER_STEP = 1e-30
_POWER_ROUNDING = 1e-12

_DIFFERENCE_SCALE = 1.7
"""2.38 / sqrt(2), the best scale of a differential-evolution move on a normal target (ter Braak, 2006)."""

_FEWEST_PILOT_DRAWS = 3000
"""From which the target's mass is estimated."""

# The ceiling of rejection sampling rises by a factor until it cuts off almost none of the mass, or costs too many
# draws.
_CEILING_GROWTH = 1.2
_MASS_ABOVE_CEILING = 0.001
_HIGHEST_CEILING = 60
_LARGEST_LOG_RATIO = 30

_LARGEST_BATCH = 20_000


def _moves_per_stage(size: int) -> int:
    return 3 + size // 3


def _batch_size(missing: int, ceiling: float) -> int:
    """A little more than the candidates that ``missing`` draws need on average, so that one batch usually does."""
    return min(int(1.1 * missing * ceiling) + 50, _LARGEST_BATCH)


def effective_share(log_weights: Array) -> float:
    """Kish's effective sample size over the sample size."""
    if not np.isfinite(log_weights).any():
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights) / len(weights))


def resample(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
    """The positions of ``count`` draws by systematic resampling."""
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(cumulative, (rng.random() + np.arange(count)) / count * cumulative[-1])


def temper(
    target: LogDensity, reference: Mixture, count: int, rng: np.random.Generator, effort: int = 1
) -> Array | None:
    """About ``count`` draws from ``target``; None if the reference finds no point where it is positive.

    ``effort`` multiplies the moves of the last stage, which lets the particles reach into thin tails.
    """
    points = reference.draw(2 * count, rng)
    base = reference.log_density(points)
    ratio = target(points) - base
    if not np.isfinite(ratio).any():
        return None
    size = points.shape[1]
    power = 0.0
    for stage in range(1, _MOST_STAGES + 1):
        floor = _STAGE_SHARE * np.isfinite(ratio).mean()
        step = 1 - power
        while stage < _MOST_STAGES and effective_share(step * ratio) < floor and step > _SMALLEST_POWER_STEP:
            step /= 2
        power += step
        keep = resample(step * ratio, count, rng)
        points, base, ratio = points[keep], base[keep], ratio[keep]
        at_target = power >= 1 - _POWER_ROUNDING
        for _ in range(_moves_per_stage(size) * (effort if at_target else 1)):
            # Differences between particles have the target's shape; random lengths suit any local scale.
            lengths = _DIFFERENCE_SCALE / np.sqrt(size) * np.exp(-rng.standard_exponential((count, 1)))
            moved = points + lengths * (points[rng.permutation(count)] - points[rng.permutation(count)])
            new_base = reference.log_density(moved)
            new_ratio = target(moved) - new_base
            accept = -rng.standard_exponential(count) < new_base - base + power * (new_ratio - ratio)
            points[accept], base[accept], ratio[accept] = moved[accept], new_base[accept], new_ratio[accept]
        if at_target:
            break
    return points


def thinned_draws(
    target: LogDensity,
    particles: Array,
    envelope: Mixture,
    defence: Mixture,
    share: float,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Independent draws from about (1 - share) target + share defence, and their log density up to a constant.

    This is rejection sampling with a ceiling that need not hold. Where it is exceeded the draws follow the
    envelope instead, so their density is still known exactly, and an exact correction remains possible.
    """

    def ratios(points: Array) -> tuple[Array, Array, Array]:
        """The envelope's log density, and the log ratios of the target and the defence to it."""
        base = envelope.log_density(points)
        return base, target(points) - base, defence.log_density(points) - base

    size = max(_FEWEST_PILOT_DRAWS, 2 * count)
    target_ratio = ratios(envelope.draw(size, rng))[1]
    # A stray huge ratio must not pass for the whole mass, so they are capped at the third largest.
    log_mass = log_sum_exp(np.minimum(target_ratio, np.sort(target_ratio)[-3])) - np.log(size)
    log_mass = log_mass if np.isfinite(log_mass) else 0.0

    def blend(target_ratio: Array, defence_ratio: Array) -> Array:
        return np.logaddexp(np.log1p(-share) + target_ratio - log_mass, np.log(share) + defence_ratio)

    # ``particles``, which follow the target, show where the envelope is too thin; its own draws rarely go there.
    needed = np.exp(np.clip(blend(*ratios(particles)[1:]), -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))
    ceiling = 1.0
    while ceiling < _HIGHEST_CEILING and np.maximum(1 - ceiling / needed, 0).mean() > _MASS_ABOVE_CEILING:
        ceiling *= _CEILING_GROWTH
    points: list[Array] = []
    densities: list[Array] = []
    while sum(map(len, points)) < count:
        missing = count - sum(map(len, points))
        batch = envelope.draw(_batch_size(missing, ceiling), rng)
        base, target_ratio, defence_ratio = ratios(batch)
        chance = np.minimum(blend(target_ratio, defence_ratio) - np.log(ceiling), 0.0)
        keep = -rng.standard_exponential(len(batch)) < chance
        points.append(batch[keep])
        densities.append((base + chance)[keep])
    return np.vstack(points)[:count], np.concatenate(densities)[:count]


def independence_chain(log_weights: Array, warmup: int, rng: np.random.Generator) -> Array:
    """Metropolis-Hastings over proposals that are already evaluated: the one held at each later step.

    A rejection repeats a draw in place, where autocorrelation-based effective sizes see it. Resampling by
    weight would scatter the same duplicates and hide them.
    """
    start = log_weights[:warmup]
    current = int(resample(start, 1, rng)[0]) if np.isfinite(start).any() else int(np.argmax(log_weights))
    weights = log_weights.tolist()
    minus_log_uniform = rng.standard_exponential(len(log_weights)).tolist()
    held = []
    for i in range(warmup, len(weights)):
        if weights[i] + minus_log_uniform[i] > weights[current]:
            current = i
        held.append(current)
    return np.array(held, dtype=int)
