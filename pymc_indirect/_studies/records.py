"""Whatever an estimator returns in one replication, as rows that a checkpoint can store."""

import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_indirect._compat import is_inference_data, to_groups
from pymc_indirect._fitting.results import ChiSquareTest, Fit
from pymc_indirect._graph.draws import flat_draws
from pymc_indirect._runtime.checkpoints import Chunk
from pymc_indirect._typing import Array
from pymc_indirect.sets._model_test import BootstrapTest

NUMBERS = ["estimate", "std_error", "lower", "upper"]
TEXTS = ["estimator", "kind", "name"]


class Record(NamedTuple):
    estimator: str
    kind: Literal["estimate", "rate", "failure", "warning"]
    name: str
    """The parameter's, or the message."""
    estimate: float = np.nan
    std_error: float = np.nan
    lower: float = np.nan
    upper: float = np.nan


def records_of(label: str, result: Any, prob: float) -> Iterator[Record]:
    """Intervals have the level ``prob``, and tests the level 1 - ``prob``."""
    if is_inference_data(result):
        result = _summarize(to_groups(result)["posterior"], prob)
    if isinstance(result, Mapping):
        for key, part in result.items():
            yield from records_of(f"{label} {key}".strip(), part, prob)
    elif isinstance(result, ChiSquareTest | BootstrapTest):
        if not np.isnan(result.pvalue):
            yield Record(label, "rate", "rejects", float(result.pvalue < 1 - prob))
    elif isinstance(result, numbers.Real | np.bool_):
        yield Record(label, "rate", "mean", float(result))
    elif isinstance(result, Fit):  # converged or not, since dropping the hard data sets would flatter the estimator
        table = np.column_stack([result.params, result.std_errors, result.conf_int(prob)])
        yield from _estimates(label, result.params.index, table)
        yield from records_of(f"{label} J test".strip(), result.j_test, prob)
    elif isinstance(result, pd.Series) or (isinstance(result, pd.DataFrame) and "estimate" in result):
        frame = result.to_frame("estimate") if isinstance(result, pd.Series) else result
        yield from _estimates(label, frame.index, frame.reindex(columns=NUMBERS).to_numpy(np.float64))
    else:
        raise TypeError(
            f"An estimator returned {type(result).__name__}. It must return a Fit, draws, a Series, a DataFrame "
            'with an "estimate" column, a test, a number, or a dict of these.'
        )


def _estimates(label: str, names: Iterable[object], table: Array) -> list[Record]:
    return [Record(label, "estimate", str(name), *row) for name, row in zip(names, table, strict=True)]


def _summarize(posterior: xr.Dataset, prob: float) -> pd.DataFrame:
    draws = flat_draws(posterior)
    ends = draws.quantile([(1 - prob) / 2, (1 + prob) / 2]).to_numpy()
    return pd.DataFrame(np.column_stack([draws.mean(), draws.std(ddof=0), *ends]), draws.columns, NUMBERS)


def to_chunk(replications: Sequence[int], records: Sequence[Record]) -> Chunk:
    """The arrays of a checkpoint, from records and the replication of each."""
    texts = np.array([record[: len(TEXTS)] for record in records], dtype=str)
    values = np.array([record[len(TEXTS) :] for record in records], dtype=np.float64)
    return {
        "replication": np.array(replications, dtype=np.int64),
        "texts": texts.reshape(-1, len(TEXTS)),
        "values": values.reshape(-1, len(NUMBERS)),
    }


def to_table(chunks: Sequence[Chunk]) -> pd.DataFrame:
    joined = {key: np.concatenate([chunk[key] for chunk in chunks]) for key in chunks[0]}
    columns = dict(zip([*TEXTS, *NUMBERS], [*joined["texts"].T, *joined["values"].T], strict=True))
    return pd.DataFrame({"replication": joined["replication"], **columns})
