"""Run the emulator sampler: train the chains, evaluate their proposals on all cores, and judge the weights.

The proposals are independent and their density is known, so an independence Metropolis-Hastings chain over them
(Tierney, 1994) has the exact quasi-posterior as its target, however wrong the emulator is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_indirect._blocks.survey.recorded import histories
from pymc_indirect._compat import pareto_k
from pymc_indirect._messages import warn
from pymc_indirect._runtime.evaluations import Counts
from pymc_indirect._runtime.pool import Lost
from pymc_indirect._runtime.spreading import Spreading
from pymc_indirect._runtime.stored_history import Evaluation
from pymc_indirect._runtime.workers import Workers
from pymc_indirect._sampling.emulator.chain import Chain, EmulatorFailure
from pymc_indirect._sampling.emulator.target import Mode
from pymc_indirect._sampling.emulator.tempering import effective_share, independence_chain
from pymc_indirect._sampling.posterior import Posterior
from pymc_indirect._typing import Array
from pymc_indirect.errors import ConvergenceWarning

WARMUP = 30
"""The chain starts at one of this many extra proposals, resampled by weight."""

# Effective shares of the importance weights. Below the first, an emulator is hopeless. Below the second, a run is
# repeated. Below the third, a run that could not be mended fails. Above the fourth, the weights are nearly equal, so a
# large Pareto k is harmless.
_HOPELESS_SHARE = 0.04
_POOR_SHARE = 0.05
_USABLE_SHARE = 0.3
_EVEN_SHARE = 0.7

_HEAVY_TAIL = 0.7
"""The Pareto k above which importance sampling is unreliable (Vehtari and others, 2024)."""

_FEWEST_FOR_TAIL = 100

# A poor emulator learns from the proposals that it underrated most, and from some ordinary ones.
_HEAVIEST_RELEARNED = 40
_ORDINARY_RELEARNED = 100

_QUICK_SIMULATOR = 0.002
"""Below this many seconds an evaluation, fitting the emulators is most of the work, so whole chains go to workers."""


@dataclass
class _Run:
    """One chain's proposals, and the residuals of those evaluated so far."""

    chain: Chain
    points: Array
    log_proposal: Array
    residuals: list[Array] = field(default_factory=list)

    @classmethod
    def of(cls, chain: Chain, length: int) -> "_Run":
        return cls(chain, *chain.propose(length))

    @property
    def done(self) -> int:
        return sum(map(len, self.residuals))

    @property
    def log_weights(self) -> Array:
        log_density = self.chain.target.log_density(self.points[: self.done], np.vstack(self.residuals))
        return log_density - self.log_proposal[: self.done]


@dataclass(frozen=True)
class EmulatorDraws:
    points: Array
    """Of shape (chains, draws, coordinates)."""
    residuals: Array | None
    stats: dict[str, Array]
    pareto_k: float
    effective_share: float


def sample_with_emulator(
    posterior: Posterior,
    modes: Sequence[Mode],
    draws: int,
    rngs: Sequence[np.random.Generator],
    spreading: Spreading,
    chain_type: type[Chain],
    attempts: int,
) -> EmulatorDraws:
    """Raises :class:`EmulatorFailure` if the weights stay poor. After Ctrl-C it returns the draws so far."""
    length = draws + WARMUP
    spreading.report(description="Training emulators")
    runs = _train(posterior, modes, length, rngs, spreading, chain_type)
    try:
        for attempt in range(1, attempts + 1):
            _evaluate(runs, length, spreading)
            flaws = {i: flaw for i, run in enumerate(runs) if (flaw := _flaw(run.log_weights))}
            if not flaws:
                break
            if attempt == attempts:
                _warn_or_fail(runs, flaws)
                break
            spreading.report(description="Training emulators")
            for i in flaws:
                runs[i] = _retrained(runs[i], length)
    except KeyboardInterrupt:
        runs = _longest(runs)
        length = runs[-1].done
        if length <= WARMUP:
            raise
    return _corrected(posterior, runs, length)


