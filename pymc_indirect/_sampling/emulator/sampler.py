"""Run the emulator sampler: train the chains, evaluate their proposals on all cores, and judge the weights."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_indirect._compat import pareto_k
from pymc_indirect._runtime.spreading import SpreadEvaluations
from pymc_indirect._runtime.workers import Workers
from pymc_indirect._sampling.emulator.chain import Chain, EmulatorFailure, Mode
from pymc_indirect._sampling.emulator.tempering import effective_share, independence_chain
from pymc_indirect._sampling.posterior import Posterior
from pymc_indirect._typing import Array
from pymc_indirect._validation import warn
from pymc_indirect.errors import ConvergenceWarning

_WARMUP = 30


@dataclass
class _Run:
    """One chain's proposals, and the residuals of those evaluated so far."""

    points: Array
    log_proposal: Array
    residuals: list[Array] = field(default_factory=list)

    @property
    def done(self) -> int:
        return sum(map(len, self.residuals))


@dataclass(frozen=True)
class Emulated:
    points: Array
    """Of shape (chains, draws, coordinates)."""
    residuals: Array
    stats: dict[str, Array]
    pareto_k: float
    effective_share: float


def run(
    posterior: Posterior,
    modes: Sequence[Mode],
    draws: int,
    rngs: Sequence[np.random.Generator],
    evaluations: SpreadEvaluations,
    kind: type[Chain],
    attempts: int,
) -> Emulated:
    """Raises :class:`EmulatorFailure` if the weights stay poor. After Ctrl-C it returns the draws so far."""
    target, total = posterior.target, draws + _WARMUP
    evaluations.report(description="Training emulators")
    chains, runs = _train(posterior, modes, total, rngs, evaluations, kind)

    def log_weights(run: _Run) -> Array:
        return target.log_density(run.points[: run.done], np.vstack(run.residuals)) - run.log_proposal[: run.done]

    try:
        for attempt in range(attempts):
            evaluations.expected = evaluations.count + sum(total - run.done for run in runs)
            evaluations.report(description="Correcting proposals")
            while waiting := [run for run in runs if run.done < total]:
                for run in waiting:  # in turn, so that an interruption leaves chains of equal length
                    run.residuals.append(target.residuals(run.points[run.done : run.done + evaluations.chunk()]))
            poor = {i: flaw for i, run in enumerate(runs) if (flaw := _flaw(log_weights(run)))}
            if not poor:
                break
            if attempt == attempts - 1:
                worst = min(poor, key=lambda i: effective_share(log_weights(runs[i])))
                if effective_share(log_weights(runs[worst])) < 0.3:
                    raise EmulatorFailure(poor[worst])
                warn(
                    f"pmi.sample: the proposals fit the bulk of the draws, but {poor[worst]}, so a thin tail may be "
                    'short of draws. Draw more, or compare with method="metropolis".',
                    ConvergenceWarning,
                )
                break
            evaluations.report(description="Training emulators")
            for i in poor:
                # The heaviest weights lie where the emulator most underrates the target.
                rows = np.union1d(np.argsort(log_weights(runs[i]))[-40:], np.arange(min(100, total)))
                chains[i].learn(runs[i].points[rows], np.vstack(runs[i].residuals)[rows])
                chains[i].train(from_prior=False)
                runs[i] = _Run(*chains[i].propose(total))
    except KeyboardInterrupt:
        # Keep whichever chains give the most draws at a common length.
        order = sorted(range(len(runs)), key=lambda i: -runs[i].done)
        kept = max(range(1, len(runs) + 1), key=lambda k: k * (runs[order[k - 1]].done - _WARMUP))
        total = runs[order[kept - 1]].done
        if total <= _WARMUP:
            raise
        runs, chains = [runs[i] for i in order[:kept]], [chains[i] for i in order[:kept]]

    weights = [log_weights(run)[:total] for run in runs]
    held = [independence_chain(w, _WARMUP, chain.rng) for w, chain in zip(weights, chains, strict=True)]
    stats = {
        "lp": [(w + run.log_proposal[:total])[at] for w, run, at in zip(weights, runs, held, strict=True)],
        "accepted": [at == np.arange(_WARMUP, total) for at in held],
        "log_weight": [w[_WARMUP:] - w.max() for w in weights],
    }
    return Emulated(
        np.array([posterior.points(run.points[at]) for run, at in zip(runs, held, strict=True)]),
        np.array([np.vstack(run.residuals)[at] for run, at in zip(runs, held, strict=True)]),
        {name: np.array(values) for name, values in stats.items()},
        max(map(_tail, weights)),
        min(map(effective_share, weights)),
    )


def _train(
    posterior: Posterior,
    modes: Sequence[Mode],
    total: int,
    rngs: Sequence[np.random.Generator],
    evaluations: SpreadEvaluations,
    kind: type[Chain],
) -> tuple[list[Chain], list[_Run]]:
    criterion, pool = posterior.criterion, evaluations.workers
    # For a quick simulator, fitting the emulators is most of the work, so whole chains go to the workers.
    whole = pool.forks and pool.count > 1 and len(rngs) > 1 and evaluations.cost < 0.002 and kind is Chain

    def train(rng: np.random.Generator) -> tuple[Chain, _Run, Array]:
        if whole:
            criterion.evaluate = criterion.function
        before = criterion.counts.copy()
        chain = kind(posterior.target, modes, rng)
        chain.train()
        if chain.accuracy < 0.04:
            raise EmulatorFailure("it does not predict fresh simulations")
        return chain, _Run(*chain.propose(total)), criterion.counts - before

    with Workers(train, min(pool.count, len(rngs))) as workers:
        if whole:
            workers.start()
        trained = list(workers.map(rngs))
    for chain, _, counts in trained if whole else ():
        chain.target = posterior.target
        criterion.counts += counts
        evaluations.count += int(counts[0])
    return [chain for chain, _, _ in trained], [run for _, run, _ in trained]


def _tail(log_weights: Array) -> float:
    finite = log_weights[np.isfinite(log_weights)]
    return pareto_k(finite) if len(finite) >= 100 else np.nan


def _flaw(log_weights: Array) -> str | None:
    share = effective_share(log_weights)
    if share < 0.05:
        return f"its importance weights keep {share:.1%} of the draws"
    # Among nearly equal weights, the shape of the tail describes harmless ripples.
    if share < 0.7 and (k := _tail(log_weights)) > 0.7:
        return f"the importance weights have a heavy tail (Pareto k = {k:.2f})"
    return None
