"""DynamicPanel against R's plm, and as an ordinary block."""

import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from toys import REFERENCE

import pymc_indirect as pmi
from pymc_indirect.errors import IndirectWarning, InputError
from pymc_indirect.likelihoods import GMM, DynamicPanel

pytestmark = pytest.mark.filterwarnings("ignore::pymc_indirect.errors.CoverageWarning")

PANEL = pd.read_csv(REFERENCE / "pgmm.csv").set_index(["firm", "year"])
MODELS = {
    "endogenous": ("y", {"y": [1], "x": [0, 1], "w": [0]}, {"y": (2, None), "x": (2, 3)}),
    "predetermined": ("y", {"y": [1, 2], "x": [0], "w": [0]}, {"y": (2, 4), "w": (1, 2)}),
    "employment": ("emp", {"emp": [1, 2], "wage": [0, 1], "capital": [0], "output": [0, 1]}, {"emp": (2, None)}),
    "system": (
        "emp",
        {"emp": [1], "wage": [0, 1], "capital": [0, 1]},
        dict.fromkeys(["emp", "wage", "capital"], (2, None)),
    ),
}
LINES = [line.split() for line in (REFERENCE / "pgmm.txt").read_text().splitlines()[1:]]
PLM = {(line[0], "".join(line[1:5])): np.array(line[5:], dtype=float) for line in LINES}
COMPLETE = PANEL.dropna().groupby("firm").size().idxmax()
SMALL = {"outcome": "y", "regressors": {"y": [1], "w": [0]}, "instruments": {"y": (2, 3)}}


def block_of(data=PANEL, **options):
    with pm.Model():
        return DynamicPanel("p", data, **(SMALL | options))


def fit(block):
    return pmi.fit(intervals="windmeijer", model=block.model)


def numbers(result):
    """In the order of the reference."""
    found = result.specification
    tests = [found[name].stat for name in found if name.startswith(("AR", "Wald"))]
    return np.r_[
        found["instruments"], result.params, result.std_errors, found.get("J at one step", result.j_test.stat), tests
    ]


@pytest.fixture(scope="module")
def plain():
    return fit(block_of())


def check_against_plm(data, model, design):
    system, time_effects, collapse, steps = map(int, design)
    switches = {"system": bool(system), "time_effects": bool(time_effects), "collapse": bool(collapse)}
    block = block_of(data, **dict(zip(SMALL, MODELS[model], strict=True)), **switches, steps=steps)
    result = fit(block)
    np.testing.assert_allclose(numbers(result), PLM[model, design], rtol=1e-5, atol=1e-7)
    assert block.serial_test(result, 2) == result.specification["AR(2)"]


@pytest.mark.parametrize(
    ("model", "design"),
    [
        *(("endogenous", design) for design in ("0002", "0111", "1011", "1102")),
        *(("predetermined", design) for design in ("0101", "0012", "1001", "1112")),
    ],
)
def test_an_untidy_panel_gives_what_plm_does(model, design):
    check_against_plm(PANEL, model, design)


@pytest.mark.parametrize(("model", "design"), [("employment", "0102"), ("system", "1101")])
def test_the_published_equations_give_what_plm_does(model, design, shared_data):
    check_against_plm(np.log(pd.read_csv(shared_data("empluk.csv")).set_index(["firm", "year"])), model, design)


def test_the_form_of_the_panel_does_not_matter(plain):
    long = PANEL.reset_index()
    long["firm"] = "firm " + long["firm"].astype(str)
    quarters = pd.period_range("2001Q3", periods=7, freq="Q")[long["year"] - 2001]
    every_row = pd.MultiIndex.from_product([range(200), range(2001, 2008)], names=["firm", "year"])
    for data in (
        long.assign(when=quarters.to_timestamp()).set_index(["when", "firm"]),
        PANEL.reindex(every_row).astype("Float64"),
    ):
        np.testing.assert_allclose(numbers(fit(block_of(data))), numbers(plain), rtol=1e-7)


