"""Time is read in the forms that programs write, and what cannot be read is reported wherever order matters."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
from input_forms import N, Y
from pyarrow import parquet

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.data import Timeline, as_pandas, in_container_of, read
from pymc_indirect.errors import IndirectWarning, InputError
from pymc_indirect.likelihoods import GMM, IndirectInference, MomentInequalities, StateSpace

# They cross both the turn of the century and the year 69, at which Python's %y changes century.
KEPT = np.delete(np.arange(200), [90, 91])
QUARTERS = pd.date_range("1959", periods=200, freq="QS")[KEPT]
ROMAN = ["I", "II", "III", "IV"]

QUARTERLY = {
    "1/1/85": lambda day: f"{day.month}/{day.day}/{day:%y}",
    "01/04/85": lambda day: f"{day:%d/%m/%y}",
    "01/04/1985": lambda day: f"{day:%d/%m/%Y}",
    "1.4.85": lambda day: f"{day.day}.{day.month}.{day:%y}",
    "1-Jan-85": lambda day: f"{day.day}-{day:%b-%y}",
    "Jan-85": lambda day: f"{day:%b-%y}",
    "1985 JAN": lambda day: f"{day:%Y %b}".upper(),
    "January 1st, 1985": lambda day: f"{day:%B} 1st, {day.year}",
    "1/1/1985 12:00:00 AM": lambda day: f"{day.month}/1/{day.year} 12:00:00 AM",
    "01jan1985": lambda day: f"{day:%d%b%Y}".lower(),
    "01JAN1985:00:00:00": lambda day: f"{day:%d%b%Y}:00:00:00".upper(),
    "1985q1": lambda day: f"{day.year}q{day.quarter}",
    "1985m1": lambda day: f"{day.year}m{day.month}",
    "1985:Q1": lambda day: f"{day.year}:Q{day.quarter}",
    "1985:IV": lambda day: f"{day.year}:{ROMAN[day.quarter - 1]}",
    "85Q1": lambda day: f"{day:%y}Q{day.quarter}",
    "1Q85": lambda day: f"{day.quarter}Q{day:%y}",
    "01/1985": lambda day: f"{day:%m/%Y}",
    "Excel's serial numbers": lambda day: float((day - pd.Timestamp("1899-12-30")).days),
    "850401": lambda day: int(f"{day:%y%m%d}"),
    "4011985": lambda day: int(f"{day:%m%d%Y}"),
    "1985.10": lambda day: f"{day.year}.{day.month}",
    "Stata's days": lambda day: (day - pd.Timestamp("1960")).days,
    "Stata's quarters": lambda day: 4 * (day.year - 1960) + day.quarter - 1,
    "dates among text": lambda day: day.date() if day.quarter == 1 else f"{day:%Y-%m-%d}",
    "bytes": lambda day: f"{day:%Y-%m-%d}".encode(),
}


def periods_of(table):
    periods = Timeline.of(read(table, "data").index).periods
    return periods - periods.min()


@pytest.mark.parametrize("form", QUARTERLY)
def test_quarters_with_a_gap_newest_first(form):
    table = pd.DataFrame({"date": [QUARTERLY[form](day) for day in QUARTERS], "y": 0.0})[::-1]
    np.testing.assert_array_equal(periods_of(table), KEPT[::-1])
    np.testing.assert_array_equal(periods_of(table.set_index("date")), KEPT[::-1])


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["1985w51", "1985w52", "1986w1", "1986w3"], [0, 1, 2, 4]),
        (["2020-W52", "2020-W53", "2021-W01", "2021-W03"], [0, 1, 2, 4]),
        (["1985h2", "1986h1", "1986h2", "1987h2"], [0, 1, 2, 4]),
        (["1/2/85 11:00 AM", "1/2/85 12:00 PM", "1/2/85 1:00 PM"], [0, 1, 2]),
        (["2021-10-31 01:30:00+01:00", "2021-10-31 01:00:00+00:00", "2021-10-31 01:00:00+01:00"], [1, 2, 0]),
    ],
)
def test_other_steps(labels, expected):
    np.testing.assert_array_equal(periods_of(pd.Series(0.0, labels)), expected)


def test_numbered_years_across_the_turn_of_a_century():
    table = pd.DataFrame({"year": [1, 0, 99, 98], "y": 0.0})
    np.testing.assert_array_equal(periods_of(table), [3, 2, 1, 0])
    quarters = pd.DataFrame({"year": [99, 99, 0, 0], "quarter": [3, 4, 1, 2], "y": 0.0})
    np.testing.assert_array_equal(periods_of(quarters), [0, 1, 2, 3])


def test_years_under_an_unknown_name_are_reported_if_out_of_order():
    series = pd.Series(Y, pd.Index(range(1900, 1900 + N), name="Jahr"))
    with pytest.warns(IndirectWarning, match="rename_axis"):
        aux.AR(1)(series[::-1])
    pd.testing.assert_series_equal(aux.AR(1)(series[::-1].rename_axis("year")), aux.AR(1)(series))


def test_time_in_other_columns():
    days = pd.date_range("2001-12-20", periods=30)[::-1]
    expected = np.arange(30)[::-1]
    split = pd.DataFrame({"year": days.year, "month": days.month, "day": days.day, "y": 0.0})
    np.testing.assert_array_equal(periods_of(split), expected)
    vintage = pd.DataFrame({"realtime_start": "2020-01-01", "date": days.strftime("%Y-%m-%d"), "y": 0.0})
    np.testing.assert_array_equal(periods_of(vintage), expected)
    weekdays = pd.bdate_range("2001", periods=30)
    serial = pd.DataFrame({"Date": (weekdays - pd.Timestamp("1899-12-30")).days[::-1], "y": 0.0})
    np.testing.assert_array_equal(periods_of(serial), expected)
    pd.testing.assert_series_equal(aux.AR(1)(serial.assign(y=Y[:30])), aux.AR(1)(Y[:30][::-1]), check_index=False)


@pytest.mark.parametrize(
    "labels",
    [
        [f"1/1/{year % 100:02}" for year in range(1910, 2015)],  # more than a century
        ["1/2/2001", "2/1/2001", "3/3/2001"],  # either order
        ["Dec 30", "Dec 31", "Jan 01"],  # no year
        ["1/31/2001", "31/3/2001", "4/30/2001"],  # both orders
    ],
)
def test_ambiguous_dates_are_not_guessed(labels):
    index = pd.Index(labels, name="date")
    assert Timeline.of(index) is None
    assert labels[0] in Timeline.describe_unread(index)


FRENCH = ["janv.", "avr.", "juil.", "oct."]
UNREAD = pd.DataFrame({"quand": [f"{FRENCH[i % 4]} {1980 + i // 4}" for i in range(N)], "y": Y})
ECONOMY = pmi.dsge.Model("y = rho*y(-1) + e", variables="y", shocks="e")


def lagged(data, rho):
    y = np.asarray(data["y"])
    return [(y[1:] - rho * y[:-1]) * y[:-1]]


def indirect(rho, data, auxiliary):
    simulator = pmi.Simulator(lambda shocks, rho: shocks + rho * np.roll(shocks, 1), shocks=N)
    options = {"replications": 1, "covariance_draws": 10, "random_seed": 1}
    return IndirectInference("y", simulator, rho, auxiliary=auxiliary, observed=data, **options)


READ_COLUMNS = {
    "GMM with lags": lambda rho, data: GMM("g", lagged, rho, observed=data, covariance="iid"),
    "GMM with HAC": lambda mu, data: GMM("g", lambda d, mu: d["y"] - mu, mu, observed=data),
    "GMM with HAC on arrays": lambda mu, data: GMM("g", lambda d, mu: [d["y"].to_numpy()[1:] - mu], mu, observed=data),
    "state space": lambda rho, data: StateSpace("y", ECONOMY.solve(rho=rho), observed=data, columns=["y"]),
}
NEED_ORDER = READ_COLUMNS | {
    "AR": lambda _, data: aux.AR(1)(data),
    "GARCH": lambda _, data: aux.GARCH()(data),
    "function": lambda _, data: aux.Function(lambda d: d["y"].autocorr())(data),
    "HAC": lambda _, data: pmi.covariance.HAC()(data),
    "indirect": lambda rho, data: indirect(rho, data, aux.AR(1)),
    "update": lambda rho, data: indirect(rho, Y, aux.AR(1)).update(observed=data),
    "inequalities": lambda mu, data: MomentInequalities("m", [Y - mu], instruments=data.abs()),
}


def run(entry, data):
    with pm.Model():
        return NEED_ORDER[entry](pm.Uniform("theta", -0.9, 0.9), data)


@pytest.mark.parametrize("entry", NEED_ORDER)
def test_an_index_that_cannot_be_read_is_reported(entry):
    with pytest.warns(IndirectWarning, match='"janv. 1980".* cannot be read as dates') as caught:
        run(entry, UNREAD.set_index("quand"))
    assert len(caught) == 1


@pytest.mark.parametrize("entry", READ_COLUMNS)
def test_a_column_that_cannot_be_read_is_reported(entry):
    with pytest.warns(IndirectWarning, match='column "quand"'):
        run(entry, UNREAD)
    dates = pd.Series(pd.date_range("1980", periods=N, freq="QS")).mask(np.arange(N) == 7)
    with pytest.warns(IndirectWarning, match="row 7 is missing"):
        run(entry, pd.DataFrame({"date": dates, "y": Y}))


def test_a_stray_label_is_named():
    labels = [*pd.date_range("1980", periods=N - 1).strftime("%Y-%m-%d"), "Total"]
    with pytest.warns(IndirectWarning, match='"1980-01-01" and "Total"'):
        aux.AR(1)(pd.Series(Y, labels))


def test_no_warning_where_order_does_not_matter_or_the_labels_are_no_time():
    assert aux.Moments(1)(UNREAD.set_index("quand")).item() == pytest.approx(Y.mean())
    assert aux.Function(np.mean)(UNREAD.set_index("quand")).item() == pytest.approx(Y.mean())
    pd.testing.assert_series_equal(aux.AR(1)(pd.Series(Y, [f"obs{i}" for i in range(N)])), aux.AR(1)(Y))

    def within_groups(table, mu):
        return [table["y"] - table.groupby("period")["y"].transform("mean") + table["y"].mean() - mu]

    firms = pd.DataFrame({"y": Y, "period": ["before", "after"] * (N // 2)}, [f"firm {7 * i % N}" for i in range(N)])
    with pm.Model():
        assert GMM("g", within_groups, pm.Normal("mu"), observed=firms).nobs == N


def fiscal_years(first_day):
    return pd.Timestamp(first_day) + pd.to_timedelta(np.cumsum([0, 364, 364, 371, 364, 364]), "D")


@pytest.mark.parametrize(
    "conventions",
    [
        [pd.date_range("2001", periods=6, freq=f"YE-{month}") for month in ("MAR", "JUN", "DEC")],
        [pd.date_range("2001", periods=6, freq=f"W-{day}") for day in ("MON", "WED", "FRI")],
        [fiscal_years(day) for day in ("2001-01-01", "2001-01-02", "2000-12-31")],
    ],
    ids=["fiscal years", "weekdays", "years of 52 or 53 weeks"],
)
def test_units_that_date_their_periods_differently(conventions):
    index = pd.MultiIndex.from_tuples([(firm, day) for firm in range(16) for day in conventions[firm % 3]])
    assert aux.Within()(pd.Series(Y, index)).item() == pytest.approx(aux.Within()(Y.reshape(16, 6)).item())


def test_a_panel_whose_units_share_no_dates_is_reported():
    days = np.arange(16)[:, None] + [0, 20, 45, 61, 90, 91]
    dates = pd.Timestamp("2001") + pd.to_timedelta(days.ravel(), "D")
    with pytest.warns(IndirectWarning, match="number its periods"):
        aux.Pooled()(pd.Series(Y, pd.MultiIndex.from_arrays([np.repeat(range(16), 6), dates])))


def test_an_index_stored_in_parquet_is_no_variable():
    table = pd.DataFrame({"y": Y})[Y > -1]
    file = io.BytesIO()
    table.to_parquet(file)
    for stored in (parquet.read_table(file), pl.read_parquet(io.BytesIO(file.getvalue()))):
        pd.testing.assert_series_equal(aux.AR(1)(stored), aux.AR(1)(table))
    quarters = pd.DataFrame({"y": Y}, pd.period_range("1980", periods=N, freq="Q"))
    pd.testing.assert_series_equal(aux.AR(1)(pa.Table.from_pandas(quarters[::-1])), aux.AR(1)(quarters))


def test_columns_return_to_their_container_with_their_types():
    days = pd.date_range("2001-03-24", periods=3, tz="Europe/London")
    table = pl.DataFrame(
        {
            "zoned": pl.from_pandas(days),
            "day": days.date.tolist(),
            "size": pl.Series(["small", "large", None], dtype=pl.Enum(["small", "medium", "large"])),
            "kind": pl.Series(["b", "a", "b"], dtype=pl.Categorical),
            "flag": [True, None, False],
        }
    )
    assert as_pandas(table)["zoned"].tolist() == days.tolist()
    again = in_container_of(as_pandas(table), table)
    assert again.equals(table) and again.schema == table.schema
    arrow = table.to_arrow()
    assert in_container_of(as_pandas(arrow), arrow).to_pydict() == arrow.to_pydict()


def test_a_column_of_unread_dates_is_no_category():
    with pytest.raises(InputError, match='column "quand"'):
        aux.AR(1, columns="y")(UNREAD)


@pytest.mark.parametrize("form", ["dict of Series", "dict of arrays", "tuple"])
def test_dates_among_separate_columns_order_the_rows(form):
    def errors(observed):
        def moments(data, mean):
            return np.asarray(data[1] if isinstance(data, tuple) else data["y"]) - mean

        with pm.Model():
            GMM("g", moments, pm.Normal("mean", 0, 10), observed=observed, covariance="hac")
            return pmi.fit(random_seed=0).std_errors

    moving_average = np.convolve(np.random.default_rng(0).standard_normal(1001), [1, 0.5], "valid")
    table = pd.DataFrame({"date": pd.date_range("1959", periods=1000, freq="MS"), "y": moving_average})
    shuffled = table.sample(frac=1, random_state=0).reset_index(drop=True)
    forms = {
        "dict of Series": dict(shuffled),
        "dict of arrays": {name: column.to_numpy() for name, column in shuffled.items()},
        "tuple": (shuffled["date"], shuffled["y"]),
    }
    np.testing.assert_allclose(errors(forms[form]), errors(table), rtol=1e-6)
