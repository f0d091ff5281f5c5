"""Every evaluation of one costly function: remembered, counted against a budget, shared among workers, and stored."""

import multiprocessing
import os
import time
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import islice
from typing import Any

import numpy as np

from pymc_indirect._messages import describe_point
from pymc_indirect._runtime.evaluations import Evaluations
from pymc_indirect._runtime.pool import Lost
from pymc_indirect._runtime.progress import Report, progress_lines
from pymc_indirect._runtime.remembered_replications import RememberedReplications
from pymc_indirect._runtime.solutions import SolvedOnce
from pymc_indirect._runtime.spreading import POINTS_CHECKED, Experience, ParallelMismatch, Spreading
from pymc_indirect._runtime.stored_history import Evaluation, Key, StoredHistory, key_of
from pymc_indirect._runtime.surroundings import surroundings
from pymc_indirect._runtime.tasks import inside_task
from pymc_indirect._runtime.vector_function import VectorFunction
from pymc_indirect._runtime.workers import LEAST_START_COST
from pymc_indirect._typing import Array, PathLike, Seed
from pymc_indirect._validation import count, integer_seed, positive
from pymc_indirect.errors import BudgetError, InputError

REPEATS = 1 + POINTS_CHECKED
"""Calls that a budget sets aside for checking that the function repeats itself: alone, and on workers."""

# Without a budget the oldest evaluations are forgotten beyond this many, or fewer if they take this many bytes.
_MOST_REMEMBERED = 20_000
_FEWEST_REMEMBERED = 4096
_MOST_BYTES = 32 * 2**20

_QUICK_SECONDS = 1e-3

TRIAL = "first call"
"""The stage of the evaluations that look for a point where the function works."""


