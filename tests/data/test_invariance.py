"""For generated data, another way of writing them gives the same result, or an error or a warning of ours.

Only public names are used, so that these tests also run against an earlier release.
"""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.errors import IndirectError, IndirectWarning
from pymc_indirect.likelihoods import GMM, MinimumDistance, SimulatedMoments


def seeded(examples):
    return settings(
        max_examples=examples, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
    )


seeds = st.integers(0, 2**16)
REFUSED = object()


def outcome(compute, *arguments):
    """The numbers, or ``REFUSED`` after an error or a warning of ours. Any other exception fails the test."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", IndirectWarning)
        try:
            return np.asarray(compute(*arguments), dtype=float)
        except (IndirectError, IndirectWarning):
            return REFUSED


def assert_same(found, expected, *, may_refuse):
    if found is REFUSED:
        assert may_refuse
    else:
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-12)


def written(form):
    return lambda dates: pd.Index(dates.strftime(form))


def zoned(zone):
    return lambda dates: dates.tz_localize(zone)


UNAMBIGUOUS = {
    "dates": lambda dates: dates,
    "London": zoned("Europe/London"),
    "Sydney": zoned("Australia/Sydney"),
    "London in UTC": lambda dates: dates.tz_localize("Europe/London").tz_convert("UTC"),
    "text with offsets": lambda dates: dates.tz_localize("Europe/London").astype(str),
    "FRED": written("%Y-%m-%d"),
    "Stata": lambda dates: dates.strftime("%d%b%Y").str.lower(),
    "Excel's 1-Jan-85": written("%d-%b-%y"),
    "Excel's long date": written("%A, %B %d, %Y"),
    "Excel's serial numbers": lambda dates: pd.Index((dates - pd.Timestamp("1899-12-30")).days),
}
SPELLINGS = UNAMBIGUOUS | {
    "1/31/85": lambda dates: pd.Index([f"{day.month}/{day.day}/{day:%y}" for day in dates]),
    "31/01/85": written("%d/%m/%y"),
    "31.01.1985": written("%d.%m.%Y"),
    "85-01-31": written("%y-%m-%d"),
    "01/31/1985 0:00": written("%m/%d/%Y 0:00"),
    "unknown": lambda dates: pd.Index([f"{day.day} de {day.month} de {day.year}" for day in dates]),
}

CONTAINERS = {
    "index": lambda table: table.set_index("date"),
    "column": lambda table: table,
    "polars": pl.from_pandas,
    "Arrow": lambda table: pa.Table.from_pandas(table),
    "Arrow with an index": lambda table: pa.Table.from_pandas(table.set_index("date")),
    "Arrow without metadata": lambda table: pa.Table.from_pandas(table).replace_schema_metadata(),
}


@st.composite
def dated_series(draw):
    """Dates with perhaps a gap, their periods, and values."""
    frequency = draw(st.sampled_from(["MS", "ME", "BME", "QS", "QE", "YS", "W-FRI", "D"]))
    count = draw(st.integers(30, 70))
    dates = pd.date_range(f"{draw(st.integers(1950, 2005))}-{draw(st.integers(1, 12))}", periods=count, freq=frequency)
    start, length = draw(st.integers(5, count - 10)), draw(st.integers(0, 3))
    periods = np.delete(np.arange(count), np.arange(start, start + length))
    return dates[periods], periods, np.random.default_rng(draw(seeds)).standard_normal(len(periods)).cumsum()


def row_order(kind, count, seed):
    rows = np.arange(count)
    return {"given": rows, "reversed": rows[::-1], "shuffled": np.random.default_rng(seed).permutation(count)}[kind]


orders = st.sampled_from(["given", "reversed", "shuffled"])


def autoregression(periods, values):
    """By hand, on the pairs of consecutive periods."""
    follows = np.flatnonzero(np.diff(periods) == 1)
    return np.polyfit(values[follows], values[follows + 1], 1)[::-1]


@seeded(250)
@given(dated_series(), st.sampled_from(list(SPELLINGS)), st.sampled_from(list(CONTAINERS)), orders, seeds)
def test_lags_do_not_depend_on_spelling_container_or_row_order(series, spelling, container, order, seed):
    dates, periods, values = series
    table = pd.DataFrame({"date": SPELLINGS[spelling](dates), "y": values}).iloc[row_order(order, len(dates), seed)]
    found = outcome(aux.AR(1, columns="y", variance=False), CONTAINERS[container](table))
    assert_same(found, autoregression(periods, values), may_refuse=spelling not in UNAMBIGUOUS)


@seeded(60)
@given(st.sampled_from(["M", "Q", "Y"]), st.integers(1960, 2010), st.integers(6, 14), orders, seeds)
def test_a_panel_does_not_depend_on_the_day_by_which_each_unit_dates_a_period(step, year, count, order, seed):
    rng = np.random.default_rng(seed)
    conventions = [pd.date_range(str(year), periods=count, freq=form.format(step)) for form in ("{}E", "B{}E", "{}S")]
    cube = rng.standard_normal((8, count)).cumsum(axis=1)
    kept = np.flatnonzero(rng.random(cube.size) > 0.1)
    rows = kept[row_order(order, len(kept), seed)]
    firms, periods = np.divmod(rows, count)
    dates = [conventions[firm % 3][period] for firm, period in zip(firms, periods, strict=True)]

    def within(times, name):
        return aux.Within()(
            pd.Series(cube.ravel()[rows], pd.MultiIndex.from_arrays([firms, times], names=["id", name]))
        )

    assert_same(outcome(within, dates, "date"), within(periods, "period"), may_refuse=False)


FLAGS = {"bool": bool, "nullable": "boolean", "Arrow": pd.ArrowDtype(pa.bool_()), "object": object}
COUNTS = {"int64": "int64", "int8": "int8", "nullable": "Int32"}
CHOICES = np.array(["home", "school", "work"])
LABELS = {"text": str, "object": object, "categories": pd.CategoricalDtype(CHOICES[::-1])}
TABLES = {
    "pandas": lambda table: table,
    "polars": pl.from_pandas,
    "Arrow": pa.Table.from_pandas,
    "Dataset": lambda table: xr.Dataset({name: ("row", np.asarray(table[name].tolist())) for name in table}),
}


def people(shocks, wage=2.0):
    columns = {"wage": wage + shocks[:, 0], "works": shocks[:, 1] + shocks[:, 0] > -0.5}
    columns |= {"age": np.clip(40 + 10 * shocks[:, 2], 18, 70).astype(int)}
    return pd.DataFrame(columns | {"choice": CHOICES[np.digitize(shocks[:, 3], [-0.4, 0.4])]})


def summaries(table):
    wage = table["wage"]
    return [wage[table["works"]].mean(), (wage * table["age"] ** 2).mean(), wage[table["choice"] == "work"].mean()]


typed = st.fixed_dictionaries(
    {
        name: st.sampled_from(list(types.values()))
        for name, types in {"works": FLAGS, "age": COUNTS, "choice": LABELS}.items()
    }
)


def retyped(table, types, seed):
    """With other types, and rows and columns in another order."""
    rng = np.random.default_rng(seed)
    return table.astype(types).iloc[rng.permutation(len(table)), rng.permutation(table.shape[1])]


def sample(seed):
    return people(np.random.default_rng(seed).standard_normal((60, 4)))


@seeded(60)
@given(seeds, typed, st.sampled_from(list(TABLES)))
def test_an_auxiliary_gets_what_its_function_would(seed, types, container):
    table = sample(seed)
    found = outcome(aux.Function(summaries), TABLES[container](retyped(table, types, seed)))
    assert_same(found, summaries(table), may_refuse=False)


@seeded(30)
@given(seeds, typed, st.sampled_from(list(TABLES)))
def test_a_simulated_block_gets_what_its_function_would(seed, types, container):
    table = sample(seed)

    def observed_statistics(data):
        with pm.Model():
            simulator, options = pmi.Simulator(people, shocks=(60, 4)), {"replications": 1, "label": "people"}
            binding = pmi.ops.Binding(simulator, [2.0], auxiliary=summaries, observed=data, **options)
        simulated = binding.replicate(np.random.default_rng(seed).standard_normal((1, 60, 4)), 2.0)[0]
        return [binding.observe(binding.data), simulated]

    found = outcome(observed_statistics, TABLES[container](retyped(table, types, seed)))
    assert_same(found, [summaries(table)] * 2, may_refuse=False)


def mean_moments(block, theta=0.0):
    return pmi.ops.values_at([block.tensor("discrepancy")], {"theta": theta}, model=block.model)[0][0]


@seeded(8)
@given(seeds, typed, st.booleans())
def test_a_moment_function_gets_its_columns_as_they_were_given(seed, types, as_parts):
    table = sample(seed)

    def moments(data, theta):
        return [(data["wage"] - theta) * (data["choice"] == "work") + data["wage"][data["works"]].mean()]

    def first_moment(data):
        with pm.Model():
            return mean_moments(GMM("g", moments, pm.Normal("theta"), observed=data, covariance="iid"))

    data = retyped(table, types, seed)
    found = outcome(first_moment, dict(data.items()) if as_parts else data)
    assert_same(found, [moments(table, 0.0)[0].mean()], may_refuse=False)


LABEL_SETS = [[0, 1, 2, 3], [1, 2, 3, 4], [20, 30, 40, 50], ["a", "b", "c", "d"], [0.0, 1.0, 2.0, 3.0]]
LEVELS = np.array([1.0, 2.0, 4.0, 8.0])
VARIANCES = np.array([0.1, 0.2, 0.3, 0.4])
TARGETS = 0.7 * LEVELS + [0.3, -0.2, 0.1, 0.0]
FORMS = {
    "Series": lambda series: series,
    "dict": lambda series: series.to_dict(),
    "group": lambda series: {"group": series},
    "range": lambda series: series.set_axis(as_range(series.index)),
}


def as_range(index):
    """The same labels as a RangeIndex, if they are one."""
    steps = set(np.diff(index)) if index.dtype.kind == "i" else set()
    return pd.RangeIndex(index[0], index[-1] + min(steps), min(steps)) if len(steps) == 1 else index


label_orders = st.sampled_from([[0, 1, 2, 3], [3, 2, 1, 0]]) | st.permutations(range(4))


@seeded(30)
@given(st.sampled_from(LABEL_SETS), st.tuples(*[label_orders] * 3), st.sampled_from(list(FORMS)), st.booleans())
def test_statistics_do_not_depend_on_the_order_of_their_labels(labels, three_orders, form, is_simulated):
    def labelled(values, which):
        return FORMS[form](pd.Series(values, labels).iloc[list(three_orders[which])])

    def implied(theta):
        return labelled(theta * LEVELS, 2)

    def criterion():
        options = {"observed": labelled(TARGETS, 0), "covariance": labelled(VARIANCES, 1), "nobs": 1}
        with pm.Model() as model:
            theta = pm.Normal("theta")
            if is_simulated:
                SimulatedMoments("m", implied, theta, **options)
            else:
                MinimumDistance("m", pmi.ops.black_box(implied, [theta], shape=(4,)), **options)
        return -2 * pmi.ops.values_at([model["m"]], {"theta": 0.5}, model=model)[0].sum()

    expected = ((TARGETS - 0.5 * LEVELS) ** 2 / VARIANCES).sum()
    assert_same(outcome(criterion), expected, may_refuse=form == "range" and labels[0] == 0)
