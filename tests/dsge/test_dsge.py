"""Parsing and solving, against Dynare and closed forms."""

import re

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from toys import REFERENCE, check_gradient

import pymc_indirect as pmi
from pymc_indirect import errors
from pymc_indirect.dsge import Model
from pymc_indirect.likelihoods import IndirectInference, MinimumDistance

GROWTH = {"alpha": 0.36, "beta": 0.985, "delta": 0.03, "psi": 2, "habit": 0.4, "rho": 0.9}
NK = pmi.models.new_keynesian()
SERIES = ["r", "y", "pi"]


def growth(**options):
    equations = re.search(r"model;(.*?)end;", (REFERENCE / "growth.mod").read_text(), re.DOTALL)[1]
    return Model(equations, variables="c k h y z g", shocks="ez eg", **options)


def single(equations, **options):
    return Model(equations, variables=["x"], shocks=["e"], **options)


@pytest.mark.parametrize(
    ("name", "build"), [("new-keynesian", pmi.models.new_keynesian), ("smets-wouters", pmi.models.smets_wouters)]
)
def test_linear_models_agree_with_dynare(name, build, dynare_results):
    expected, model = dynare_results(name), build()
    assert expected["parameters"].items() <= model.calibration.items()
    solution, names = model.solve(**model.calibration), expected["variables"]
    moments, sd = solution.autocovariances(1, names), np.sqrt(np.diag(expected["covariance"]))
    np.testing.assert_allclose(moments[0], expected["covariance"], atol=1e-7, rtol=0)
    np.testing.assert_allclose(moments[1] / np.outer(sd, sd), expected["correlation_with_lag_1"], atol=1e-7, rtol=0)
    np.testing.assert_allclose(solution.steady_state[names], expected["mean"], atol=1e-7, rtol=0)
    for shock, responses in expected["irf"].items():
        for variable, path in responses.items():
            np.testing.assert_allclose(
                solution.irf(len(path)).sel(shock=shock, variable=variable), path, atol=1e-7, rtol=0
            )


@pytest.mark.parametrize("options", [{}, {"guess": {"k": 20, "y": "k^alpha"}}, {"steady_state": "z = 0; g = 0"}])
def test_a_nonlinear_model_with_long_leads_and_lags_agrees_with_dynare(options):
    solution, expected = growth(**options).solve(**GROWTH), np.loadtxt(REFERENCE / "growth.txt").ravel()
    found = [solution.steady_state, solution.autocovariances(), solution.irf(8)]
    np.testing.assert_allclose(np.concatenate([np.ravel(part) for part in found]), expected, rtol=1e-8, atol=1e-11)


def test_log_utility_has_its_closed_form():
    model = pmi.models.crra_business_cycle()
    solution = model.solve(**model.calibration | {"psi": 1.0})
    relative = solution.irf(10, ["y", "c", "k"])[0] / solution.steady_state[["y", "c", "k"]].to_numpy()[:, None]
    expected = 0.0104 * np.convolve(0.95 ** np.arange(10), 0.33 ** np.arange(10))[:10]
    np.testing.assert_allclose(relative, np.tile(expected, (3, 1)), rtol=1e-10)


def test_notation():
    model = Model(
        """
        // names that Python or mathematics use belong to the user
        slope = gamma*half;  half = 1/2   % in any order
        # gap = pi - 2
        pi = 2 + lambda*(pi(-1) - 2)
             + slope*exp    # a continued line
        i - (-beta^2)*gap(+0) = 1e0*abs(-3) + sqrt(4)*ln(1)
        """.replace("gap(+0)", "gap"),
        variables=["pi", "i"],
        shocks=["exp"],
    )
    assert sorted(model.parameters) == ["beta", "gamma", "lambda"]
    solution = model.solve(**{"lambda": 0.5, "gamma": 4, "beta": np.float32(3)})
    assert solution.irf(3).dims == ("shock", "variable", "horizon")
    np.testing.assert_allclose(solution.irf(3)[0], [[2, 1, 0.5], [-18, -9, -4.5]])
    np.testing.assert_allclose(solution.steady_state, [2, 3])