def test_no_lag_reaches_across_a_period_that_all_units_lack():
    in_2004 = PANEL.index.get_level_values("year") == 2004
    absent, blank = PANEL[~in_2004], PANEL.mul(np.where(in_2004, np.nan, 1), axis=0)
    result = fit(block_of(absent, time_effects=True))
    np.testing.assert_allclose(result.params, fit(block_of(blank, time_effects=True)).params)
    assert list(result.params.index) == ["p_coef[y(-1)]", "p_coef[w]", "p_time[2003]", "p_time[2007]"]
    assert '"y(-2) in 2006"' in result.details["p"].split("missing throughout")[1]
    assert "no unit has two" in result.specification["AR(1)"].invalid


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_units_of_the_data_do_not_matter(factor, plain):
    result = fit(block_of(PANEL.assign(y=factor * PANEL["y"], w=PANEL["w"] / factor)))
    np.testing.assert_allclose(result.cov, plain.cov * np.outer([1, factor**2], [1, factor**2]), rtol=1e-6)
    np.testing.assert_allclose(result.params, plain.params * [1, factor**2], rtol=1e-7)


def test_the_default_prior_moves_nothing(plain):
    with_prior = pmi.fit(priors=True, intervals="windmeijer", model=block_of().model)
    assert (np.abs(with_prior.params - plain.params) < 1e-5 * plain.std_errors).all()
    np.testing.assert_allclose(with_prior.std_errors, plain.std_errors, rtol=1e-5)


def test_a_later_first_lag_moves_the_instruments_for_the_levels_too():
    block = block_of(instruments={"y": (3, 3)}, system=True, collapse=True)
    assert block.statistics == ["diff w", "levels: w", "y(-3)", "levels: diff y(-2)"]


def test_the_difference_tests_are_differences_of_j_statistics():
    block = block_of(system=True)
    result = fit(block)
    sigma = block.covariance
    rows = block.tensor("rows")
    at = [rows.eval({block.coefficients: point}, mode="FAST_COMPILE") for point in np.eye(3, 2, -1)]
    tests = {"levels: diff y": result.specification["Difference in Hansen"], "w": block.difference_test("w")}
    for doubted, test in tests.items():
        kept = np.array([doubted not in name for name in block.statistics])
        with pm.Model():
            b = pm.Normal("b", shape=2)
            moments = at[0][:, kept] + b[0] * (at[1] - at[0])[:, kept] + b[1] * (at[2] - at[0])[:, kept]
            GMM("fewer", moments, covariance=sigma.loc[kept, kept].to_numpy())
            fewer = pmi.fit().j_test
        assert test.stat == pytest.approx(result.j_test.stat - fewer.stat, rel=1e-6)
        assert test.df == result.j_test.df - fewer.df


def test_results_show_the_tests_and_pickle(plain):
    copy = pickle.loads(pickle.dumps(plain))
    assert f"z = {plain.specification['AR(2)'].stat:.4g}" in copy.summary()
    assert copy.to_table().footer.loc["instruments"].iloc[0] == "10"
    assert "AR(2), p-value" in copy.to_table().to_latex()
    del vars(copy)["specification"]  # as in a fit that an earlier release pickled
    assert "AR(2)" not in copy.summary() + copy.to_table().to_text()


def test_collinear_instruments_are_named_and_change_nothing(plain):
    with pytest.warns(IndirectWarning, match=r'9 of the instruments.*"twice\(-2\) in 2003"'):
        block = block_of(PANEL.assign(twice=2 * PANEL["y"]), instruments={"y": (2, 3), "twice": (2, 3)})
    result = fit(block)
    np.testing.assert_allclose(numbers(result), numbers(plain), rtol=1e-7)
    assert "dropped as collinear" in result.details["p"]


def test_priors_in_each_form(plain):
    assert fit(block_of(prior=pm.Uniform.dist(-1, 0.1))).params.iloc[0] == pytest.approx(0.1, abs=1e-4)
    by_label = fit(block_of(prior={"y(-1)": pm.Uniform.dist(-1, 1)}))
    assert by_label.params.index.equals(plain.params.index)
    np.testing.assert_allclose(numbers(by_label), numbers(plain), rtol=1e-6)
    with pm.Model():
        slope, persistence = pm.Normal("slope"), pm.Uniform("persistence", -1, 1)
        result = fit(DynamicPanel("p", PANEL, **SMALL, prior=[persistence, slope]))
    np.testing.assert_allclose(result.params[::-1], plain.params, rtol=1e-6)
    assert result.specification["AR(2)"].stat == pytest.approx(plain.specification["AR(2)"].stat, rel=1e-6)


