"""The forms in which people hold one series of 96 periods. Each takes the rows to keep, in the order to keep them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import xarray as xr
from scipy.signal import lfilter

N = 96
Y = lfilter([1], [1, -0.6], np.random.default_rng(0).standard_normal(N))
MONTHS = pd.date_range("1995-01-01", periods=N, freq="MS")
QUARTERS = pd.period_range("1980Q1", periods=N, freq="Q")
YEARS = np.arange(1900, 1900 + N)


def indexed(index):
    return lambda rows: pd.DataFrame({"y": Y}, index).iloc[rows]


def with_columns(make=pd.DataFrame, **columns):
    return lambda rows: make({name: np.asarray(values)[rows] for name, values in (columns | {"y": Y}).items()})


DAYS = MONTHS.to_numpy().astype("datetime64[D]")
DATED = {
    "dates": indexed(MONTHS),
    "month ends": indexed(MONTHS + pd.offsets.MonthEnd()),
    "time zone": indexed(MONTHS.tz_localize("Europe/Paris")),
    "periods": indexed(QUARTERS),
    "years": indexed(YEARS),
    "date objects": indexed(pd.Index(MONTHS.date)),
    "ISO text": indexed(MONTHS.strftime("%Y-%m-%d")),
    "quarters as text": indexed(QUARTERS.astype(str)),
    "Arrow dates": indexed(pd.Index(MONTHS.date, dtype=pd.ArrowDtype(pa.date32()))),
    "year and quarter": indexed(
        pd.MultiIndex.from_arrays([QUARTERS.year, QUARTERS.quarter], names=["year", "quarter"])
    ),
    "Series": lambda rows: indexed(MONTHS)(rows)["y"],
    "date column": with_columns(date=MONTHS),
    "text column": with_columns(date=MONTHS.strftime("%Y-%m-%d")),
    "polars": with_columns(pl.DataFrame, date=DAYS),
    "Arrow table": with_columns(pa.table, date=DAYS),
    "DataArray": lambda rows: xr.DataArray(Y, {"time": MONTHS}, name="y")[rows],
    "Dataset": lambda rows: xr.Dataset({"y": ("time", Y)}, {"time": MONTHS}).isel(time=rows),
    "record array": lambda rows: np.rec.fromarrays([DAYS[rows], Y[rows]], names="date,y"),
}

UNDATED = {
    "list": Y.tolist(),
    "column": Y[:, None],
    "Series": pd.Series(Y, name="y"),
    "DataFrame": pd.DataFrame({"y": Y}),
    "Arrow floats": pd.DataFrame({"y": Y}, dtype=pd.ArrowDtype(pa.float64())),
    "polars Series": pl.Series("y", Y),
    "polars": pl.DataFrame({"y": Y}),
    "Arrow table": pa.table({"y": Y}),
    "DataArray": xr.DataArray(Y, dims="row", name="y"),
    "record array": np.rec.fromarrays([Y], names="y"),
}

ORDERS = {
    "newest first": np.arange(N)[::-1],
    "shuffled": np.random.default_rng(1).permutation(N),
}
WITH_GAP = np.delete(np.arange(N), [40, 41, 42])
