"""The exceptions and warnings of pymc-indirect."""

__all__ = [
    "AuxiliaryError",
    "BudgetError",
    "CheckpointMismatchError",
    "ConvergenceWarning",
    "CoverageWarning",
    "EquationError",
    "ExplosiveError",
    "FileFormatError",
    "IdentificationWarning",
    "IndeterminacyError",
    "IndirectError",
    "IndirectWarning",
    "InputError",
    "OutsideTableWarning",
    "SingularCovarianceError",
    "SolutionError",
    "StaleBlockError",
    "SteadyStateError",
    "StochasticSingularityError",
    "UnitRootError",
    "UserFunctionError",
]


class IndirectError(Exception):
    """Base class of every error that this package raises."""


class InputError(IndirectError, ValueError):
    """Data, options or a user's function cannot be used as given."""


class SingularCovarianceError(InputError):
    """Some statistics are constant or redundant, so their covariance has no inverse."""


class UserFunctionError(IndirectError, RuntimeError):
    """A user's function raised. The original exception is the ``__cause__``."""


class StaleBlockError(IndirectError, RuntimeError):
    """A block's data changed after its weights and statistics were computed."""


class BudgetError(IndirectError, RuntimeError):
    """An evaluation was asked for that a block's budget does not allow."""


class AuxiliaryError(InputError):
    """An auxiliary model has no usable estimate on the observed data."""


class FileFormatError(InputError):
    """A file is truncated, damaged, of another kind, or from a later release."""


class CheckpointMismatchError(InputError):
    """A checkpoint was made by another model or with other settings."""


class EquationError(InputError):
    """A DSGE model's equations cannot be read, do not fit its variables, or exceed a limit."""


class SolutionError(InputError):
    """A DSGE model has no usable solution at these parameters."""


class IndeterminacyError(SolutionError):
    """It has many stable solutions."""


class ExplosiveError(SolutionError):
    """It has no stable solution."""


class SteadyStateError(SolutionError):
    """The given steady state is wrong, or none was found."""


class UnitRootError(SolutionError):
    """The solution has no stationary distribution."""


class StochasticSingularityError(SolutionError):
    """The model has too few shocks and measurement errors for the observed series."""


class IndirectWarning(UserWarning):
    """Base class of every warning that this package gives."""


class IdentificationWarning(IndirectWarning):
    """The statistics do not pin down some parameter."""


class ConvergenceWarning(IndirectWarning):
    """An optimiser or a sampler did not reach a result that can be trusted."""


class CoverageWarning(IndirectWarning):
    """The intervals just computed are likely to cover less often than they claim."""


class OutsideTableWarning(IndirectWarning):
    """No simulation in a reference table resembles the data."""
