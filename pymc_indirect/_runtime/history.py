"""Every evaluation of one costly function: remembered, counted against a budget, shared among workers, and stored.

Each job has a class of its own: ``Memory``, ``Budget``, ``Sessions``, ``Resumption`` and ``Changes``. :class:`History`
decides the order in which they are asked.
"""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np

from pymc_indirect._messages import describe_point, inform
from pymc_indirect._runtime.admission import ParallelMismatch
from pymc_indirect._runtime.budget import REPEATS, Budget
from pymc_indirect._runtime.changes import Changes
from pymc_indirect._runtime.evaluations import Evaluations
from pymc_indirect._runtime.lost import Lost, would_wait_longer
from pymc_indirect._runtime.memory import Evaluation, Key, Memory, key_of
from pymc_indirect._runtime.progress import Report
from pymc_indirect._runtime.remembered_replications import RememberedReplications
from pymc_indirect._runtime.resumption import Resumption
from pymc_indirect._runtime.sessions import Sessions
from pymc_indirect._runtime.spreading import Spreading
from pymc_indirect._runtime.stored_history import StoredHistory
from pymc_indirect._runtime.tolerance import STANDARD_ERRORS
from pymc_indirect._runtime.vector_function import VectorFunction
from pymc_indirect._typing import Array, PathLike, Seed
from pymc_indirect._validation import integer_seed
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
        The user's own. A checkpoint notes their source, and a change of them clears any solutions that they keep.
    budget, checkpoint, timeout
        As in ``SimulatedMoments``.
    """

    rows = _kept_by("_memory", "rows", "The remembered evaluations by their key, oldest first.")
    budget = _kept_by("_budget", "limit", "The most parameter values that may ever be evaluated, or None.")
    spent = _kept_by("_budget", "spent", "How many parameter values have been evaluated.")
    timeout = _kept_by("_sessions", "timeout", "Seconds after which an evaluation is ended, or None.")
    stage = _kept_by("_sessions", "stage", "The name of the step that is running.")
    spreading = _kept_by("_sessions", "spreading", "The workers of the step that is running, or None.")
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
        self._resumption = None if checkpoint is None else Resumption(label, checkpoint, functions)
        self._changes = Changes(functions)
        self.plans_again = False
        """Whether the caller wants :class:`Adopted` to be raised."""
        self.replications = RememberedReplications(self._resumption, self.timeout)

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
        if self._resumption is not None:
            self._resumption.open(function, shape)

    def __getstate__(self) -> dict[str, Any]:
        if self.guarded:
            return vars(self)
        return {**vars(self), "_memory": Memory(), "replications": RememberedReplications(None, None)}

    @property
    def stored(self) -> StoredHistory | None:
        """The checkpoint's evaluations that have not been asked for yet; None without a checkpoint."""
        return None if self._resumption is None else self._resumption.stored

    @property
    def _checkpoint(self) -> Resumption | None:
        """None also in workers and in a study's replications, which neither read nor write it."""
        return self._resumption if self._resumption is not None and self._resumption.home.is_here else None

    def _holding_checkpoint(self) -> AbstractContextManager[None]:
        return nullcontext() if (checkpoint := self._checkpoint) is None else checkpoint.held()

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
        return integer_seed(random_seed) if self._resumption is None else self._resumption.seed(random_seed)

    def next_seed(self) -> int | None:
        """For a sampler without a seed, which must repeat its choices when the run is resumed.

        Returns
        -------
        int or None
            A seed, or None without a checkpoint.
        """
        return None if self._resumption is None else self._resumption.next_seed()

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
        with self._holding_checkpoint(), self._sessions.open(self.function, stage, expected, n_jobs, report) as new:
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
        if self._must_fetch or self._changes.doubt is not None:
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
            with self._holding_checkpoint():
                self._settle()
                self._take_from_checkpoint(wanted, found)
                missing = {key: params for key, params in wanted.items() if key not in found and key not in self.rows}
                if missing:
                    self._budget.require(len(missing) + len(found))
                    self._evaluate(missing, found)
        finally:
            for key in wanted:  # in the order in which they were asked for, and not that in which they ended
                if key in found:
                    found[key].point = origins.get(key)
                    self._remember(found[key], key)

    def _take_from_checkpoint(self, wanted: dict[Key, Array], found: dict[Key, Evaluation]) -> None:
        if (checkpoint := self._checkpoint) is None:
            return
        while True:
            found |= checkpoint.stored.claim([key for key in wanted if key not in found and key not in self.rows])
            self._retry_timeouts(found.values())
            if all(key in found or key in self.rows for key in wanted):
                return
            if (adopted := checkpoint.stored.adopt(self.function.context)) is None:
                return
            self._take_over([one for one in adopted if one.key not in found])
            if self.plans_again:
                raise Adopted

    def _take_over(self, stored: Iterable[Evaluation]) -> None:
        """One that passed a shorter timeout has told nothing. It is tried again only if the search asks for it."""
        for evaluation in stored:
            if evaluation.key not in self.rows and not would_wait_longer(self.timeout, evaluation.failure):
                self._remember(evaluation, evaluation.key)

    def _retry_timeouts(self, stored: Iterable[Evaluation]) -> None:
        """Evaluate again, in place, those that passed a shorter timeout than the present one."""
        late = {one.key: one for one in stored if one.failure and would_wait_longer(self.timeout, one.failure)}
        if not late:
            return
        again: dict[Key, Evaluation] = {}
        try:
            self._evaluate({key: one.params for key, one in late.items()}, again)
        finally:
            for key, new in again.items():
                late[key].value, late[key].seconds, late[key].failure = new.value, new.seconds, new.failure

    def _evaluate(self, missing: dict[Key, Array], found: dict[Key, Evaluation]) -> None:
        keys, params = list(missing), np.array(list(missing.values()))
        checkpoint, witness = self._checkpoint, self._memory.witnesses.get(self.function.context)
        may_crash = checkpoint is not None and checkpoint.may_crash
        try:
            with self.session(self.stage, len(keys)), nullcontext() if checkpoint is None else checkpoint.evaluating():
                for row, result, seconds in self._sessions.evaluate(
                    self.function, params, witness, may_crash=may_crash
                ):
                    found[keys[row]] = self._finished(params[row], result, seconds)
                    if checkpoint is not None:
                        checkpoint.save(found[keys[row]])
        except ParallelMismatch:
            self._withdraw([found.pop(key) for key in keys if key in found])
            raise

    def _finished(self, params: Array, result: Array | Lost, seconds: float) -> Evaluation:
        value = np.full(self._shape, np.nan) if isinstance(result, Lost) else result.reshape(self._shape).copy()
        failure = result.reason if isinstance(result, Lost) else ""
        return Evaluation(self.function.context, params.copy(), value, seconds, self.stage, failure)

    def _withdraw(self, evaluations: Sequence[Evaluation]) -> None:
        if (checkpoint := self._checkpoint) is not None:
            checkpoint.withdraw([one.params for one in evaluations])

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

        With a checkpoint, a stored evaluation is repeated instead. A difference is judged in standard errors, and so
        only when the block is completed, or another evaluation is asked for.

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
            if (checkpoint := self._checkpoint) is not None and checkpoint.ask():
                return
            if not self.room:
                break
            if np.isfinite(self.value(arguments)).all():
                self._repeat_first(self.rows[key_of(self.function.context, params)])
                return
        place = describe_point(self._evaluations.parameter_names, self._parameter_values(params))
        raise InputError(
            f"{self.label}: the function failed at the initial point and at every prior draw tried, last at {place}. "
            "Check it there, or narrow the priors."
        )

    def _repeat_first(self, first: Evaluation) -> None:
        started = time.perf_counter()
        second = self.function.repeat(first.params)
        self._sessions.experience.add(1, time.perf_counter() - started)
        self._changes.note_checked(first.context)
        if not np.array_equal(first.value.ravel(), second):
            self._changes.doubt = first, second

    def _settle(self) -> None:
        """Refuse a function that did not repeat its first evaluation, or does not repeat those of its checkpoint."""
        if self._changes.doubt is not None:
            first, second = self._changes.doubt
            if not self.function.agree(first.params, first.value.ravel(), second):
                self._withdraw([first])
                raise InputError(
                    f"{self.label}: the function gave different results in two calls with the same arguments. It must "
                    "fix its own randomness: draw the shocks once outside it, or seed a Generator at each call. If a "
                    "solver has a warm start from an earlier call, tighten its tolerance until the statistics repeat "
                    f"to {STANDARD_ERRORS:g} of their standard errors."
                )
            self._changes.doubt = None
        if (checkpoint := self._checkpoint) is not None and checkpoint.admit():
            context = self.function.context
            self._changes.note_checked(context)
            # The earlier run's first calls count again, though this one has not needed them.
            trials = [one.key for one in checkpoint.stored.unclaimed(context) if one.stage == TRIAL]
            self._take_over(checkpoint.stored.claim(trials).values())

    def _rely_on(self, witness: Evaluation) -> None:
        """For the block, which knows which evaluation is best to repeat."""
        self._memory.choose_witness(witness)
        if (checkpoint := self._checkpoint) is not None:
            checkpoint.save_witness(witness)

    def has_changed(self) -> bool:
        """Whether the function now gives other results. If so, all evaluations are forgotten.

        It repeats one evaluation in the context of the latest arguments, in this process. That costs a call, which is
        made at most once in each call of this package, and never beyond a budget. With a checkpoint, a change raises a
        ``CheckpointMismatchError``, since a folder belongs to one model.

        Returns
        -------
        bool
            True if it has changed.
        """
        function, context = self.function, self.function.context
        with self._holding_checkpoint():
            self._settle()
        if not self._changes.is_due(context):
            return False
        witness = self._memory.witnesses.get(context)
        if witness is None:
            self._changes.note_unchecked(context)
            return False
        is_paid = self._budget.pay_for_check(function.repeats + self._sessions.experience.compared)
        if not is_paid or function.agree(witness.params, witness.value.ravel(), function.repeat(witness.params)):
            self._changes.note_checked(context)
            return False

        if self._resumption is not None:
            raise self._resumption.checkpoint.mismatch("the simulator now gives other results")
        place = describe_point(self._evaluations.parameter_names, self._parameter_values(witness.params))
        inform(f"{self.label}: your function now gives other results at {place}, so the block starts afresh.")
        self._changes.note_changed(context)
        self._memory = Memory()
        self._sessions.distrust_workers()
        self.replications = RememberedReplications(None, self.timeout)
        return True
