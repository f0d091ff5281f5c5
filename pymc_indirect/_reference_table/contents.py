"""What a reference table holds, and its file."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._reference_table.simulation import Variable
from pymc_indirect._runtime import storage
from pymc_indirect._typing import Array, PathLike
from pymc_indirect.data import Layout
from pymc_indirect.data._types import Categories, by_column, from_columns, is_number
from pymc_indirect.errors import FileFormatError, InputError

_KIND = "reference table"
_TYPED_VERSION = 2
"""Of a table whose data have booleans, categories or text. Any other is still written as version 1."""

_TYPES = {"float": np.float64, "integer": np.int64, "boolean": np.bool_}
_ARRAYS = ("parameters", "statistics", "bounds", "probe", "probe_statistics")


@dataclass(frozen=True)
class Contents:
    parameters: Array
    statistics: Array
    weights: Array | None
    bounds: Array
    """Lower and upper, for each column of ``parameters``."""
    variables: list[Variable]
    names: list[str]
    layout: Layout
    recipe: Any
    """A built-in auxiliary as JSON; None for one that has users' code in it."""
    probe: Array
    """One simulated data set, on which an auxiliary can prove that it is the table's."""
    probe_statistics: Array
    used: list[int]
    """Which of the auxiliary's statistics are the columns of ``statistics``."""
    failures: int
    seed: int

    @property
    def labels(self) -> pd.Index:
        return pd.Index([label for variable in self.variables for label in variable.labels])

    @property
    def discrete(self) -> Array:
        return np.array([variable.discrete for variable in self.variables for _ in variable.labels])

    def save(self, path: PathLike) -> None:
        layout = self.layout
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        if self.weights is not None:
            arrays["weights"] = self.weights
        if layout.timeline is not None and layout.units is not None:
            arrays["panel"] = np.array([layout.units, layout.timeline.periods])
        elif layout.timeline is not None and len(layout.timeline.gaps):
            # A series with gaps is stored as a panel of one unit, whose lags stop at them too.
            arrays["panel"] = np.array([np.zeros_like(layout.timeline.periods), layout.timeline.periods])
        columns = (
            None if layout.columns is None else [c if isinstance(c, int) else str(c) for c in layout.columns.tolist()]
        )
        types = by_column(layout.dtypes, layout.columns, layout.width)
        data: dict[str, Any] = {"columns": columns, "pandas": layout.pandas}
        is_typed = not all(map(is_number, types))
        if is_typed:
            data["types"] = [_describe_type(dtype) for dtype in types]
        elif isinstance(layout.dtypes, dict):
            data["integers"] = [dtype is np.int64 for dtype in types]
        else:
            data["integers"] = layout.dtypes is np.int64
        header = {
            "variables": [asdict(variable) for variable in self.variables],
            "statistics": self.names,
            "used": self.used,
            "data": data,
            "auxiliary": self.recipe,
            "failures": self.failures,
            "seed": self.seed,
        }
        storage.write(path, _KIND, header, arrays, _TYPED_VERSION if is_typed else 1)

    @classmethod
    def load(cls, path: PathLike) -> "Contents":
        header, arrays = storage.read(path, _KIND, _TYPED_VERSION)
        try:
            data = header["data"]
            index = (
                pd.MultiIndex.from_arrays(list(arrays["panel"]), names=["unit", "time"]) if "panel" in arrays else None
            )
            columns = None if data["columns"] is None else pd.Index(data["columns"])
            dtypes = _read_types(data, columns)
            contents = cls(
                **{name: arrays[name] for name in _ARRAYS},
                weights=arrays.get("weights"),
                variables=[Variable(**variable) for variable in header["variables"]],
                names=header["statistics"],
                layout=Layout(arrays["probe"].shape, index, columns, data["pandas"], dtypes),
                recipe=header["auxiliary"],
                used=header["used"],
                failures=header["failures"],
                seed=header["seed"],
            )
            rows, width = len(contents.parameters), sum(len(variable.labels) for variable in contents.variables)
            if (contents.parameters.shape, contents.statistics.shape) != ((rows, width), (rows, len(contents.names))):
                raise ValueError("its arrays do not match its header")
        except (KeyError, TypeError, ValueError) as error:
            raise FileFormatError(
                f"{path} is damaged ({error!r}). Restore it from a copy, or make it again."
            ) from error
        return contents


def _describe_type(dtype: Any) -> Any:
    if not isinstance(dtype, Categories):
        return next(name for name, known in _TYPES.items() if known is dtype)
    if not all(isinstance(label, str | int | float) for label in dtype.labels):
        raise InputError(
            f"A file can hold only categories that are text or numbers, and not {dtype.labels[0]!r}. Rename them, as "
            "with .cat.rename_categories(str), and make the table again."
        )
    return {"categories": list(dtype.labels), "ordered": dtype.ordered, "text": dtype.is_text}


def _read_types(data: dict[str, Any], columns: pd.Index | None) -> Any:
    if "types" in data:
        types = [
            _TYPES[one] if isinstance(one, str) else Categories(tuple(one["categories"]), one["ordered"], one["text"])
            for one in data["types"]
        ]
        return from_columns(types, columns)
    if isinstance(data["integers"], list):
        return {name: np.int64 for name, whole in zip(data["columns"], data["integers"], strict=True) if whole}
    return np.int64 if data["integers"] else np.float64