@pytest.mark.parametrize(
    ("equation", "response"),
    [("x = 2*e", [2, 0, 0]), ("x = 0.5*x(+1) + e + e(+1)", [1, 0, 0]), ("x = 0.5*x(1) + e(-1)", [0.5, 1, 0])],
)
def test_models_without_a_lag_or_a_lead(equation, response):
    np.testing.assert_allclose(single(equation).solve().irf(3).squeeze(), response, atol=1e-14)


def test_units_do_not_matter():
    model = Model("1e-9*x = 0.5e-9*x(+1) + 1e3*z; z = 0.9*z(-1) + 1e-12*e", variables="x z", shocks="e")
    np.testing.assert_allclose(model.solve().irf(2, "x").squeeze(), np.array([1, 0.9]) / 0.55)


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ("x = 0.5*x(-1) + * e", r"line 1, column 17.*\n    x = 0.5\*x\(-1\) \+ \* e\n {20}\^"),
        ("x = (a*x(-1) + e", r'expected "\)"'),
        ("x = 2 x(-1) + e", "expected an operator"),
        ("x = a(1 - b)*x(-1) + e", '"a" is no variable, shock or function'),
        ("x = x[-1] + e", "write leads and lags as"),
        ("x = a^b^c*e", "add parentheses"),
        ("x = __import__('os').system('true') + e", "no variable, shock or function"),
        ("x = x(-0.5) + e", "lead or lag"),
        ("x = x(-101) + e", "limit of 100"),
        ("x = " + "(" * 5000 + "e" + ")" * 5000, "nested deeper"),
        ("x = e" + " + e" * 60_000, "too large"),
        ("a = b; b = a; x = a*e", "in terms of itself"),
        ("a = 1; a = 2; x = a*e", "second time"),
        ("x = e; y = x", '2 equations for 1 variables.*"y" missing'),
        ("x = 0.5*x(-1)", '"e" appears in no equation'),
    ],
    ids=lambda text: text[:20],
)
def test_bad_equations(equations, message):
    with pytest.raises(errors.EquationError, match=message):
        single(equations)


def test_size_limits_count_auxiliary_variables_and_long_sums_are_fine():
    names = [f"x{i}" for i in range(11)]
    with pytest.raises(errors.EquationError, match="limit is 1000"):
        Model(";".join(f"{x} = 0.5*{x}(-100) + e" for x in names), variables=names, shocks="e")
    assert single("x = e" + " + e" * 4999).solve().irf(1).item() == 5000


def test_bad_parameters():
    with pytest.raises(
        errors.InputError, match=r'Unknown parameter "kapa" \(did you mean "kappa"\?\). Missing.*"kappa"'
    ):
        NK.solve(**{name.replace("kappa", "kapa"): value for name, value in NK.calibration.items()})
    with pytest.raises(errors.InputError, match="the equations define it"):
        single("a = 0.5; x = a*e").solve(a=0.3)
    for bad in (np.nan, [0.1, 0.2], "0,5"):
        with pytest.raises(errors.InputError, match='"kappa"'):
            NK.solve(**NK.calibration | {"kappa": bad})


@pytest.mark.parametrize(
    ("model", "params", "error", "message"),
    [
        (NK, NK.calibration | {"alpha_pi": 0.1}, errors.IndeterminacyError, "indeterminate.*\n.*alpha_pi=0.1"),
        (NK, NK.calibration | {"rho_zeta": 1.1}, errors.ExplosiveError, "explosive"),
        (Model("x = 2*x(-1) + e; y = 2*y(+1)", variables="x y", shocks="e"), {}, errors.ExplosiveError, "rank"),
        (Model("x + y = e; 2*x + 2*y = 2*e", variables="x y", shocks="e"), {}, errors.SolutionError, "singular"),
        (single("x = 1 + x(-1) + e"), {}, errors.SteadyStateError, "unit root with drift"),
        (single("x = 1 + x(-1)^2 + e"), {}, errors.SteadyStateError, "No steady state was found"),
        (single("1/x = e"), {}, errors.SteadyStateError, "No steady state was found"),
        (single("x = sqrt(x(-1)) + e", steady_state={"x": 1.01}), {}, errors.SteadyStateError, "residual.*line 1"),
        (single("x = x(-1)/a + e"), {"a": 0.0}, errors.SolutionError, "not finite"),
    ],
)
def test_failures_are_told_apart(model, params, error, message):
    with pytest.raises(error, match=message):
        model.solve(**params)


