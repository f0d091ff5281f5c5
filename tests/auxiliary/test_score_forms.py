import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from toys import N, Y, exact_estimate, location_scale, normal_model, potential

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect.data import Layout
from pymc_indirect.errors import AuxiliaryError, IndirectWarning, InputError
from pymc_indirect.likelihoods import IndirectInference

VOLATILITY = pmi.models.stochastic_volatility(1000)
RETURNS = VOLATILITY.simulate(0.0, 0.9, 0.363, random_seed=3)
TIGHT = aux.GARCH(min_alpha=lambda n: 7 / np.sqrt(n))
QUICK = {"covariance_draws": 200, "random_seed": 1}


def normal_logp(y, m, s):
    return -pt.log(s) - 0.5 * ((y - m) / s) ** 2


def volatility_model(auxiliary=TIGHT, units=1.0, **options):
    with pm.Model() as model:
        params = (
            pm.Normal("level", 2 * np.log(units), 2),
            pm.Uniform("persistence", 0, 1),
            pm.Uniform("volatility", 0, 0.8),
        )
        block = IndirectInference(
            "y", VOLATILITY, *params, auxiliary=auxiliary, observed=units * RETURNS, **QUICK | options
        )
    return model, block


def test_func_and_multipliers_in_closed_form():
    quadratic = aux.LogDensity(
        lambda y, m: -0.5 * (y - m) ** 2, {"m": 0.0}, lambda n, m: {"drifting": m - 30 / np.sqrt(n), "slack": 9 - m}
    )
    fit = quadratic.fit(Y)
    assert fit.params["m"] == pytest.approx(30 / np.sqrt(N))
    assert fit.func["m"] == pytest.approx(Y.mean())  # one Newton step is exact for a quadratic
    np.testing.assert_allclose(fit.constraints["multiplier"], [30 / np.sqrt(N) - Y.mean(), 0])
    assert fit.binding == ["drifting"]
    assert fit.constraints["func_violates"].tolist() == [True, False]


def test_a_nonlinear_constraint():
    disc = aux.LogDensity(
        lambda y, a, b: -((y - a) ** 2) - (2 * y - b) ** 2,
        {"a": 0.0, "b": 0.0},
        lambda n, a, b: {"disc": 1 - a**2 - b**2},
    )
    np.testing.assert_allclose(disc.fit(Y).params, np.array([1, 2]) / 5**0.5, rtol=1e-6)


@pytest.mark.parametrize("form", ["score", "cfs", "func"])
def test_each_form_is_its_equation(form):
    model, block = volatility_model(form=form, weights="identity")
    (fit,) = block.auxiliary_fits()
    assert fit.binding == ["alpha >= 0.221"]
    derivatives, r = TIGHT.objective(Layout.of(RETURNS), RETURNS).derivatives, fit.params.to_numpy()
    _, own_score, own_hessian = (part[0] for part in derivatives(RETURNS[None], r[None], True))
    paths = VOLATILITY.fn(block.get("shocks"), 0.1, 0.85, 0.4)
    _, score, hessian = (part.mean(axis=0) for part in derivatives(paths, np.tile(r, (10, 1)), True))
    func = r - np.linalg.solve(own_hessian, own_score)
    g = {
        "score": score + hessian @ (func - r),
        "cfs": score - own_score,
        "func": func - (r - np.linalg.solve(hessian, score)),
    }[form]
    np.testing.assert_allclose(fit.func, func)
    assert potential(model, level=0.1, persistence=0.85, volatility=0.4) == pytest.approx(-500 * g @ g)


def test_score_and_wald_forms_coincide_when_just_identified(recwarn):
    score, wald = (pmi.fit(model=volatility_model(form=form)[0]) for form in ("score", "wald"))
    np.testing.assert_allclose(score.params, wald.params, rtol=1e-5)
    np.testing.assert_allclose(score.std_errors, wald.std_errors, rtol=1e-3)
    assert (np.abs(score.params - [0, 0.9, 0.363]) < 3 * score.std_errors).all()
    assert "binding: alpha >= 0.221 (multiplier" in " ".join(score.summary().split())
    assert "FUNC" in score.summary()


def test_with_nothing_binding_the_score_form_is_gallant_tauchen():
    score, cfs = (volatility_model(aux.GARCH(), form=form, weights="identity")[0] for form in ("score", "cfs"))
    point = {"level": 0.1, "persistence": 0.85, "volatility": 0.4}
    assert potential(score, **point) == pytest.approx(potential(cfs, **point))


def test_decimals_and_percent_give_the_same_model():
    auxiliary = aux.GARCH("t", mean=True) + aux.Transform(np.abs, aux.Autocorrelations([5, 10]), vectorized=True)
    percent, decimal = (pmi.fit(model=volatility_model(auxiliary, units, form="score")[0]) for units in (1.0, 0.01))
    np.testing.assert_allclose(decimal.params - [2 * np.log(0.01), 0, 0], percent.params, atol=1e-5)
    np.testing.assert_allclose(decimal.std_errors, percent.std_errors, rtol=1e-3)
    assert percent.j_test.df == 4
    assert list(percent.statistics.index[:2]) == ["score[mu]", "score[omega]"]


