"""The exceptions and warnings of pymc-indirect."""

__all__ = [
    "ConvergenceWarning",
    "IdentificationWarning",
    "IndirectError",
    "IndirectWarning",
    "InputError",
    "SingularCovarianceError",
    "StaleBlockError",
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


class IndirectWarning(UserWarning):
    """Base class of every warning that this package gives."""


class IdentificationWarning(IndirectWarning):
    """The statistics do not pin down some parameter."""


class ConvergenceWarning(IndirectWarning):
    """An optimiser or a sampler did not reach a result that can be trusted."""
