"""A remembered evaluation is used only while the function still gives it."""

import types

import joblib
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from costly.models import QUIET, SD, Calls, response, ridge
from pytensor import tensor as pt

import pymc_indirect as pmi
from pymc_indirect.errors import CheckpointMismatchError, IndirectWarning, InputError
from pymc_indirect.likelihoods import IndirectInference, SimulatedMoments
from pymc_indirect.ops import History, black_box

Y = np.random.default_rng(1).normal(1, 2, 200)


@pytest.fixture(autouse=True)
def one_core():
    """Calls on workers would not be counted, and a busy machine can make any function look worth them."""
    with joblib.parallel_config(n_jobs=1):
        yield


def one_moment(fn, variance=0.01, **options):
    with pm.Model():
        return SimulatedMoments("m", fn, pm.Uniform("rate", 0, 5), observed=[2.0], covariance=[variance], **options)


def fit(block):
    return pmi.fit(model=block.model)


def settings_of_every_kind(folder):
    """Pairs of functions: one reads a setting of 1, and the other makes it 2."""
    numbers, items, module, holder = {"n": 1}, [1], types.ModuleType("config"), type("Holder", (), {"n": 1})
    panel, table = np.ones((20_000, 2)), pd.DataFrame({"region": ["a", "b"], "size": [1, 1]})
    module.N = 1
    (folder / "n").write_text("1")
    return [
        (lambda: numbers["n"], lambda: numbers.update(n=2)),
        (lambda: len(items), lambda: items.append(1)),
        (lambda: module.N, lambda: setattr(module, "N", 2)),
        (lambda: holder.n, lambda: setattr(holder, "n", 2)),
        (lambda: panel[12_345, 1], lambda: panel.__setitem__((12_345, 1), 2)),
        (lambda: table["size"].iloc[0], lambda: table.__setitem__("size", 2)),
        (lambda: int((folder / "n").read_text()), lambda: (folder / "n").write_text("2")),
    ]


def test_a_change_is_noticed_wherever_the_setting_is_kept(tmp_path):
    for read, change in settings_of_every_kind(tmp_path):
        block = one_moment(lambda rate, read=read: [rate * read()])
        assert fit(block).params["rate"] == pytest.approx(2)
        change()
        result = fit(block)
        assert (result.params["rate"], result.std_errors["rate"]) == pytest.approx((1, 0.05))
        np.testing.assert_allclose(block.evaluations["statistic[0]"], 2 * block.evaluations["rate"])


def test_a_change_that_has_no_effect_at_the_estimate_is_noticed():
    cost = [1.0]
    with pm.Model():
        params = pm.Uniform("level", 0, 5), pm.Uniform("friction", -1, 1)
        moments = lambda level, friction: [level, cost[0] * friction]  # noqa: E731
        block = SimulatedMoments("m", moments, *params, observed=[2.0, 0.0], covariance=[0.01, 0.01])
    assert fit(block).std_errors["friction"] == pytest.approx(0.1)
    cost[0] = 4.0
    assert fit(block).std_errors["friction"] == pytest.approx(0.025)


def test_a_change_is_noticed_in_a_part_of_the_model_that_a_bound_switches_off():
    sign = [1.0]
    with pm.Model():
        params = pm.Uniform("level", 0, 5), pm.Uniform("friction", 0, 1)
        moments = lambda level, friction: [level, sign[0] * friction]  # noqa: E731
        block = SimulatedMoments("m", moments, *params, observed=[2.0, -0.3], covariance=[0.01, 0.01])
    sign[0] = -1.0
    assert fit(block).params["friction"] == pytest.approx(0.3)


def test_evaluations_made_after_a_change_do_not_hide_it():
    factor = [1.0]
    block = one_moment(lambda rate: [rate * factor[0]])
    factor[0] = 2.0
    block.model.compile_logp(mode="FAST_COMPILE")({"rate_interval__": -0.4})
    block.update(observed=[2.2])
    assert fit(block).params["rate"] == pytest.approx(1.1)


def test_after_a_change_the_search_is_global_again():
    centre = [1.0]

    def moments(rate):
        return [(rate - 1) * (rate - 4), 0.02 * (rate - centre[0])]

    with pm.Model():
        block = SimulatedMoments("m", moments, pm.Uniform("rate", 0, 5), observed=[0, 0], covariance=[0.01, 3e-4])
    assert fit(block).params["rate"] == pytest.approx(1)
    centre[0] = 4.0
    assert fit(block).params["rate"] == pytest.approx(4)


