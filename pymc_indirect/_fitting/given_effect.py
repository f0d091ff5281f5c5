"""What a fit says of the values that it took as given."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class GivenEffect:
    """The values of a model's ``pmi.Given``, and what they do to an estimate."""

    values: pd.Series
    """By label, as in ``risk[permanent]``."""
    cov: pd.DataFrame
    """Their covariance. It is zero for a value that was given without one."""
    sensitivity: pd.DataFrame
    """The derivative of each parameter's estimate, in the rows, by each given value, in the columns."""
    cross_cov: pd.DataFrame
    """The covariance of each parameter's estimate, in the rows, with each given value, in the columns."""
