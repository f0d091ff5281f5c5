"""Every evaluation of one costly function: remembered, counted against a budget, shared among workers, and stored.

Each job has a class of its own: ``Memory``, ``Budget``, ``Sessions``, ``Resumption`` and ``Changes``. :class:`History`
decides the order in which they are asked.
"""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from pymc_indirect._messages import describe_point
from pymc_indirect._runtime.budget import REPEATS, Budget
from pymc_indirect._runtime.changes import Changes
from pymc_indirect._runtime.evaluations import Evaluations
from pymc_indirect._runtime.memory import Evaluation, Key, Memory, key_of
from pymc_indirect._runtime.pool import Lost
from pymc_indirect._runtime.progress import Report
from pymc_indirect._runtime.remembered_replications import RememberedReplications
from pymc_indirect._runtime.resumption import Resumption
from pymc_indirect._runtime.sessions import Sessions
from pymc_indirect._runtime.spreading import ParallelMismatch, Spreading
from pymc_indirect._runtime.vector_function import VectorFunction
from pymc_indirect._typing import Array, PathLike, Seed
from pymc_indirect.errors import InputError

__all__ = ["REPEATS", "Adopted", "History"]

TRIAL = "first call"
"""The stage of the evaluations that look for a point where the function works."""


class Adopted(Exception):
    """A checkpoint's evaluations have become known, so whatever was about to be evaluated should be planned again."""


def _kept_by(part: str, name: str, description: str) -> Any:
    """An attribute of a history that one of its parts holds."""
    return property(
        lambda history: getattr(getattr(history, part), name),
        lambda history, value: setattr(getattr(history, part), name, value),
        doc=description,
    )


