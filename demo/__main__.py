"""Stochastic volatility of S&P 500 returns, from data to plot. Run it as ``pymc-indirect-demo``."""

import argparse
import importlib.util
from collections.abc import Sequence
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.figure import Figure
from scipy import stats

import pymc_indirect as pmi
from pymc_indirect.likelihoods import IndirectInference

REJECTION = """The J test rejects the model. Volatility in these returns decays quickly at first and then very slowly,
and one autoregression cannot do both. The estimates are therefore the values that come closest."""

LEVEL = 0.05

# A thin, long tail would flatten the rest of a histogram, so draws beyond these quantiles are not shown.
PLOTTED_RANGE = (0.015, 0.999)


def sp500_returns() -> pd.Series:
    """Daily log returns in percent, less their mean, 1999 to 2018."""
    from arch.data import sp500

    returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()
    return returns - returns.mean()


def plot(result: pmi.Fit, idata: pmi.typing.InferenceData, path: Path) -> None:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(result.params)), result.params.index, strict=True):
        draws = idata.posterior[name].values.ravel()
        low, high = np.quantile(draws, PLOTTED_RANGE)
        grid = np.linspace(low, high, 200)
        axes.hist(draws, bins=grid[::5], density=True, alpha=0.6, label="quasi-posterior")
        axes.plot(grid, stats.norm.pdf(grid, result.params[name], result.std_errors[name]), label="classical estimate")
        axes.set(xlabel=name, yticks=[])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle("Stochastic volatility of daily S&P 500 returns, 1999-2018")
    figure.savefig(path, dpi=120)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Estimate stochastic volatility on S&P 500 returns.")
    parser.add_argument("--output", type=Path, default=Path("volatility.png"), help="where to save the plot")
    output = parser.parse_args(arguments).output.expanduser()
    if importlib.util.find_spec("arch") is None:
        parser.error("the data come with the arch package. Install it with: pip install arch")
    if not output.parent.is_dir():
        parser.error(f"the folder {output.parent} does not exist")

    returns = sp500_returns()
    with pm.Model():
        level = pm.Normal("level", 0, 2)
        persistence = pm.Uniform("persistence", 0, 1)
        volatility = pm.HalfNormal("volatility", 1)
        IndirectInference(
            "returns",
            pmi.models.stochastic_volatility(len(returns)),
            level,
            persistence,
            volatility,
            auxiliary=pmi.models.log_square_statistics(lags=(1, 2, 5, 10, 20, 50, 100)),
            observed=returns,
            random_seed=1,
        )
        result = pmi.fit()
        print(result.summary(), end="\n\n", flush=True)
        if result.j_test.pvalue < LEVEL:
            print(REJECTION, end="\n\n", flush=True)
        idata = pmi.sample(random_seed=1)
    table = az.summary(idata)
    cost = idata.posterior.attrs["evaluations"] / float(table["ess_bulk"].min())
    print(table.to_string(), end="\n\n")
    print(f"Each effective draw took {cost:.1f} evaluations of the simulator.")
    plot(result, idata, output)
    print(f"\nSaved {output}")


if __name__ == "__main__":
    main()