def test_each_public_call_repeats_one_evaluation():
    calls = Calls(lambda rate: [rate, 2 * rate])
    with pm.Model():
        options = {"observed": [2.0, 4.1], "covariance": [0.01, 0.02], "weights": np.diag([100.0, 100.0])}
        block = SimulatedMoments("m", calls, pm.Uniform("rate", 0, 5), **options)
    with block.model:
        result = pmi.fit()
        steps = [
            pmi.fit,
            lambda: pmi.diagnose(result),
            lambda: pmi.sample(100, **QUIET),  # which also calls pmi.sandwich
            lambda: block.update(observed=[2.1, 4.1]),
        ]
        for step in steps:
            repeats = len(calls) - len(set(calls.points))
            step()
            assert len(calls) - len(set(calls.points)) == repeats + 1
    before = len(calls)
    assert len(block.evaluations) and len(calls) == before


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_a_difference_is_judged_in_standard_errors(unit):
    shift = [0.0]
    with pm.Model():
        moments = lambda rate: [unit * (1e6 + rate + shift[0])]  # noqa: E731
        options = {"observed": [unit * (1e6 + 2)], "covariance": [(0.1 * unit) ** 2], "nobs": 400}
        block = SimulatedMoments("m", moments, pm.Uniform("rate", 0, 5), **options)
    first = fit(block).params["rate"]
    shift[0] = 5e-4
    assert fit(block).params["rate"] == first
    shift[0] = 5e-3
    assert fit(block).params["rate"] == pytest.approx(2 - 5e-3, abs=1e-5)


def test_a_change_in_a_precise_contrast_of_two_moments_is_noticed():
    shift = [0.0]
    with pm.Model():
        params = pm.Uniform("level", 0, 5), pm.Uniform("gap", -0.1, 0.1)
        moments = lambda level, gap: [level, level + gap + shift[0]]  # noqa: E731
        block = SimulatedMoments(
            "m", moments, *params, observed=[2, 2], covariance=np.ones((2, 2)) + np.diag([0, 1e-5])
        )
    shift[0] = 0.005
    assert pmi.fit(model=block.model, intervals="asymptotic").params["gap"] == pytest.approx(-0.005, abs=1e-5)


def warm_started(exact, tolerance):
    """A fixed-point iteration that starts from its last solution."""
    last = [0.0]

    def solve(*params):
        target, change = np.asarray(exact(*params)), np.inf
        while change > tolerance:
            new = 0.05 * target + 0.95 * last[0]
            last[0], change = new, np.abs(new - last[0]).max()
        return last[0].copy()

    return solve


def test_a_solver_with_a_warm_start_is_ordinary_and_resumes(tmp_path):
    for _ in range(2):
        calls = Calls(warm_started(lambda rate: [rate**2], 1e-6))
        result = fit(one_moment(calls, checkpoint=tmp_path))
        assert result.params["rate"] == pytest.approx(2**0.5, abs=1e-3)
        assert result.std_errors["rate"] == pytest.approx(0.1 / (2 * 2**0.5), rel=0.01)
    assert len(calls) == 2


def test_a_loose_solver_is_refused_with_its_remedy():
    with pytest.raises(InputError, match="warm start from an earlier call, tighten its tolerance"):
        ridge(warm_started(response, SD / 10))


def simulated(solve, **options):
    simulator = pmi.Simulator(lambda e, solution: solution[0] + solution[1] * e, shocks=len(Y), solve=solve)
    options = {"auxiliary": pmi.auxiliary.Moments(2), "random_seed": 1, "covariance_draws": 100} | options
    with pm.Model():
        params = pm.Uniform("mean", -5, 6), pm.Uniform("sd", 0.1, 5)
        return IndirectInference("y", simulator, *params, observed=Y, **options)


def asymptotic(block):
    return pmi.fit(model=block.model, intervals="asymptotic")


def test_a_simulator_may_have_a_warm_start_but_no_randomness_in_its_solver(tmp_path):
    exact = asymptotic(simulated(lambda mean, sd: [mean, sd]))
    for _ in range(2):
        result = asymptotic(simulated(warm_started(lambda mean, sd: [mean, sd], 1e-6), checkpoint=tmp_path))
        np.testing.assert_allclose(result.params, exact.params, atol=2e-3)
        np.testing.assert_allclose(result.std_errors, exact.std_errors, rtol=0.03)
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="own random numbers"):
        simulated(lambda mean, sd: [mean + 0.1 * rng.normal(), sd])


