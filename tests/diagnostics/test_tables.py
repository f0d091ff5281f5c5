"""Tables for papers, and plots on the user's own axes."""

import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_indirect as pmi
from pymc_indirect.likelihoods import MinimumDistance


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        beta, tiny = pm.Uniform("beta_1", -50, 50), pm.Uniform("tiny", -1, 1)
        observed, variances = {"a": 12.0, "b": 12.4, "c": 0.0002}, [0.08, 0.08, 1e-8]
        MinimumDistance("m", [beta, beta, tiny], observed=observed, covariance=variances, nobs=250)
    return model


def test_the_table_of_a_fit(model):
    table = pmi.fit(model=model).to_table()
    assert table.cells.loc["beta_1"].tolist() == ["12.200", "0.200", "61.00", "<0.001", "11.808", "12.592"]
    assert table.cells.loc["tiny"].tolist()[:4] == ["0.00020", "0.00010", "2.00", f"{2 * stats.norm.sf(2):.3f}"]
    assert table.footer.iloc[:, 0].to_dict() == {"n": "250", "J statistic": "1.00", "df": "1", "p-value": "0.317"}
    first, second = table.to_text().splitlines()[1:3]
    assert first.index(".") == second.index(".")


def test_names_are_text_unless_labels_replace_them(model):
    table = pmi.fit(model=model).to_table()
    assert r"beta\_1 & $12.200\phantom{00}$" in table.to_latex() and r"\begin{table}" not in table.to_latex()
    latex = table.to_latex(caption="Estimates", label="tab:fit", labels={"beta_1": r"$\beta_1$"})
    assert all(part in latex for part in (r"$\beta_1$ &", r"\caption{Estimates}", r"\label{tab:fit}"))
    assert "&lt;0.001" in table.to_html(caption="<b>") and "<b>" not in table.to_html(caption="<b>")
    with pytest.raises(pmi.errors.InputError, match='Did you mean "beta_1"'):
        table.to_latex(labels={"beta1": "b"})


def test_the_table_of_matched_statistics(model):
    cells = pmi.fit(model=model).statistics_table().cells
    assert cells.loc["a"].to_dict() == {
        "data": "12.000",
        "model": "12.200",
        "difference": "-0.200",
        "std. error": "0.283",
        "ratio": "-0.71",
    }


def test_a_study_says_that_a_rate_is_of_rejections(model):
    study = pmi.monte_carlo({"beta_1": 12.0, "tiny": 0.0}, 20, model=model, random_seed=0, n_jobs=1, progressbar=False)
    rate = study.rates.loc["J test", "rate"]
    assert f"rejects at 5% in {rate:.1%} of the data sets" in study.summary()
    assert study.to_table().footer.iloc[:, 0].to_dict() == {"Data sets": "20", "J test rejects, %": f"{100 * rate:.1f}"}
    assert r"covers, \%" in study.to_table().to_latex()


def test_a_penalized_fit_says_why_its_interval_leaves_out_the_estimate():
    with pm.Model(), pmi.checks.collected_warnings():
        beta = pm.Uniform("beta", 0.9, 1.1)
        MinimumDistance("m", [beta], observed=[1.002], covariance=[4e-6], nobs=100)
        pmi.Penalty("patience", pmi.penalties.quadratic(beta, 0.995, strength=1e5))
        result = pmi.fit()
    row = result.to_table().cells.loc["beta"]
    assert row[["estimate", "interval's centre", "std. error"]].tolist() == ["0.9952", "1.0020", "0.0020"]
    assert "may exclude the estimate" in " ".join(result.summary().split())


def test_plots_of_one_panel_go_into_given_axes_and_label_their_lines():
    with pm.Model():
        mean = pm.Uniform("mean", -5, 5)
        MinimumDistance("m", [mean, mean], observed=[0.1, 0.3], covariance=[0.04, 0.04], nobs=100)
        report = pmi.diagnose(pmi.fit())
        study = pmi.monte_carlo({"mean": 0.0}, 5, random_seed=0, n_jobs=1, progressbar=False)
        responses = pmi.dsge.Model("x = 0.5*x(-1) + e", variables="x", shocks="e").solve().irf(4)
        labelled = [report.plot_statistics, study.plot, pmi.robust_set("mean").plot]
        labelled.append(lambda ax: pmi.dsge.plot_irf({"model": responses}, ax=ax))
        figure, grid = plt.subplots(2, 3)
        for plot, axes in zip([*labelled, report.plot_slices, report.plot_sensitivity], grid.flat, strict=True):
            plot(ax=axes)
            assert axes.has_data() and (plot not in labelled or axes.get_legend().get_texts())
    assert plt.get_fignums()[-1] == figure.number and not figure.legends
    with pytest.raises(pmi.errors.InputError, match="2 panels"):
        pmi.dsge.plot_irf(responses.reindex(variable=np.array(["x", "y"])), ax=grid[0, 0])
    plt.close("all")


def table_of(names):
    cells = pd.DataFrame({"estimate": "1.0"}, names)
    return pmi.Table(cells, cells.iloc[:0], notes=["From $1 to $2, \N{GREEK SMALL LETTER ALPHA} ≥ 0."])


NAMES = {
    "β_1": r"\ensuremath{\beta}\_1",
    "λ²": r"\ensuremath{\lambda}\textsuperscript{2}",
    "θ̂₀": r"\ensuremath{\hat{\theta}}\textsubscript{0}",
    "\N{MICRO SIGN}": r"\ensuremath{\mu}",
    "Δy ≤ ½": r"\ensuremath{\Delta}y \ensuremath{\leq} 1\ensuremath{/}2",
    "Türkiye, España": r"T\"{u}rkiye, Espa\~{n}a",
}


def test_other_alphabets_become_commands():
    latex = table_of(list(NAMES)).to_latex(labels={"β_1": "$β_1$"})
    assert latex.isascii() and r"$\ensuremath{\beta}_1$" in latex
    assert all(f"\n{commands} &" in table_of(list(NAMES)).to_latex() for commands in NAMES.values())
    with pytest.warns(pmi.errors.IndirectWarning, match="labels="):
        assert "U+5DE5" in table_of(["工资"]).to_latex()
    assert "工资" in table_of(["工资"]).to_latex(labels={"工资": "工资"})


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not installed")
def test_any_name_compiles(tmp_path):
    points = [*range(0x20, 0x530), *range(0x1E00, 0x2300), *range(0x1D6A8, 0x1D7CC), 0x5DE5, 0xFEFF, 0x1F600]
    names = ["x" + "".join(map(chr, points[start : start + 16])) for start in range(0, len(points), 16)]
    with pytest.warns(pmi.errors.IndirectWarning, match="code points"):
        latex = table_of([*NAMES, *names]).to_latex(caption="β and $γ$")  # noqa: RUF001
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(preamble + latex + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-1000:]


def test_only_labels_are_mathematics_in_html(model):
    page = table_of(["$10k to $20k", "<b>", "beta"]).to_html(labels={"beta": r"$\beta$"})
    assert re.findall(r"\$[^<>$]+\$", page) == [r"$\beta$"]
    assert "$10k to $20k" in re.sub("<.*?>", "", page) and "<b>" not in page
    assert "mathjax_ignore" in pmi.fit(model=model)._repr_html_().split(">")[0]