class History:
    """The evaluations of one function. Pass it to :func:`black_box` or ``Binding.tensor``.

    A quadratic block whose discrepancy comes from such a function is searched with few evaluations, and under a
    ``budget`` is emulated.

    Parameters
    ----------
    label
        Starts every message.
    functions
        The user's own, which are watched for changes.
    budget, checkpoint, timeout
        As in ``SimulatedMoments``.
    """

    rows = _kept_by("_memory", "rows", "The remembered evaluations by their key, oldest first.")
    budget = _kept_by("_budget", "limit", "The most parameter values that may ever be evaluated, or None.")
    spent = _kept_by("_budget", "spent", "How many parameter values have been evaluated.")
    timeout = _kept_by("_sessions", "timeout", "Seconds after which an evaluation is ended, or None.")
    stage = _kept_by("_sessions", "stage", "The name of the step that is running.")
    spreading = _kept_by("_sessions", "spreading", "The workers of the step that is running, or None.")
    stored = _kept_by("_resumption", "stored", "The checkpoint's evaluations, or None.")
    generation = _kept_by("_changes", "generation", "How often the function has changed.")

    def __init__(
        self,
        label: str,
        functions: Sequence[Any] = (),
        *,
        budget: int | None = None,
        checkpoint: PathLike | None = None,
        timeout: float | None = None,
    ) -> None:
        self.label = label
        self._memory = Memory()
        self._budget = Budget(label, budget)
        self._sessions = Sessions(label, timeout)
        self._resumption = Resumption(label, checkpoint, functions)
        self._changes = Changes(functions)
        self.plans_again = False
        """Whether the caller wants :class:`Adopted` to be raised."""
        self.replications = RememberedReplications(self.stored, self.timeout)

    def attach(self, function: VectorFunction, shape: tuple[int, ...], evaluations: Evaluations) -> None:
        """Tell the history which function it records.

        Parameters
        ----------
        function
            The function to evaluate.
        shape
            The shape of its result.
        evaluations
            The record of its calls and failures.
        """
        self.function = function
        self._shape = shape
        self._evaluations = evaluations
        if self.stored is not None:
            self.stored.open(shape)

    def __getstate__(self) -> dict[str, Any]:
        if self.guarded:
            return vars(self)
        return {**vars(self), "_memory": Memory(), "replications": RememberedReplications(None, None)}

    @property
    def guarded(self) -> bool:
        """Whether no evaluation may bypass the history, as compiled code and PyTensor graphs do."""
        return self.budget is not None or self.stored is not None or self.timeout is not None

    @property
    def cost(self) -> float:
        """Seconds for one evaluation, so far."""
        return self._sessions.experience.cost

    @property
    def room(self) -> float:
        """How many more parameter values may be evaluated here. A study's replications get none."""
        return self._budget.room

    def set_budget(self, budget: int) -> None:
        """Change the budget.

        Parameters
        ----------
        budget
            The most parameter values at which the function may ever be evaluated.
        """
        self._budget.set(budget)

    def seed(self, random_seed: Seed) -> int:
        """The block's seed. Without one, a run that has a checkpoint takes the seed that it started with.

        Parameters
        ----------
        random_seed
            A seed or a NumPy generator, which makes the result repeatable.

        Returns
        -------
        int
            The seed to use.
        """
        return self._resumption.seed(random_seed)

    def next_seed(self) -> int | None:
        """For a sampler without a seed, which must repeat its choices when the run is resumed.

        Returns
        -------
        int or None
            A seed, or None without a checkpoint.
        """
        return self._resumption.next_seed()

    @contextmanager
    def session(
        self, stage: str, expected: int, n_jobs: int | None = None, report: Report | None = None
    ) -> Iterator[Spreading]:
        """Keep workers for a step that makes about ``expected`` evaluations. Steps within it join it.

        Parameters
        ----------
        stage
            The step's name in the record.
        expected
            The likely number of evaluations.
        n_jobs
            The number of workers. By default it is all cores, or what ``joblib.parallel_config`` says.
        report
            A function that is told of progress.

        Returns
        -------
        iterator
            A context manager.
        """
        if (running := self._sessions.running) is not None:
            yield running
            return
        expected = int(min(expected, self.room))
        with self._changes.ignoring_own(), self._sessions.open(self.function, stage, expected, n_jobs, report) as new:
            yield new

    @property
    def _must_fetch(self) -> bool:
        """Whether even a single evaluation may not simply be made here."""
        return self.guarded or self._sessions.isolates

    def wants_batches(self, points: int) -> bool:
        """Whether :meth:`fetch` is worth its cost for a batch of this size.

        Parameters
        ----------
        points
            The size of the batch.

        Returns
        -------
        bool
            True if it is.
        """
        return self._must_fetch or self._sessions.would_share(points)

    def value(self, arguments: Sequence[Any]) -> Array:
        """The function's result, which is computed if it is not known.

        Parameters
        ----------
        arguments
            The function's arguments: any data, and then the parameters.

        Returns
        -------
        ndarray
            The result.
        """
        params = self.function.split(arguments)
        key = key_of(self.function.context, params)
        if (known := self._memory.rows.get(key)) is not None:
            return known.value.copy()
        if np.isnan(params).any():
            self._count_failure(params)
            return np.full(self._shape, np.nan)
        if self._must_fetch:
            self.fetch([arguments])
            return self.rows[key].value.copy()

        started = time.perf_counter()
        value = self.function.compute(*arguments)
        seconds = time.perf_counter() - started
        self._remember(Evaluation(key[0], params, value, seconds, self._sessions.stage), key)
        self._sessions.count_one(seconds)
        return value.copy()

    def lookup(self, arguments: Sequence[Any]) -> Evaluation | None:
        """The stored evaluation at these arguments.

        Parameters
        ----------
        arguments
            The function's arguments: any data, and then the parameters.

        Returns
        -------
        Evaluation or None
            The evaluation, or None if there is none.
        """
        params = self.function.split(arguments)
        return self.rows.get(key_of(self.function.context, params))

    def valid(self, arguments: Sequence[Any]) -> list[Evaluation]:
        """The evaluations in the context of these arguments, oldest first.

        Parameters
        ----------
        arguments
            The function's arguments: any data, and then the parameters.

        Returns
        -------
        list
            The evaluations.
        """
        self.function.split(arguments)
        return self._memory.in_context(self.function.context)

    def fetch(self, batch: Sequence[Sequence[Any]], points: Array | None = None) -> None:
        """Make the results for several lists of arguments known. ``points`` are the coordinates that they come from.

        Parameters
        ----------
        batch
            One list of arguments for each evaluation.
        points
            Their coordinates.
        """
        wanted: dict[Key, Array] = {}
        origins: dict[Key, Array] = {}
        for position, arguments in enumerate(batch):
            params = self.function.split(arguments)
            key = key_of(self.function.context, params)
            if key not in self.rows and not np.isnan(params).any():
                wanted[key] = params
                if points is not None:
                    origins[key] = points[position].copy()
        if not wanted:
            return

        found: dict[Key, Evaluation] = {}
        try:
            self._take_from_checkpoint(wanted, found)
            if missing := {key: params for key, params in wanted.items() if key not in found and key not in self.rows}:
                self._evaluate(missing, found)
        finally:
            for key in wanted:  # in the order in which they were asked for, and not that in which they ended
                if key in found:
                    found[key].point = origins.get(key)
                    self._remember(found[key], key)

    def _take_from_checkpoint(self, wanted: dict[Key, Array], found: dict[Key, Evaluation]) -> None:
        self._resumption.verify(self.function)
        while True:
            found |= self._resumption.claim([key for key in wanted if key not in found])
            if all(key in found or key in self.rows for key in wanted):
                return
            if (adopted := self._resumption.adopt(self.function.context)) is None:
                return
            for evaluation in adopted:
                self._remember(evaluation, evaluation.key)
            if self.plans_again:
                raise Adopted

    def _evaluate(self, missing: dict[Key, Array], found: dict[Key, Evaluation]) -> None:
        self._budget.require(len(missing) + len(found))
        keys, params = list(missing), np.array(list(missing.values()))
        results = self._sessions.evaluate(self.function.context, params, may_crash=self._resumption.may_crash)
        try:
            with self.session(self.stage, len(keys)), self._resumption.evaluating():
                for row, result, seconds in results:
                    found[keys[row]] = self._finished(params[row], result, seconds)
        except ParallelMismatch:
            for key in keys:
                found.pop(key, None)
            raise

    def _finished(self, params: Array, result: Array | Lost, seconds: float) -> Evaluation:
        value = np.full(self._shape, np.nan) if isinstance(result, Lost) else result.reshape(self._shape).copy()
        failure = result.reason if isinstance(result, Lost) else ""
        evaluation = Evaluation(self.function.context, params.copy(), value, seconds, self.stage, failure)
        self._resumption.save(evaluation)
        return evaluation

    def _remember(self, evaluation: Evaluation, key: Key) -> None:
        self._memory.add(evaluation, key, may_forget=self._budget.limit is None)
        self._budget.spent += 1
        if not evaluation.works:
            self._count_failure(evaluation.params, evaluation.failure)

    def _count_failure(self, params: Array, reason: str = "") -> None:
        self._sessions.experience.crashes |= bool(reason)
        self._evaluations.count_failure(self._parameter_values(params), Lost(reason) if reason else None)

    def _parameter_values(self, params: Array) -> list[Any]:
        return self.function.arguments(params)[-len(self._evaluations.parameter_names) :]

    def forget_if_quick(self, stage: str) -> None:
        """Drop an earlier step's quick evaluations, so that repeating it does not crowd out those of the search.

        Parameters
        ----------
        stage
            The step's name in the record.
        """
        if not self.guarded:
            self._memory.forget_if_quick(stage)

    def merge(self, evaluations: Iterable[Evaluation]) -> None:
        """Take over what a forked copy has evaluated, and whose failures it has counted.

        Parameters
        ----------
        evaluations
            Those of the copy.
        """
        for evaluation in evaluations:
            self._memory.add(evaluation, evaluation.key, may_forget=self.budget is None)
            self.spent += 1

    def latest(self, count: int) -> list[Evaluation]:
        """The most recent evaluations.

        Parameters
        ----------
        count
            How many to return.

        Returns
        -------
        list
            The evaluations, oldest first.
        """
        return self._memory.latest(count)

    def charge(self, evaluations: int) -> None:
        """Count parameter values at which the user's function was tried outside the history.

        Parameters
        ----------
        evaluations
            The number to count.
        """
        self.spent += evaluations

    def check_function(self, trials: Iterable[Sequence[Any]]) -> None:
        """Find arguments among ``trials`` at which the function works, and call it there again, in this process.

        Parameters
        ----------
        trials
            Lists of arguments to try.
        """
        with self.session(TRIAL, 1):
            self._check_function(trials)

    def _check_function(self, trials: Iterable[Sequence[Any]]) -> None:
        for arguments in trials:
            params = self.function.split(arguments)
            if self._resumes():
                return
            if not self.room:
                break
            first = self.value(arguments)
            if np.isfinite(first).all():
                started = time.perf_counter()
                repeats = self.function.repeats(params, first.ravel())
                self._sessions.experience.add(1, time.perf_counter() - started)
                if repeats:
                    return
                if self.stored is not None:
                    self.stored.journal.cut_back(0)
                raise InputError(
                    f"{self.label}: the function gave different results in two calls with the same arguments. It must "
                    "fix its own randomness: draw the shocks once outside it, or seed a Generator at each call."
                )
        place = describe_point(self._evaluations.parameter_names, self._parameter_values(params))
        raise InputError(
            f"{self.label}: the function failed at the initial point and at every prior draw tried, last at {place}. "
            "Check it there, or narrow the priors."
        )

    def _resumes(self) -> bool:
        """Whether a checkpoint shows that the function works. The earlier run's first calls then count again."""
        if not self._resumption.verify(self.function):
            return False
        for key, evaluation in self._resumption.claim_stage(self.function.context, TRIAL).items():
            self._remember(evaluation, key)
        return True

    def has_changed(self) -> bool:
        """Whether the function now gives other results, because something that it reads has changed.

        If so, all evaluations are forgotten.

        Returns
        -------
        bool
            True if it has changed.
        """
        if not self._changes.found(self.function, self._memory):
            return False
        if self.stored is not None:
            raise self.stored.checkpoint.mismatch("the simulator now gives other results")
        self._changes.accept()
        self.rows.clear()
        self.replications = RememberedReplications(None, self.timeout)
        return True