def test_new_data_move_the_anchor_of_one_copy_only():
    model, block = volatility_model(form="score", covariance="bootstrap")
    copy, before = cloudpickle.loads(cloudpickle.dumps(model)), pmi.fit(model=model)
    other = VOLATILITY.simulate(0.5, 0.9, 0.363, random_seed=4)
    block.update(observed=other)
    assert pmi.fit(model=model).auxiliary[0].params.equals(TIGHT.fit(other).params)
    np.testing.assert_allclose(pmi.fit(model=copy).params, before.params)


def test_the_classical_wald_form_reestimates_and_differentiates_through_the_optimum():
    estimator = aux.Transform(lambda y: 2 * y, aux.LogDensity(normal_logp, {"m": 0.0, "s": np.std})) + aux.Quantiles(
        [0.5]
    )
    simulator = pmi.Simulator(location_scale, shocks=N, vectorized=True)
    plain = aux.Function(lambda y: [2 * y.mean(), 2 * y.std(), np.median(y)])
    results = []
    for auxiliary in (estimator, plain):
        model, _ = normal_model(simulator, auxiliary=auxiliary, weights="identity", covariance_draws=50)
        inputs = [model["mu"], model["sigma"]]
        function = Evaluator(inputs, [model.potentials[0], *pytensor.grad(model.potentials[0], inputs)], rewrite=False)
        results.append(function(np.array(-1.0), np.array(3.5)))
    np.testing.assert_allclose(*results, rtol=1e-5)


def test_a_users_density_in_score_form():
    model, block = normal_model(auxiliary=aux.LogDensity(normal_logp, {"m": 0.0, "s": 1.0}), form="score", **QUICK)
    np.testing.assert_allclose(pmi.fit(model=model).params, exact_estimate(block), rtol=3e-3)


def test_alpha_stable_through_the_skewed_t():
    simulator = pmi.models.alpha_stable(1000)
    with pm.Model():
        params = pm.Uniform("alpha", 0.6, 2), pm.Uniform("skew", -1, 1), pm.Uniform("scale", 0.05, 3)
        observed = simulator.simulate(1.6, 0.4, 0.5, random_seed=0)
        IndirectInference(
            "y", simulator, *params, auxiliary=aux.SkewedT(), observed=observed, form="score", replications=4, **QUICK
        )
        result = pmi.fit()
    assert result.auxiliary[0].binding == ["nu <= 2"]
    assert (np.abs(result.params - [1.6, 0.4, 0.5]) < 3 * result.std_errors).all()
    assert (result.std_errors < [0.1, 0.3, 0.03]).all()


def test_an_indefinite_hessian_is_named():
    saddle = aux.LogDensity(
        lambda y, a, b: b**2 - (y - a) ** 2, {"a": 0.0, "b": 0.5}, lambda n, a, b: {"top": 1 - b, "bottom": b}
    )
    with pytest.warns(IndirectWarning, match="Hessian is indefinite"):
        assert "indefinite" in repr(saddle.fit(Y))


@pytest.mark.parametrize(
    ("auxiliary", "message"),
    [
        (aux.GARCH(min_alpha=0.6, max_persistence=0.5), r'constraints are infeasible.*"alpha'),
        (aux.LogDensity(lambda y, a: a * y, {"a": 0.0}), "auxiliary fit failed: no maximum"),
        (aux.LogDensity(normal_logp, {"m": 0.0, "s": -1.0}), "not finite at the starting values"),
        (
            aux.LogDensity(lambda y, a, b: -((y - a - b) ** 2), {"a": 0.0, "b": 0.0}),
            r'Hessian is singular.*"a" and "b"',
        ),
    ],
)
def test_a_failed_auxiliary_is_named(auxiliary, message):
    with pytest.raises(AuxiliaryError, match=message):
        normal_model(auxiliary=auxiliary, form="score")


def test_plain_statistics_have_no_score():
    with pytest.raises(InputError, match="needs an auxiliary with a score"):
        normal_model(form="score")


@pytest.mark.filterwarnings("ignore::pymc_indirect.errors.IndirectWarning")
def test_a_refit_does_not_stay_where_the_model_degenerates():
    """From the first data set's estimate, a descent on the second ends at a volatility of zero."""
    first, second = (VOLATILITY.simulate(-7.05, 0.98, 0.0614, random_seed=seed) for seed in (49, 50))
    with pm.Model():
        params = pm.Uniform("level", -9, -5.5), pm.Uniform("persistence", 0.5, 1), pm.Uniform("volatility", 0, 0.8)
        options = {"auxiliary": aux.GARCH(), "form": "score", "covariance_draws": 100, "random_seed": 549}
        block = IndirectInference("y", VOLATILITY, *params, observed=first, **options)
        block.reseed(550)
        block.update(observed=second)
        result = pmi.fit()
    assert result.criterion < 1e-6
    assert result.params["persistence"] == pytest.approx(0.961, abs=0.002)