def test_a_unit_root_has_responses_but_no_moments():
    with pytest.warns(errors.IndirectWarning, match='unit root, in "x"'):
        solution = single("x = x(-1) + e").solve()
    np.testing.assert_allclose(solution.irf(3).squeeze(), 1)
    with pytest.raises(errors.UnitRootError):
        solution.autocovariances()


def test_variances_where_the_powers_of_the_transition_cancel():
    """The gap x - y is zero, so x is an AR(1), whatever the coefficient on it."""
    model = Model("x = 0.3*x(-1) + big*(x(-1) - 70*y(-1)) + e; 70*y = x", variables="x y", shocks="e")
    assert model.solve(big=7777.7).autocovariances(0, "x").item() == pytest.approx(1 / 0.91, rel=1e-7)


@pytest.mark.parametrize("factor", [0.7, 1.3])
@pytest.mark.parametrize("level", [1.0, 50.0, 5000.0])
def test_a_growth_model_in_levels_from_a_rough_guess(level, factor):
    equations = """
        c^(-2) = 0.99*c(+1)^(-2)*(0.33*y(+1)/k + 0.975)
        y = level*exp(z)*k(-1)^0.33
        k = 0.975*k(-1) + y - c
        z = 0.9*z(-1) + 0.01*e
    """
    k = (0.33 * level / (1 / 0.99 - 0.975)) ** (1 / 0.67)
    exact = {"c": level * k**0.33 - 0.025 * k, "k": k, "y": level * k**0.33}
    guess = {"c": factor * exact["c"], "k": exact["k"] / factor, "y": factor * exact["y"], "z": 0}
    for start in [guess, None] if level < 1000 else [guess]:
        found = Model(equations, variables="c k y z", shocks="e", guess=start).solve(level=level).steady_state
        np.testing.assert_allclose(found[list(exact)], list(exact.values()), rtol=1e-8)


@pytest.mark.parametrize("case", ["nonlinear", "constants"])
def test_gradients_of_every_result(case):
    dsge = growth(guess={"k": 20}) if case == "nonlinear" else pmi.models.smets_wouters()
    values, rng = GROWTH if case == "nonlinear" else dsge.calibration, np.random.default_rng(0)
    with pm.Model() as model:
        solution = dsge.solve(**{name: pm.Normal(name, value, 0.02) for name, value in values.items()})
        results = [solution.irf(6), solution.autocovariances(2), solution.steady_state]
        sizes = [value.shape[1:] for value in pmi.ops.values_at(results, values)]
        pm.Potential("sum", sum((r * rng.standard_normal(size)).sum() for r, size in zip(results, sizes, strict=True)))
    check_gradient(model, 1e-5)


def estimated_nk():
    free = {"kappa": pm.Uniform("kappa", 0, 2), "alpha_pi": pm.Uniform("alpha_pi", 0, 2)}
    return NK.solve(**NK.calibration | free)


