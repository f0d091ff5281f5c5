"""A model's blocks, refreshed and ready for inference."""

from functools import cached_property

import numpy as np

from pymc_indirect._blocks.base import blocks_of_type
from pymc_indirect._blocks.criterion import Criterion, Term, other_potentials, rest_of_model
from pymc_indirect._blocks.description import GROUPS
from pymc_indirect._blocks.first_step.findings import Findings, first_step_estimates
from pymc_indirect._blocks.given_values import GivenValues
from pymc_indirect._blocks.inequality import InequalityBlock
from pymc_indirect._blocks.likelihood import likelihood_blocks
from pymc_indirect._blocks.penalty import Penalty
from pymc_indirect._blocks.quadratic import QuadraticBlock, quadratic_blocks
from pymc_indirect._blocks.survey.stand_in import StandIn
from pymc_indirect._blocks.survey.survey import Survey
from pymc_indirect._fitting.budgeted import Budgeted
from pymc_indirect._fitting.pairing import paired_groups, warn_of_shared_data, warn_of_shared_first_stage
from pymc_indirect._graph.editing import model_of
from pymc_indirect._graph.space import Space
from pymc_indirect._messages import quoted
from pymc_indirect._numerics.differences import Batched
from pymc_indirect._numerics.optimize.estimate import Estimate, estimate_near
from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError
from pymc_indirect.ops.markers import block_kind
from pymc_indirect.ops.routine import count_failures
from pymc_indirect.typing import Model


