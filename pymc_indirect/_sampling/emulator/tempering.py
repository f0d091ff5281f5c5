"""Sequential Monte Carlo from a mixture to a cheap target, and exact independent draws close to that target."""

from collections.abc import Callable

import numpy as np

from pymc_indirect._sampling.emulator.mixture import Mixture, log_sum_exp
from pymc_indirect._typing import Array

LogDensity = Callable[[Array], Array]


def effective_share(log_weights: Array) -> float:
    """Kish's effective sample size over the sample size."""
    if not np.isfinite(log_weights).any():
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights) / len(weights))


def resample(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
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
    power, size = 0.0, points.shape[1]
    for stage in range(40):
        floor = 0.25 * np.isfinite(ratio).mean()
        step = 1 - power
        while stage < 39 and effective_share(step * ratio) < floor and step > 1e-30:
            step /= 2
        power += step
        keep = resample(step * ratio, count, rng)
        points, base, ratio = points[keep], base[keep], ratio[keep]
        for _ in range((3 + size // 3) * (effort if power >= 1 - 1e-12 else 1)):
            # Differences between particles have the target's shape; random lengths suit any local scale.
            lengths = 1.7 / np.sqrt(size) * np.exp(-rng.standard_exponential((count, 1)))
            moved = points + lengths * (points[rng.permutation(count)] - points[rng.permutation(count)])
            new_base = reference.log_density(moved)
            new_ratio = target(moved) - new_base
            accept = -rng.standard_exponential(count) < new_base - base + power * (new_ratio - ratio)
            points[accept], base[accept], ratio[accept] = moved[accept], new_base[accept], new_ratio[accept]
        if power >= 1 - 1e-12:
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
        base = envelope.log_density(points)
        return base, target(points) - base, defence.log_density(points) - base

    size = max(3000, 2 * count)
    wanted = ratios(envelope.draw(size, rng))[1]
    # A stray huge ratio must not pass for the whole mass.
    mass = log_sum_exp(np.minimum(wanted, np.sort(wanted)[-3])) - np.log(size)
    mass = mass if np.isfinite(mass) else 0.0

    def blend(wanted: Array, spare: Array) -> Array:
        return np.logaddexp(np.log1p(-share) + wanted - mass, np.log(share) + spare)

    # ``particles``, which follow the target, show where the envelope is too thin; its own draws rarely go there.
    needed = np.exp(np.clip(blend(*ratios(particles)[1:]), -30, 30))
    ceiling = 1.0
    while ceiling < 60 and np.maximum(1 - ceiling / needed, 0).mean() > 0.001:
        ceiling *= 1.2
    points: list[Array] = []
    densities: list[Array] = []
    while sum(map(len, points)) < count:
        missing = count - sum(map(len, points))
        batch = envelope.draw(min(int(1.1 * missing * ceiling) + 50, 20_000), rng)
        base, wanted, spare = ratios(batch)
        chance = np.minimum(blend(wanted, spare) - np.log(ceiling), 0.0)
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
    weights, slack = log_weights.tolist(), rng.standard_exponential(len(log_weights)).tolist()
    held = []
    for i in range(warmup, len(weights)):
        if weights[i] + slack[i] > weights[current]:
            current = i
        held.append(current)
    return np.array(held, dtype=int)
