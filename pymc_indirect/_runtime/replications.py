"""The randomness of a batch of replications, and a simulator's function run on each of them.

A batch's noise is its shocks with replications on a leading axis: an array, or a tuple or dict of arrays. For a
simulator that draws for itself, it is the seed from which each replication's Generator restarts.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_indirect.errors import InputError

ShockRule = tuple[int, ...] | Callable[[np.random.Generator], Any] | None
"""The shape of one replication's standard normal shocks, a function that draws them, or None for a Generator."""


def draw_noise(shocks: ShockRule, seed: np.random.SeedSequence | np.random.Generator, replications: int) -> Any:
    if shocks is None:
        return seed
    rng = np.random.default_rng(seed)
    if not callable(shocks):
        return rng.standard_normal((replications, *shocks))
    draws = [shocks(rng) for _ in range(replications)]
    try:
        if isinstance(draws[0], dict):
            return {key: np.stack([draw[key] for draw in draws]) for key in draws[0]}
        if isinstance(draws[0], tuple):
            return tuple(np.stack(parts) for parts in zip(*draws, strict=True))
        return np.stack(draws)
    except ValueError as error:
        raise InputError("Simulator: the shocks function must return the same shape each time.") from error


def run_replications(
    fn: Callable[..., Any],
    vectorized: bool,
    noise: Any,
    replications: int,
    params: Sequence[Any],
    size: tuple[int, ...] | None = None,
) -> Any:
    """``fn`` on every replication: a list, or whatever a vectorized function returns.

    ``size`` is the shape of one data set, for a function that takes it.
    """
    if vectorized:
        extra = {} if size is None else {"size": (replications, *size)}
        return fn(_noise_of(noise, None), *_copies(params), **extra)
    extra = {} if size is None else {"size": size}
    return [_detached(fn(_noise_of(noise, s), *_copies(params), **extra)) for s in range(replications)]


def _noise_of(noise: Any, s: int | None) -> Any:
    """Randomness for replication ``s``, or for all. It is a copy, so a simulator may work in place."""
    if isinstance(noise, np.ndarray):
        return noise.copy() if s is None else noise[s].copy()
    if isinstance(noise, np.random.SeedSequence):
        # A stream for each replication: one that takes more numbers at other parameters shifts no other.
        return np.random.default_rng(np.random.SeedSequence(noise.entropy, spawn_key=(*noise.spawn_key, s or 0)))
    if isinstance(noise, np.random.Generator):
        return noise
    if isinstance(noise, dict):
        return {key: _noise_of(part, s) for key, part in noise.items()}
    return tuple(_noise_of(part, s) for part in noise)


def _copies(params: Sequence[Any]) -> list[Any]:
    return [value.copy() if isinstance(value, np.ndarray) else value for value in params]


def _detached(result: Any) -> Any:
    """Guard against a simulator that fills and returns the same buffer each time."""
    return result.copy() if isinstance(result, np.ndarray) or hasattr(result, "iloc") else result