@pytest.mark.parametrize("seed", [1, 2], ids=["same shocks", "new shocks"])
def test_remembered_solutions_and_covariances_go_with_the_evaluations(seed):
    factor = [1.0]
    solve = lambda mean, sd: [mean, factor[0] * sd]  # noqa: E731
    block = simulated(solve)
    factor[0] = 2.0
    result = asymptotic(block.update(random_seed=seed))
    fresh = asymptotic(simulated(solve, random_seed=seed))
    np.testing.assert_allclose(result.params, fresh.params, rtol=1e-5)
    np.testing.assert_allclose(result.std_errors, fresh.std_errors, rtol=1e-2)


def test_every_copy_of_a_model_follows_a_change():
    """Their histories are one, but each has its own Sigma."""
    spread = [2.0]
    simulator = pmi.Simulator(lambda e, mean: mean + spread[0] * e, shocks=len(Y))
    with pm.Model() as model:
        options = {"auxiliary": np.mean, "observed": Y, "random_seed": 1, "covariance_draws": 100}
        IndirectInference("y", simulator, pm.Uniform("mean", -5, 5), **options)
    copy = pm.do(model, {})
    before = asymptotic(pmi.blocks(copy)["y"]).std_errors["mean"]
    spread[0] = 6.0
    for one in (model, copy):
        assert asymptotic(pmi.blocks(one)["y"]).std_errors["mean"] == pytest.approx(3 * before)


def test_a_setting_that_a_study_changes_is_noticed_in_each_replication():
    factor = [1.0]

    def data(rng):
        factor[0] += 1
        return np.array([2.0 * factor[0]])

    block = one_moment(lambda rate: [rate * factor[0]])
    study = pmi.monte_carlo({"rate": 2}, 3, data=data, model=block.model, n_jobs=1, progressbar=False)
    np.testing.assert_allclose(study.results["estimate"], 2)
    assert fit(block).params["rate"] == pytest.approx(0.5)


def test_checks_stay_within_a_budget_and_say_when_it_allows_none():
    calls = Calls()
    block = ridge(calls, budget=150)
    pmi.sample(50, model=block.model, **QUIET)
    assert len(calls) <= 150 - 5
    while len(calls) < 150:
        block.refresh()
    with pytest.warns(IndirectWarning, match="no call left to check"):
        block.refresh()
    assert len(calls) == 150

    calls.fn = lambda size, speed: response(2 * size, speed)
    result = fit(block.update(budget=250))
    np.testing.assert_allclose(result.params * [2, 1], fit(ridge()).params, atol=5e-3)
    assert len(calls) <= 250


def test_with_a_checkpoint_a_change_is_refused_until_it_is_undone(tmp_path):
    factor = [1.0]
    block = one_moment(lambda rate: [rate * factor[0]], checkpoint=tmp_path)
    factor[0] = 2.0
    for _ in range(2):
        with pytest.raises(CheckpointMismatchError, match="now gives other results"):
            fit(block)
    factor[0] = 1.0
    assert fit(block).params["rate"] == pytest.approx(2)


class RowsBlock(pmi.SimulatedBlock):
    """A plugin whose function takes the data, and returns a row for each observation."""

    covariance_varies = False

    def __init__(self, fn, mean):
        super().__init__("rows")
        data = self.state("data", Y, derived=False)
        rows = black_box(fn, [mean], shape=Y.shape, data=[data], history=History(self.label, [fn]))
        self.complete(pt.stack([rows.mean()]), statistics=["mean"], nobs=len(Y))

    def covariance_at(self, values, *, rough=False):
        return np.array([[4.0]])


def test_new_data_need_no_repeat_but_a_return_to_earlier_data_does():
    factor, seen = [1.0], []

    def rows(data, mean):
        seen.append((data[0], float(mean)))
        return data - factor[0] * mean + 1e-9 * (len(seen) % 2)

    with pm.Model():
        block = RowsBlock(rows, pm.Uniform("mean", -5, 5))
    factor[0], seen[:] = 2.0, []
    block.set("data", Y + 1)
    assert fit(block).params["mean"] == pytest.approx((Y.mean() + 1) / 2, abs=1e-4)
    assert len(seen) == len(set(seen))
    block.set("data", Y)
    assert fit(block).params["mean"] == pytest.approx(Y.mean() / 2, abs=1e-4)