class Problem:
    """A model's blocks by kind, and the space of all its free variables.

    Attributes
    ----------
    blocks
        The quadratic ones. The others are ``likelihoods``, ``inequalities`` and ``penalties``.
    jagged
        Whether the criterion has jumps, as far as the first steps and the searches so far have found.
    budgeted
        Whether some block has a budget. Criteria are then emulated, unless they are asked to be exact.
    given
        The model's ``pmi.Given`` values.
    direct
        Marks the coordinates that the blocks see, as opposed to those that only shape a prior.
    paired
        Groups of positions in ``blocks`` with the same rows, whose covariance with each other is estimated.
    """

    def __init__(self, model: Model | None, caller: str, *, quadratic: bool = True) -> None:
        """``quadratic`` says that the caller works on quadratic blocks only."""
        self.model = model_of(model, caller)
        self.blocks = [block.refresh() for block in quadratic_blocks(self.model)]
        self.likelihoods = [block.refresh() for block in likelihood_blocks(self.model)]
        self.inequalities = [block.refresh() for block in blocks_of_type(self.model, InequalityBlock)]
        self.penalties = blocks_of_type(self.model, Penalty)
        potentials = [one for one in other_potentials(self.model) if block_kind(one) != "penalty"]
        self._likelihood_terms = [*potentials, *self.model.observed_RVs]
        if not (self.blocks or self._likelihood_terms):
            raise InputError(
                f"{caller}: the model has no block from pymc_indirect.likelihoods, and no potential or observed "
                "variable that could be its likelihood. Add one."
            )
        if quadratic:
            self.require_quadratic(caller)

        self.space = Space.of(self.model)
        self.jagged = any(Findings.of(block).jagged for block in self.blocks)
        outputs = [block.tensor("discrepancy") for block in self.blocks]
        if not self.blocks:
            outputs += [block.tensor("log likelihood") for block in self.likelihoods]
            outputs += [block.tensor("t") for block in self.inequalities]
        self.direct = self.space.reaching(outputs) if outputs else np.ones(self.space.size, dtype=bool)

        self.paired = paired_groups(self.blocks)
        self.given = GivenValues.of_model(self.model, caller)
        self.survey = Survey(self.blocks, self.space)
        self.budgeted = self.survey.budgeted

    @property
    def likelihood_label(self) -> str:
        """For messages about a model without a quadratic block."""
        return self.likelihoods[0].label if self.likelihoods else f'"{self._likelihood_terms[0].name}"'

    def require_quadratic(self, caller: str) -> None:
        self.require_point_identification(caller)
        if not self.blocks:
            raise InputError(
                f"{caller} works on quadratic blocks, and {self.likelihood_label} is a likelihood. pmi.fit gives it "
                "sandwich errors."
            )

    def require_known_correlations(self, caller: str) -> None:
        for block in self.blocks:
            if block.has(GROUPS):
                raise InputError(
                    f"{caller} needs the whole covariance of the statistics, and that of {block.label} is a WorstCase. "
                    "Use pmi.fit, whose errors, tests and derived quantities allow for any correlation."
                )

    def require_point_identification(self, caller: str) -> None:
        if self.inequalities:
            raise InputError(
                f"{caller}: {self.inequalities[0].label} identifies a set, so a point with standard errors would "
                "mislead. Use pmi.sample, then pmi.identified_set."
            )

    @property
    def failures(self) -> int:
        """Evaluations without a finite result so far."""
        return count_failures([*self.model.potentials, *self.model.observed_RVs])

    @property
    def warm_started(self) -> bool:
        """Whether the model is one block, whose first step followed its single optimum to new data."""
        alone = len(self.model.potentials) == 1 and not self.model.observed_RVs
        return alone and bool(self.blocks) and bool(Findings.of(self.blocks[0]).warm_started)

    def first_step_estimates(self) -> Array:
        return first_step_estimates(self.blocks, self.space)

    def criterion(self, *, priors: bool, jacobian: bool = False) -> Criterion:
        rest = rest_of_model(self.space, priors=priors, jacobian=jacobian)
        terms = [Term.of(block) for block in self.blocks]
        return Criterion(self.space, terms, rest, emulator=self.under_budget if self.budgeted else None)

    @cached_property
    def under_budget(self) -> Budgeted:
        """Only for a model that is ``budgeted``."""
        if any(block.quadratic_options.continuously_updated for block in self.blocks):
            raise InputError('A block with a budget cannot be joined by one with weights="cue". Use "iterated".')
        criterion = Criterion(self.space, [Term.of(block) for block in self.blocks])
        return Budgeted(self.survey, criterion, jagged=self.jagged)

    def estimate(self, criterion: Criterion, rng: np.random.Generator, starts: int | None = None) -> Estimate:
        """The checked result of a global search, with at least so many ``starts``. One start is the first step's."""
        objective, first = criterion.objective(self.jagged), self.first_step_estimates()
        if self.budgeted:
            found = self.under_budget.estimate(criterion, rng)
        elif starts == 1 and len(first) == 1 and np.isfinite(objective.at(first[0])[1]):
            found = estimate_near(objective, first[0])
        else:
            with criterion.searching():
                stand_in = StandIn.of(criterion, self.survey)
                by_stand_in = stand_in and stand_in.estimate(criterion, rng, starts, jagged=self.jagged)
                found = by_stand_in or self.survey.search(objective, rng, least=starts).estimate()
        self.jagged = self.jagged or found.objective.jagged
        return found

    def likelihood_terms(self) -> Batched | None:
        """Minus the log density of the observed variables, and of the potentials that are no quadratic or penalty."""
        return rest_of_model(self.space, priors=False, penalties=False)

    def penalty_terms(self) -> Batched | None:
        """Minus the penalties' potentials."""
        return rest_of_model(self.space, priors=False, likelihood=False)

    @property
    def statistic_labels(self) -> list[str]:
        return [self._label(block, name) for block in self.blocks for name in block.statistics]

    @property
    def all_statistic_labels(self) -> list[str]:
        """With the untargeted ones."""
        return [self._label(block, name) for block in self.blocks for name in block.all_statistics]

    def _label(self, block: QuadraticBlock, statistic: str) -> str:
        return statistic if len(self.blocks) == 1 else f"{block.name}: {statistic}"

    @property
    def missed_by_weights(self) -> str | None:
        """Which part of the variance of t even efficient weights leave out, as a clause; None if there is none."""
        if self.paired:
            return f"{quoted(self.blocks[i].name for i in self.paired[0])} may share their observations"
        uncertain = [block for block in self.blocks if GivenValues.of(block).uncertain.any()]
        if uncertain and (len(self.blocks) > 1 or uncertain[0].quadratic_options.continuously_updated):
            return "the weights allow for only part of the given values' errors"
        return None

    def warn_of_shared_data(self) -> None:
        warn_of_shared_data(self.blocks)
        warn_of_shared_first_stage(self.blocks, self.given)