def test_a_penalty_moves_the_estimate_and_not_the_serial_test():
    block = block_of()
    with block.model:
        unpenalized = pmi.fit()
        pmi.Penalty("ridge", (block.coefficients**2).sum())
        with pytest.warns(IndirectWarning, match="The penalty moves"):
            result = pmi.fit()
    assert np.linalg.norm(result.params) < 0.8 * np.linalg.norm(unpenalized.params)
    assert block.serial_test(result, 2).stat == pytest.approx(block.serial_test(unpenalized, 2).stat)
    assert "own estimate" in block.serial_test(result, 2).null


@pytest.mark.parametrize("steps", [1, 2])
def test_new_data_reach_one_copy_of_the_model(steps):
    block, fewer = block_of(steps=steps), PANEL.query("firm > 30")
    before = fit(block)
    copy = pmi.blocks(cloudpickle.loads(cloudpickle.dumps(block.model)) if steps == 1 else block.model.copy())["p"]
    np.testing.assert_allclose(numbers(fit(copy.update(observed=fewer))), numbers(fit(block_of(fewer, steps=steps))))
    assert block.serial_test(before, 1) == before.specification["AR(1)"]
    with pytest.raises(InputError, match="other data"):
        copy.serial_test(before, 1)
    with pytest.raises(InputError, match="differ in the instruments"):
        copy.update(observed=PANEL.query("year < 2007"))


def test_fixing_the_time_effects_at_their_estimate_leaves_the_coefficients():
    block = block_of(time_effects=True)
    result = fit(block)
    fixed = pmi.fit(model=pm.do(block.model, {"p_time": result.params.to_numpy()[2:]}))
    np.testing.assert_allclose(fixed.params, result.params[:2], rtol=1e-6)
    assert fixed.j_test.df == result.j_test.df + 5


def test_the_bootstrap_resamples_units_and_renews_the_tests(plain):
    result = pmi.bootstrap(40, n_jobs=1, random_seed=0, progressbar=False, model=block_of().model)
    np.testing.assert_allclose(result.std_errors, plain.std_errors, rtol=0.35)
    wald = result.params @ np.linalg.solve(result.cov, result.params)
    assert result.specification["Wald, coefficients"].stat == pytest.approx(wald)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (PANEL.reset_index(), {}, "indexed by unit and time"),
        (pd.concat([PANEL, PANEL[:1]]), {}, "several rows in one period"),
        (PANEL.rename(index={2003: np.nan}), {}, "time of some rows is missing"),
        (PANEL.assign(w=np.inf), {}, '"w" is infinite'),
        (PANEL.assign(w="a"), {}, "not numbers"),
        (PANEL.assign(w=1.0), {}, '"w" never changes within a unit'),
        (PANEL.assign(w=PANEL.index.get_level_values("year")), {"time_effects": True}, "combination of the time"),
        (PANEL.query("firm < 10"), {}, "10 instruments for 9 units.*collapse=True"),
        (PANEL.query("year < 2003"), {}, "need 3 periods"),
        (PANEL.query("year < 2006 or firm == @COMPLETE"), {}, "has rank"),
        (PANEL.assign(w=PANEL["y"] / 3), {}, "fit exactly"),
        (PANEL, {"outcome": "Y", "regressors": {"w": [0]}}, 'no column "Y".*Did you mean "y"'),
        (PANEL, {"regressors": {"y": 2}}, "must be a list"),
        (PANEL, {"regressors": {"y": [0, 1]}}, "its own regressor"),
        (PANEL, {"instruments": {"x": (2, None)}}, "cannot instrument themselves"),
        (PANEL, {"instruments": {"y": (1, None)}}, "no instrument"),
        (PANEL, {"instruments": {"y": (3, 2)}}, "last lag"),
        (PANEL, {"instruments": {"y": (2, 2), "w": (9, None)}, "collapse": True}, "1 usable instruments for 2"),
        (PANEL, {"steps": 3}, "steps must be 1 or 2"),
        (PANEL, {"system": "yes"}, "True or False"),
        (PANEL, {"prior": pm.Normal.dist(shape=3)}, "there are 2 coefficients"),
        (PANEL, {"prior": {"y": pm.Normal.dist()}}, r'coefficients are "y\(-1\)"'),
        (PANEL, {"prior": pm.Normal}, "must be a distribution"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_model_empty(data, options, message):
    with pm.Model() as model, pmi.checks.collected_warnings(), pytest.raises(InputError, match=message):
        DynamicPanel("p", data, **(SMALL | options))
    assert not model.named_vars