class Adopted(Exception):
    """A checkpoint's evaluations have become known, so whatever was about to be evaluated should be planned again."""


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

    Attributes
    ----------
    spent
        How many parameter values have been evaluated.
    """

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
        self.spent = 0
        self.generation = 0
        """How often the function has changed."""
        self.budget = None if budget is None else count(budget, f"{label}: budget")
        self.timeout = None if timeout is None else positive(timeout, f"{label}: timeout")
        self.stored = None if checkpoint is None else StoredHistory(checkpoint, functions)
        self.rows: OrderedDict[Key, Evaluation] = OrderedDict()
        self.stage = "other"
        self.plans_again = False
        """Whether the caller wants :class:`Adopted` to be raised."""
        self.spreading: Spreading | None = None
        self._functions = list(functions)
        self._surroundings = surroundings(functions)
        self._experience = Experience()
        self.replications = RememberedReplications(self.stored, self.timeout)
        self._workers_context = np.nan
        self._seeds_given = 0
        self._home = os.getpid(), inside_task()
        self._session_pid = 0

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
        bytes_each = np.dtype(float).itemsize * max(int(np.prod(shape)), 1)
        self._capacity = int(np.clip(_MOST_BYTES // bytes_each, _FEWEST_REMEMBERED, _MOST_REMEMBERED))
        if self.stored is not None:
            self.stored.open(shape)

    def __getstate__(self) -> dict[str, Any]:
        kept = {} if self.guarded else {"rows": OrderedDict(), "replications": RememberedReplications(None, None)}
        return {**vars(self), **kept, "spreading": None, "_surroundings": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Copies in workers would each spend the whole of what is left.
        is_worker = inside_task() or multiprocessing.parent_process()
        self._home = (0 if is_worker else os.getpid()), False

    @property
    def guarded(self) -> bool:
        """Whether no evaluation may bypass the history, as compiled code and PyTensor graphs do."""
        return self.budget is not None or self.stored is not None or self.timeout is not None

    @property
    def cost(self) -> float:
        """Seconds for one evaluation, so far."""
        return self._experience.cost

    @property
    def room(self) -> float:
        """How many more parameter values may be evaluated here. A study's replications get none."""
        if self.budget is None:
            return np.inf
        return max(self.budget - REPEATS - self.spent, 0) if self._home == (os.getpid(), inside_task()) else 0

    def set_budget(self, budget: int) -> None:
        """Change the budget.

        Parameters
        ----------
        budget
            The most parameter values at which the function may ever be evaluated.
        """
        self.budget = count(budget, f"{self.label}: budget, which counts what has been evaluated,", max(self.spent, 1))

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
        return integer_seed(random_seed) if self.stored is None else self.stored.seed(random_seed)

    def next_seed(self) -> int | None:
        """For a sampler without a seed, which must repeat its choices when the run is resumed.

        Returns
        -------
        int or None
            A seed, or None without a checkpoint.
        """
        if self.stored is None:
            return None
        self._seeds_given += 1
        return integer_seed(np.random.default_rng([self.stored.seed(), self._seeds_given]))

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
        if (running := self._running_session) is not None:
            yield running
            return
        spreading = Spreading(
            self.function,
            int(min(expected, self.room)),
            n_jobs=n_jobs,
            report=report or progress_lines(f"{self.label}, {stage}"),
            timeout=self.timeout,
            experience=self._experience,
        )
        self.spreading, self.stage, self._session_pid = spreading, stage, os.getpid()
        was_unchanged = self._surroundings == surroundings(self._functions)
        try:
            with spreading:
                yield spreading
        finally:
            if was_unchanged:  # what the function itself has changed is scratch space
                self._surroundings = surroundings(self._functions)
            self.spreading, self.stage = None, "other"

    @property
    def _running_session(self) -> Spreading | None:
        """A forked copy must not use its parent's workers."""
        return self.spreading if self._session_pid == os.getpid() else None

    @property
    def _must_fetch(self) -> bool:
        """Whether even a single evaluation may not simply be made here."""
        return self.guarded or self._experience.crashes or (self.spreading is not None and self.spreading.isolated)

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
        if self._must_fetch:
            return True
        if (running := self._running_session) is not None:
            return not self._experience.points or running.uses_workers(points)
        return self._experience.cost * points > LEAST_START_COST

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
        if (known := self.rows.get(key)) is not None:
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
        self._experience.add(1, seconds)
        self._remember(Evaluation(key[0], params, value, seconds, self.stage), key)
        if (running := self._running_session) is not None:
            running.advance(1)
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
        return [one for one in self.rows.values() if one.context == self.function.context]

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
        if self.stored is None:
            return
        self.stored.verify(self.function, self.label)
        while True:
            for key in wanted:
                if key not in found and (claimed := self.stored.claim(key)) is not None:
                    found[key] = claimed
            if all(key in found or key in self.rows for key in wanted):
                return
            if (adopted := self.stored.adopt(self.function.context)) is None:
                return
            for evaluation in adopted:
                self._remember(evaluation)
            if self.plans_again:
                raise Adopted

    def _evaluate(self, missing: dict[Key, Array], found: dict[Key, Evaluation]) -> None:
        if len(missing) + len(found) > self.room:
            raise self._exhausted()
        keys, params = list(missing), np.array(list(missing.values()))
        stored = self.stored
        size_before = stored.journal.size if stored else 0
        with self.session(self.stage, len(keys)) as spreading:
            if self._workers_context != self.function.context:
                spreading.restart()
                self._workers_context = self.function.context
            suspects_crash = stored is not None and stored.may_crash and not spreading.isolated
            spreading.isolated |= suspects_crash
            try:
                with stored.checkpoint.running_users_code() if stored else nullcontext():
                    for rows, values, seconds in spreading.as_completed(params, singly=True):
                        for position, row in enumerate(rows):
                            result = values if isinstance(values, Lost) else values[position]
                            found[keys[row]] = self._finished(params[row], result, seconds)
            except ParallelMismatch:
                for key in keys:
                    found.pop(key, None)
                if stored:
                    stored.journal.cut_back(size_before)
                raise
            if stored is not None and suspects_crash:
                stored.may_crash = False
                spreading.isolated = self._experience.crashes

    def _finished(self, params: Array, result: Array | Lost, seconds: float) -> Evaluation:
        value = np.full(self._shape, np.nan) if isinstance(result, Lost) else result.reshape(self._shape).copy()
        failure = result.reason if isinstance(result, Lost) else ""
        evaluation = Evaluation(self.function.context, params.copy(), value, seconds, self.stage, failure)
        if self.stored is not None:
            self.stored.save(evaluation)
        return evaluation

    def _remember(self, evaluation: Evaluation, key: Key | None = None) -> None:
        self.rows[key or key_of(evaluation.context, evaluation.params)] = evaluation
        self.spent += 1
        if self.budget is None and len(self.rows) > self._capacity:
            self.rows.popitem(last=False)
        if np.isnan(evaluation.value.flat[0]):
            self._count_failure(evaluation.params, evaluation.failure)

    def _count_failure(self, params: Array, reason: str = "") -> None:
        self._experience.crashes |= bool(reason)
        self._evaluations.count_failure(self._parameter_values(params), Lost(reason) if reason else None)

    def _parameter_values(self, params: Array) -> list[Any]:
        return self.function.arguments(params)[-len(self._evaluations.parameter_names) :]

    def _exhausted(self) -> BudgetError:
        if self._home != (os.getpid(), inside_task()):
            return BudgetError(
                f"{self.label}: a budget cannot be spent by workers or in a study's replications. Use pmi.fit and "
                "pmi.sample, which work from an emulator; or build the block without a budget."
            )
        return BudgetError(
            f"{self.label}: its budget of {self.budget} evaluations is used up. Raise it with "
            "block.update(budget=...); nothing is lost. pmi.fit and pmi.sample keep within a budget, and PyMC's own "
            "samplers do not."
        )

    def forget_if_quick(self, stage: str) -> None:
        """Drop an earlier step's quick evaluations, so that repeating it does not crowd out those of the search.

        Parameters
        ----------
        stage
            The step's name in the record.
        """
        if not self.guarded:
            kept = [
                (key, one) for key, one in self.rows.items() if one.stage != stage or not one.seconds < _QUICK_SECONDS
            ]
            self.rows = OrderedDict(kept)

    def merge(self, evaluations: Iterable[Evaluation]) -> None:
        """Take over what a forked copy has evaluated, and whose failures it has counted.

        Parameters
        ----------
        evaluations
            Those of the copy.
        """
        for evaluation in evaluations:
            self.rows[key_of(evaluation.context, evaluation.params)] = evaluation
            self.spent += 1
        while len(self.rows) > self._capacity:
            self.rows.popitem(last=False)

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
        return list(islice(reversed(self.rows.values()), count))[::-1]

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
                self._experience.add(1, time.perf_counter() - started)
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
        if self.stored is None or not self.stored.verify(self.function, self.label):
            return False
        for evaluation in self.stored.unclaimed(self.function.context):
            key = key_of(evaluation.context, evaluation.params)
            if evaluation.stage == TRIAL and self.stored.claim(key) is not None:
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
        before, self._surroundings = self._surroundings, surroundings(self._functions)
        self.function.reread()
        if before is None or before == self._surroundings:
            return False
        for function in self._functions:
            if isinstance(function, SolvedOnce):
                function.solutions.forget()
        works = (one for one in reversed(self.rows.values()) if not np.isnan(one.value.flat[0]))
        latest = next((one for one in works if one.context == self.function.context), None)
        if latest is None or self.function.repeats(latest.params, latest.value.ravel()):
            self._surroundings = surroundings(self._functions)
            return False
        if self.stored is not None:
            self._surroundings = before
            raise self.stored.checkpoint.mismatch("the simulator now gives other results")
        self.rows.clear()
        self.generation += 1
        self.replications = RememberedReplications(None, self.timeout)
        return True