def test_moment_matching_recovers_the_truth_and_counts_indeterminacy():
    data = NK.solve(**NK.calibration).simulate(4000, SERIES, random_seed=1)
    with pm.Model() as model:
        solution = estimated_nk()
        block = MinimumDistance("moments", **solution.match_autocovariances(data, lags=1))
        result, idata = pmi.fit(), pmi.sample(300, random_seed=0, progressbar=False)
        bands, point = solution.irf(8, SERIES, at=idata), solution.irf(8, SERIES, at=result)
    assert block.statistics[:2] == ["cov(r, r)", "cov(r, y)"] and len(block.statistics) == 15 and block.failures
    assert (np.abs(result.params - [0.7, 0.5]) < 3 * result.std_errors).all() and result.j_test.pvalue > 0.01
    assert result.statistics.loc["cov(y, r(-1))", "observed"] == pytest.approx(
        data["y"].cov(data["r"].shift()), rel=0.01
    )
    np.testing.assert_allclose(idata.posterior["kappa"].std(), result.std_errors["kappa"], rtol=0.15)
    np.testing.assert_allclose(point, NK.solve(**NK.calibration | dict(result.params)).irf(8, SERIES))
    figure = pmi.dsge.plot_irf({"draws": bands, "fit": point})
    assert len(figure.axes) == 9 and len(figure.axes[0].collections) == 1
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    np.testing.assert_allclose(pmi.fit(model=copy).params, result.params)
    assert pmi.ops.values_at([model["moments"]], {"kappa": 0.7, "alpha_pi": 0.1}, model=model)[0] == -np.inf


def test_impulse_response_matching():
    true = NK.solve(**NK.calibration).irf(5, ["y", "pi"], "zeta")
    draws = true.expand_dims(draw=200) + 0.05 * np.random.default_rng(0).standard_normal((200, *true.shape))
    draws[:, 0, 0, 0] = 0.0  # a zero restriction
    with pm.Model():
        arguments = estimated_nk().match_irf(draws.transpose(), 100, observed=true)
        block = MinimumDistance("responses", **arguments, weights="diagonal")
        np.testing.assert_allclose(pmi.fit().params, [0.7, 0.5], atol=1e-6)
    assert block.statistics[0] == "y to zeta at 1"


def test_simulations_start_from_the_stationary_law():
    solution = growth().solve(**GROWTH)
    simulator = solution.simulator(2, ["c", "y"])
    paths = simulator.fn(np.random.default_rng(0).standard_normal((40_000, *simulator.shocks)), *solution.params)
    np.testing.assert_allclose(paths[:, 0].mean(axis=0), solution.steady_state[["c", "y"]], rtol=1e-3)
    covariance, expected = np.cov(paths.reshape(-1, 4).T), solution.autocovariances(1, ["c", "y"])
    np.testing.assert_allclose([covariance[:2, :2], covariance[2:, :2]], expected, rtol=0.03)


def test_indirect_inference():
    data = NK.solve(**NK.calibration).simulate(500, SERIES, random_seed=2)
    options = {"auxiliary": pmi.auxiliary.VAR(1), "random_seed": 0, "covariance_draws": 300}
    with pm.Model() as model:
        solution = estimated_nk()
        with pytest.raises(errors.InputError, match="one order"):
            IndirectInference("us", solution.simulator(500, SERIES[::-1]), *solution.params, observed=data, **options)
        IndirectInference("us", solution.simulator(500, SERIES), *solution.params, observed=data, **options)
        result = pmi.fit()
    assert (np.abs(result.params - [0.7, 0.5]) < 3 * result.std_errors).all()
    check_gradient(model, 1e-3, result.params + result.std_errors)


@pytest.mark.parametrize("coupling", [1e4, 1e5])
def test_simulated_data_start_from_the_stationary_law_when_the_states_nearly_cancel(coupling):
    """Both variables are one AR(1), and the large coefficients multiply their difference."""
    equations = """
        x = 0.9*x(-1) + coupling*(z(-1) - x(-1)) + e
        z = 0.9*x(-1) + (coupling + 0.5)*(z(-1) - x(-1)) + e
    """
    solution = pmi.dsge.Model(equations, variables="x z", shocks="e").solve(coupling=coupling)
    filtered = solution.filter(pd.DataFrame({"x": np.zeros(2)}))
    first = [filtered.simulate(seed).iloc[0, 0] for seed in range(500)]
    assert np.var(first) == pytest.approx(1 / (1 - 0.9**2), rel=0.15)
