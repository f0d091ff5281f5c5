"""What read_mod takes, skips and refuses."""

import re

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate
from toys import REFERENCE

import pymc_indirect as pmi
from pymc_indirect import errors
from pymc_indirect.likelihoods import StateSpace

FOLDER = REFERENCE / "dynare"
HEAD = "var x; varexo e; parameters rho mu;\nrho = 0.5; mu = 2;\n"
MODEL = "model;\nx = (1 - rho)*mu + rho*x(-1) + e;\nend;\n"
SHOCKS = "shocks; var e = 3; end;\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "m.mod").write_bytes(text.encode(encoding))
        return pmi.dsge.read_mod(tmp_path / "m.mod", **options)

    return read


def moments(model, **changes):
    solution = model.solve(**model.calibration | changes)
    return solution.steady_state["x"], solution.autocovariances(0, "x").item()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, newline):
    text = "// Galí's “model”\n% more\n/* and\nmore */\n" + HEAD + MODEL + SHOCKS
    assert moments(read(text.replace("\n", newline), encoding)) == pytest.approx((2, 4))


def test_only_the_first_analysis_counts_and_cosmetics_are_skipped(read):
    cosmetics = "close all\nresid; steady; check; write_latex_dynamic_model;\ndisp('it''s; fine')\n"
    model = read(HEAD + MODEL + SHOCKS + cosmetics + "stoch_simul(order=1) x;\nrho = 0.9;\nsystem('anything');")
    assert moments(model) == pytest.approx((2, 4))


def test_macros_includes_and_defines(read, tmp_path):
    (tmp_path / "equations.inc").write_text(MODEL)
    text = HEAD + '@#ifndef V\n@#define V = 3\n@#endif\n@#include "equations.inc"\nshocks; var e = @{V}; end;'
    assert moments(read(text)) == pytest.approx((2, 4))
    assert moments(read(text, defines={"V": 6})) == pytest.approx((2, 8))


def test_a_parameter_that_the_steady_state_sets_follows_the_others(read):
    model = read(HEAD + MODEL + "steady_state_model; half = rho/2; mu = 8*half; x = mu; end;" + SHOCKS)
    assert "mu" not in model.parameters
    assert moments(model, rho=0.25)[0] == pytest.approx(1)


def test_parameters_replace_assignments_and_what_follows_from_them(read):
    model = read(
        "var x; varexo e; parameters rho mu;\nbase = 1;\nrho = 0.5; mu = 2*base;\n" + MODEL + SHOCKS,
        parameters={"base": 4},
    )
    assert moments(model)[0] == pytest.approx(8)
    with pytest.raises(errors.InputError, match=r'"Rho".*"rho"'):
        read(HEAD + MODEL + SHOCKS, parameters={"Rho": 0.1})


def test_a_parameter_on_a_line_of_matlab_has_no_value_as_in_dynare(read):
    with pytest.raises(errors.EquationError, match=r'(?s)Line 2.*"rho" gets no value'):
        read("var x; varexo e; parameters rho mu;\nbase = 1; rho = 0.5; mu = 2;\n" + MODEL)


@pytest.mark.parametrize(
    "matlab", ["rho = my_function(3);", "load values.mat;", "if exist('a')\nrho = 0.1;\nend", "M_.params(1) = 0.1;"]
)
def test_matlab_is_refused_by_line_and_parameters_stand_in(read, matlab):
    text = HEAD + matlab + "\n" + MODEL + SHOCKS
    with pytest.raises(errors.EquationError, match=r"(?s)Line [34] of m\.mod.*parameters="):
        read(text)
    assert moments(read(text, parameters={"rho": 0.5, "mu": 2})) == pytest.approx((2, 4))


def test_a_steady_state_file_needs_a_stand_in(read, tmp_path):
    (tmp_path / "m_steadystate.m").write_text("function anything")
    with pytest.raises(errors.EquationError, match=r"m_steadystate\.m.*steady_state="):
        read(HEAD + MODEL + SHOCKS)
    model = read(HEAD + MODEL + SHOCKS, steady_state=lambda rho: {"mu": 6 * rho, "x": 6 * rho})
    assert moments(model, rho=0.25)[0] == pytest.approx(1.5)
    with pm.Model() as pymc_model:
        mean = model.solve(**model.calibration | {"rho": pm.Normal("rho", 0.25, 0.1)}).steady_state[0]
        pm.Potential("mean", mean)
    assert pymc_model.compile_dlogp()({"rho": 0.25}) == pytest.approx(6)


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("planner_objective x^2; ramsey_model;", "Ramsey"),
        ("perfect_foresight_setup(periods=10);", "(?i)perfect foresight"),
        ("occbin_constraints; name 'a'; bind x < 0; end;", "OccBin"),
    ],
)
def test_other_kinds_of_model_are_refused_by_name(read, command, name):
    with pytest.raises(errors.EquationError, match=name):
        read(HEAD + MODEL + SHOCKS + command)


