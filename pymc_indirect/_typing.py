"""Type aliases that need neither PyTensor nor PyMC. Users import them from ``pymc_indirect.typing``."""

import os
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
Data: TypeAlias = Array | Sequence[Any] | pd.Series | pd.DataFrame
PathLike: TypeAlias = str | os.PathLike[str]


Intervals: TypeAlias = Literal["asymptotic", "calibrated"]
FitIntervals: TypeAlias = Literal["asymptotic", "calibrated", "windmeijer"]