def _train(
    posterior: Posterior,
    modes: Sequence[Mode],
    length: int,
    rngs: Sequence[np.random.Generator],
    spreading: Spreading,
    chain_type: type[Chain],
) -> list[_Run]:
    batches, pool = posterior.criterion.standardized, spreading.workers
    recorded = histories(posterior.problem.blocks)

    def train(rng: np.random.Generator) -> _Run:
        chain = chain_type(posterior.target, modes, rng)
        chain.train()
        if chain.accuracy < _HOPELESS_SHARE:
            raise EmulatorFailure("it does not predict fresh simulations")
        return _Run.of(chain, length)

    def train_apart(rng: np.random.Generator) -> tuple[_Run, Counts, list[list[Evaluation]]]:
        """In a forked copy. The parent adds the counts and the evaluations to its own."""
        batches.keep_local()
        batches.counts = Counts()
        before = [history.spent for history in recorded]
        run = train(rng)
        return run, batches.counts, [one.latest(one.spent - spent) for one, spent in zip(recorded, before, strict=True)]

    can_fork_chains = pool.forks and pool.count > 1 and len(rngs) > 1 and not any(one.guarded for one in recorded)
    is_worthwhile = chain_type is Chain and spreading.cost < _QUICK_SIMULATOR
    if not (can_fork_chains and is_worthwhile and posterior.survives_fork(modes[0].point)):
        return [train(rng) for rng in rngs]

    with Workers(train_apart, min(pool.count, len(rngs))) as workers:
        workers.start(only_forked=True)
        trained = dict(workers.as_completed(rngs))
    runs = []
    for position, rng in enumerate(rngs):
        if isinstance(
            trained[position], Lost
        ):  # here its points go to workers one batch at a time, and may crash alone
            spreading.isolated = True
            runs.append(train(rng))
            continue
        run, counts, evaluations = trained[position]
        run.chain.target = posterior.target
        batches.counts.add(counts.evaluations, counts.failures)
        spreading.advance(counts.evaluations)
        for history, new in zip(recorded, evaluations, strict=True):
            history.merge(new)
        runs.append(run)
    return runs


def _evaluate(runs: list[_Run], length: int, spreading: Spreading) -> None:
    spreading.expected = spreading.count + sum(length - run.done for run in runs)
    spreading.report(description="Correcting proposals")
    while unfinished := [run for run in runs if run.done < length]:
        for run in unfinished:  # in turn, so that an interruption leaves chains of equal length
            run.residuals.append(run.chain.target.residuals(run.points[run.done : run.done + spreading.chunk()]))


def _retrained(run: _Run, length: int) -> _Run:
    heaviest = np.argsort(run.log_weights)[-_HEAVIEST_RELEARNED:]
    rows = np.union1d(heaviest, np.arange(min(_ORDINARY_RELEARNED, length)))
    run.chain.learn(run.points[rows], np.vstack(run.residuals)[rows])
    run.chain.train(from_prior=False)
    return _Run.of(run.chain, length)


def _warn_or_fail(runs: list[_Run], flaws: dict[int, str]) -> None:
    worst = min(flaws, key=lambda i: effective_share(runs[i].log_weights))
    if effective_share(runs[worst].log_weights) < _USABLE_SHARE:
        raise EmulatorFailure(flaws[worst])
    warn(
        f"pmi.sample: the proposals fit the bulk of the draws, but {flaws[worst]}, so a thin tail may be "
        'short of draws. Draw more, or compare with method="metropolis".',
        ConvergenceWarning,
    )


def _longest(runs: list[_Run]) -> list[_Run]:
    """Whichever runs give the most draws at a common length, longest first."""
    ordered = sorted(runs, key=lambda run: -run.done)
    kept = max(range(1, len(runs) + 1), key=lambda count: count * (ordered[count - 1].done - WARMUP))
    return ordered[:kept]


def _corrected(posterior: Posterior, runs: list[_Run], length: int) -> EmulatorDraws:
    """The Metropolis-Hastings chain over the first ``length`` proposals of each run."""
    log_weights = [run.log_weights[:length] for run in runs]
    points, residuals = [], []
    stats: dict[str, list[Array]] = {"lp": [], "accepted": [], "log_weight": []}
    for run, logs in zip(runs, log_weights, strict=True):
        held = independence_chain(logs, WARMUP, run.chain.rng)
        points.append(posterior.points(run.points[held]))
        residuals.append(np.vstack(run.residuals)[held])
        stats["lp"].append((logs + run.log_proposal[:length])[held])
        stats["accepted"].append(held == np.arange(WARMUP, length))
        stats["log_weight"].append(logs[WARMUP:] - logs.max())
    return EmulatorDraws(
        points=np.array(points),
        residuals=np.array(residuals),
        stats={name: np.array(values) for name, values in stats.items()},
        pareto_k=max(map(_tail_shape, log_weights)),
        effective_share=min(map(effective_share, log_weights)),
    )


def _tail_shape(log_weights: Array) -> float:
    finite = log_weights[np.isfinite(log_weights)]
    return pareto_k(finite) if len(finite) >= _FEWEST_FOR_TAIL else np.nan


def _flaw(log_weights: Array) -> str | None:
    share = effective_share(log_weights)
    if share < _POOR_SHARE:
        return f"its importance weights keep {share:.1%} of the draws"
    if share < _EVEN_SHARE and (k := _tail_shape(log_weights)) > _HEAVY_TAIL:
        return f"the importance weights have a heavy tail (Pareto k = {k:.2f})"
    return None
