"""The type aliases that appear in public signatures.

========================  ==============================================================================
``Array``                 A NumPy array.
``Data``                  One data set: an array, nested lists, a Series or a DataFrame.
``Seed``                  An integer, a NumPy ``Generator`` or ``SeedSequence``, or None for a fresh one.
``PathLike``              A path, or its text.
``Tensor``                A PyTensor variable, such as a PyMC prior or ``pm.Data``.
``Parameter``             A tensor, numbers, or a list of them.
``Values``                ``values(key)`` is the value of a block's tensor at one point.
``Weights``               The name of a way to choose W, or W itself.
``Covariance``            The name of an estimator of Sigma, an estimator, or Sigma itself.
``Model``                 A PyMC model.
``InferenceData``         What ``pm.sample`` returns.
``Figure`` and ``Axes``   Matplotlib's.
========================  ==============================================================================
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias

import pymc as pm
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_indirect._compat import InferenceData
from pymc_indirect._typing import Array, Data, PathLike, Seed
from pymc_indirect.covariance import Estimator, Shrinkage, WorstCase

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.figure

__all__ = [
    "Array",
    "Axes",
    "Covariance",
    "Data",
    "Figure",
    "InferenceData",
    "Model",
    "Parameter",
    "PathLike",
    "Seed",
    "Tensor",
    "Values",
    "Weights",
]

Tensor: TypeAlias = TensorVariable
Parameter: TypeAlias = Tensor | ArrayLike | Sequence[Tensor]
Values: TypeAlias = Callable[[str], Array]
Weights: TypeAlias = Literal["optimal", "iterated", "cue", "diagonal", "identity"] | Data
Covariance: TypeAlias = str | Estimator | Shrinkage | WorstCase | Data
Model: TypeAlias = pm.Model

# These are strings, because Matplotlib is imported only when a plot is drawn.
Figure: TypeAlias = "matplotlib.figure.Figure"
Axes: TypeAlias = "matplotlib.axes.Axes"
