"""A history's use of its checkpoint: whether the function may have it, what it takes, and what it adds.

The evaluations of a context are used only after the function has repeated one of them, and nothing is added to them
before. So all that a context holds comes from one model, however many runs have written it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from pymc_indirect._messages import inform, plural, quoted, warn
from pymc_indirect._runtime import records
from pymc_indirect._runtime.checkpoints import Checkpoint, code_digest
from pymc_indirect._runtime.memory import Evaluation, Key
from pymc_indirect._runtime.records import Line, Records
from pymc_indirect._runtime.stored_history import StoredHistory
from pymc_indirect._runtime.tasks import Home
from pymc_indirect._runtime.tolerance import STANDARD_ERRORS
from pymc_indirect._runtime.vector_function import VectorFunction
from pymc_indirect._typing import Array, PathLike, Seed
from pymc_indirect._validation import integer_seed

_OTHER_RESULTS = (
    "the simulator gives other results at a stored point (as a solver with a warm start also does, until its "
    f"tolerance is tightened to below {STANDARD_ERRORS} standard errors)"
)

_REPEATS_OF_NEW_CODE = 4
"""A checkpoint is checked by repeating one evaluation, or so many if the functions' source has changed."""


class Resumption:
    """``functions`` are the user's own. Away from its home it neither reads nor writes.

    Attributes
    ----------
    may_crash
        Whether the last run died in the user's code, so that the next batch should go to workers.
    """

    def __init__(self, label: str, folder: PathLike, functions: Sequence[Any]) -> None:
        self.label = label
        self.checkpoint = Checkpoint(folder, "evaluations", records.VERSION)
        self.stored = StoredHistory()
        self.may_crash = self.checkpoint.died_in_users_code
        self.home = Home()
        self._records = Records(self.checkpoint)
        self._code = code_digest(*functions)
        self._seed: int | None = None
        self._seeds_given = 0
        self._has_begun = False
        self._admitted: set[float] = set()
        self._stored_names: dict[float, list[str] | None] = {}
        """For contexts whose statistics are matched by position, and so keep the names that they have."""
        self._answers: dict[Key, Array] = {}
        """The function's results at stored points, which are yet to be judged."""

    def seed(self, random_seed: Seed = None) -> int:
        """Without a seed, a resumed run takes the one it started with."""
        if self._seed is None:
            self._seed = self.checkpoint.seed(random_seed)
        return self._seed

    def next_seed(self) -> int:
        self._seeds_given += 1
        return integer_seed(np.random.default_rng([self.seed(), self._seeds_given]))

    def open(self, function: VectorFunction, shape: tuple[int, ...]) -> None:
        self._function = function
        self._shape = shape
        self.checkpoint.open({"seed": self.seed()}, compare=False)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold the folder, and take in what other runs have added since it was last held."""
        with self.checkpoint.held():
            self._records.read()
            yield

    def ask(self) -> bool:
        """Call the function at a stored point, and leave the verdict to :meth:`admit`. False if there is none."""
        lines = self._records.contents[self._function.context].comparable()
        if lines:
            self._answer(lines[-1])
        return bool(lines)

    def _answer(self, line: Line) -> Array:
        stored = line.evaluation
        if len(stored.params) != self._function.size:
            raise self.checkpoint.mismatch(f"it has {len(stored.params)} parameters, and not {self._function.size}")
        if stored.key not in self._answers:
            self._answers[stored.key] = self._function.repeat(stored.params)
        return self._answers[stored.key]

    def admit(self) -> bool:
        """Take over what is stored in the function's context, or refuse it. True if that took a test."""
        context = self._function.context
        contents = self._records.contents[context]
        lines = [] if context in self._admitted else contents.comparable()
        if lines:
            self._test(lines)
            self._admitted.add(context)
        elif context not in self._admitted:
            self._begin_context(context)
            return False

        unused = self.stored.take_over(contents, self._names(context), self._shape)
        if lines:
            self._has_begun = True
            inform(f"{self.label}: resuming with {len(self.stored.unclaimed(context))} stored evaluations.")
        if unused:
            inform(
                f"{self.label}: {unused} stored {plural(unused, 'evaluation')} with fewer statistics cannot be used."
            )
        return bool(lines)

    def _test(self, lines: list[Line]) -> None:
        is_new_code = None not in (self._code, self._records.code) and self._code != self._records.code
        positions = np.linspace(len(lines) - 1, 0, _REPEATS_OF_NEW_CODE if is_new_code else 1).astype(int)
        try:
            self._match_statistics(lines[-1])
            if not all(self._repeats(lines[position]) for position in dict.fromkeys(positions[1:].tolist())):
                raise self.checkpoint.mismatch(_OTHER_RESULTS)
        finally:
            self._answers.clear()
        if is_new_code:
            warn(
                f"{self.label}: the simulator's code has changed since {self.checkpoint.folder} was written. It "
                "repeats the stored results where it was tried, so they are used. If it differs elsewhere, name a new "
                "folder."
            )
            self._records.write_code(self._code)

    def _match_statistics(self, line: Line) -> None:
        """By label; or else by position, since they may have no labels or new ones."""
        context, names, stored_names = line.evaluation.context, self._function.names, line.columns.names
        size, stored_size = int(np.prod(self._shape)), line.evaluation.value.size
        has_labels = None not in (names, stored_names) and line.columns.positions(names) is not None
        if has_labels and self._repeats(line):
            return
        if size == stored_size and self._repeats(line, by_position=True):
            if stored_names is not None:
                self._stored_names[context] = stored_names
            elif names is not None:
                self._name_lines(line, names)
            return
        if not has_labels and names is not None and stored_names is not None:
            fault = f"it lacks the statistics {quoted(name for name in names if name not in stored_names)}"
        elif not has_labels and size != stored_size:
            fault = f"it has {stored_size} statistics and not {size}, and only labelled ones can be matched"
        else:
            fault = f"{_OTHER_RESULTS}, or its statistics are in another order"
        raise self.checkpoint.mismatch(fault)

    def _name_lines(self, line: Line, names: list[str]) -> None:
        with suppress(OSError):  # a finished run may be read from an archive
            self._records.write_names(line.evaluation.context, names)
        line.columns.names = names

    def _repeats(self, line: Line, *, by_position: bool = False) -> bool:
        stored = line.evaluation
        positions = slice(None) if by_position else line.columns.positions(self._names(stored.context))
        return positions is not None and self._function.agree(
            stored.params, stored.value[positions], self._answer(line)
        )

    def _names(self, context: float) -> list[str] | None:
        return self._stored_names.get(context, self._function.names)

    def _begin_context(self, context: float) -> None:
        contents = self._records.contents
        # Failures alone cannot show that they are this function's, and it has probably been mended since.
        self._records.write_withdrawal(context, [line.evaluation.params for line in contents[context].lines])
        if not self._has_begun and (others := sum(len(one.lines) for one in contents.values())):
            warn(
                f"{self.label}: none of the {others} evaluations in the checkpoint {self.checkpoint.folder} can be "
                "used, because they were made with other shocks, data or constant arguments, if only in the last "
                "digit. They are kept, and this run starts afresh. To resume, restore those and the seed exactly."
            )
        self._has_begun = True

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        with self.checkpoint.running_users_code():
            yield
        self.may_crash = False

    def save(self, evaluation: Evaluation) -> None:
        if not np.isfinite(evaluation.params).all():
            return
        self._records.write_code(self._code)
        self._records.write_names(evaluation.context, self._names(evaluation.context))
        self._records.write_evaluation(evaluation, self.stored.run)
        if evaluation.works:
            self._admitted.add(evaluation.context)

    def save_witness(self, evaluation: Evaluation) -> None:
        """For the next run to repeat. It is no loss if that cannot be written."""
        with suppress(OSError), self.held():
            self._records.write_names(evaluation.context, self._names(evaluation.context))
            self._records.write_witness(evaluation)

    def withdraw(self, points: Iterable[Array]) -> None:
        """Tell later runs not to use the evaluations at these points."""
        with self.held():
            self._records.write_withdrawal(self._function.context, points)

    def batch(self, key_for: Callable[[int], str]) -> Array | None:
        return self.stored.batch(key_for) if self.home.is_here else None

    def save_batch(self, key: str, batch: Array) -> None:
        context = self._function.context
        if self.home.is_here and context in self._admitted and np.isfinite(batch).all():
            with self.held():
                self._records.write_names(context, self._names(context))
                self._records.write_replications(context, key, batch)