@pytest.mark.parametrize(
    ("prior", "mean", "sd"),
    [
        ("inv_gamma_pdf, 0.4, 0.1", 0.4, 0.1),
        ("inv_gamma2_pdf, 0.4, 0.1", 0.4, 0.1),
        ("gamma_pdf, 1.4, 0.1, 1", 1.4, 0.1),
        ("beta_pdf, 1.4, 0.3, 1, 3", 1.4, 0.3),
        ("weibull_pdf, 0.4, 0.1", 0.4, 0.1),
        ("uniform_pdf, 1, 0.2", 1, 0.2),
    ],
)
def test_priors_have_the_mean_and_deviation_that_the_file_gives(read, prior, mean, sd):
    dsge = read(HEAD + MODEL + SHOCKS + f"estimated_params; mu, {prior}; end;")
    with pm.Model():
        variable = dsge.priors()["mu"]
    grid = np.linspace(1e-3, 5, 50_001)
    density = np.exp(pm.logp(variable, grid).eval())
    integrals = [integrate.trapezoid(density * weight, grid) for weight in (1, grid, (grid - mean) ** 2)]
    np.testing.assert_allclose(integrals, [1, mean, sd**2], rtol=1e-3)
    assert pm.draw(variable, 500, random_seed=0).mean() == pytest.approx(mean, abs=4 * sd / 500**0.5)


def test_from_a_file_and_a_table_to_the_mode():
    dsge = pmi.dsge.read_mod(FOLDER / "prices.mod")
    dsge = cloudpickle.loads(cloudpickle.dumps(dsge))
    data = dsge.solve(**dsge.calibration).simulate(300, dsge.observables, random_seed=0)
    with pm.Model():
        StateSpace("data", dsge.solve(**dsge.calibration | dsge.priors()), observed=data, covariance=None)
        mode = pmi.fit(priors=True, starts=1)
    truth = pd.Series(dsge.calibration)[mode.params.index]
    assert len(truth) == 11 and (abs(mode.params - truth) < 3.5 * mode.std_errors).all()


BOMBS = {
    "nested loops": "@#for a in 1:5000\n@#for b in 1:5000\n@#for c in 1:5000\n@#endfor\n@#endfor\n@#endfor\n",
    "a long range": "@#define a = 1:1e12\n@#for i in a\n@#endfor\n",
    "doubled text": '@#define a = "xx"\n@#for i in 1:60\n@#define a = a + a\n@#endfor\n',
    "a file that includes itself": '@#include "m.mod"\n',
    "recursion": "@#define f(n) = f(n + 1)\n@#define a = f(1)\n",
    "a product of arrays": "@#define a = [1, 2, 3]^40\n",
    "brackets": HEAD + "rho = " + "(" * 50_000 + "1" + ")" * 50_000 + ";" + MODEL,
    "a long file": "// words\n" * 300_000,
    "a long lag": HEAD + "model; x = x(-1000000000) + e; end;",
}


@pytest.mark.parametrize("text", BOMBS.values(), ids=BOMBS)
def test_limits_refuse_with_a_line(read, text):
    with pytest.raises(errors.EquationError, match=r"(?i)line \d+"):
        read(text)


def test_a_thousand_variables(read):
    declarations = "varexo e;\n@#for i in 1:1000\nvar x@{i};\n@#endfor\n"
    chain = "model(linear);\nx1 = e;\n@#for i in 2:1000\nx@{i} = x@{i - 1} + e;\n@#endfor\nend;\n"
    model = read(declarations + chain + "shocks; var e = 1; end;")
    assert model.solve(**model.calibration).irf(1, "x1000").item() == pytest.approx(1000)


PUNCTUATION = "( ) [ ] { } ; , = # @ ' \" $ % ^ / - : . ... /* */ // \\ \0 é 0 1e999 -1 inf nan x y e_a end; model; var"
PIECES = [
    *PUNCTUATION.split(" "),
    *("\n", "@#if ", "@#endif\n", "@#for i in ", "@{", "shocks;", "initval;", "steady_state(", "EXPECTATION(", "(+1)"),
]


def mutated(text, rng):
    tokens = re.findall(r"\w+|\s+|.", text)
    for _ in range(rng.integers(1, 4)):
        at, other = rng.integers(len(tokens), size=2)
        replacements = [[], [PIECES[rng.integers(len(PIECES))]], [tokens[other]], tokens[other : other + 12]]
        tokens[at : at + rng.choice([0, 1, 1, 8])] = replacements[rng.integers(len(replacements))]
    return "".join(tokens)


@pytest.mark.parametrize("name", ["risk", "growing", "prices"])
def test_any_text_gives_a_model_or_an_error_with_its_line(read, name):
    original, rng, models = (FOLDER / f"{name}.mod").read_text(), np.random.default_rng(0), 0
    for _ in range(400):
        text = mutated(original, rng)
        try:
            with pmi.checks.collected_warnings():
                read(text)
            models += 1
        except errors.EquationError as error:
            assert re.search(r"(?i)line \d+", str(error)), text
    assert 20 < models < 380


def test_any_typed_text_gives_a_model_or_an_error_of_ours():
    original = re.search(r"model;(.*?)end;", (REFERENCE / "growth.mod").read_text(), re.DOTALL)[1]
    rng, refused = np.random.default_rng(0), 0
    for _ in range(400):
        try:
            with pmi.checks.collected_warnings():
                pmi.dsge.Model(mutated(original, rng), variables="c k h y z g", shocks="ez eg")
        except errors.EquationError:
            refused += 1
    assert 20 < refused < 380
