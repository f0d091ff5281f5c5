"""Type aliases shared by all layers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

# PyTensor variables, PyMC models and sampling results have different classes in the two generations.
Tensor: TypeAlias = Any
Model: TypeAlias = Any
InferenceData: TypeAlias = Any
Figure: TypeAlias = Any
