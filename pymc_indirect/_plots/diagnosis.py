"""The pictures of a diagnosis."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_indirect._plots import figures
from pymc_indirect._typing import Figure


def statistics(table: pd.DataFrame) -> Figure:
    figure, grid = figures.subplots(size=(6.5, 0.24 * len(table) + 0.9))
    axes, rows = grid[0, 0], np.arange(len(table))
    margin = 1.96 * table["discrepancy"].div(table["z"]).abs().fillna(0) / table["sd"]
    axes.barh(rows, 2 * margin, left=-margin, color="0.88", label="95% range if the model is right")
    axes.plot(table["discrepancy"] / table["sd"], rows, "o", label="discrepancy at the estimate")
    axes.axvline(0, color="0.4", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.set_xlim(*np.array([-1.08, 1.08]) * max(2.0, (table["discrepancy"] / table["sd"]).abs().max()))
    figures.label_rows(axes, list(table.index))
    axes.set_xlabel("standard deviations of the statistic")
    figures.legend(figure)
    return figure


def sensitivity(table: pd.DataFrame) -> Figure:
    figure, grid = figures.subplots(size=(0.75 * len(table) + 3.2, 0.28 * table.shape[1] + 1.1))
    axes, limit = grid[0, 0], max(1.0, np.nanmax(table.abs().fillna(0)))
    image = axes.imshow(table.T, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    for (i, j), value in np.ndenumerate(table.to_numpy()):
        color = "white" if abs(value) > 0.6 * limit else "black"
        axes.text(i, j, f"{value:z.2f}", ha="center", va="center", fontsize=8, color=color)
    axes.set_xticks(range(len(table)), map(figures.literal, table.index), rotation=30, ha="right")
    figures.label_rows(axes, list(table.columns))
    figure.colorbar(image, label="standard errors per sd")
    return figure


def binding(curves: Mapping[str, pd.DataFrame], table: pd.DataFrame, estimate: pd.Series) -> Figure:
    """``curves`` has each parameter's grid down the rows, and the implied statistics across."""
    figure, grid = figures.subplots(len(table), len(curves), (2.4, 1.35), sharex="col", sharey="row")
    for column, (name, curve) in zip(grid.T, curves.items(), strict=True):
        for axes, (statistic, row) in zip(column, table.iterrows(), strict=True):
            axes.axhspan(*row["observed"] + 1.96 * row["sd"] * np.array([-1, 1]), color="0.88", label="data, 95% range")
            axes.axvline(estimate[name], color="0.4", linestyle="--", linewidth=0.8, label="estimate")
            axes.plot(curve[statistic], label="model")
        column[-1].set_xlabel(figures.literal(name))
    for axes, statistic in zip(grid[:, 0], table.index, strict=True):
        axes.set_ylabel(figures.literal(statistic), rotation=0, ha="right", va="center")
    figures.legend(figure)
    return figure


def slices(curves: Mapping[str, pd.Series]) -> Figure:
    figure, panels = figures.panels(list(curves))
    for axes, curve in zip(panels, curves.values(), strict=True):
        axes.plot(curve)
        axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    figure.supylabel("rise in the criterion", fontsize="medium")
    return figure


def draws(samples: Mapping[str, pd.DataFrame], estimate: pd.Series | None, errors: pd.Series | None) -> Figure:
    names = list(next(iter(samples.values())))
    figure, panels = figures.panels(names)
    for axes, name in zip(panels, names, strict=True):
        for label, table in samples.items():
            edges = np.linspace(table[name].quantile(0.002), table[name].quantile(0.998) + 1e-12, 31)
            heights = np.histogram(table[name], edges)[0]
            axes.stairs(heights / heights.max(), edges, fill=True, alpha=0.5, label=label)
        if estimate is not None and errors is not None and np.isfinite(errors[name]):
            z, limits = np.linspace(-4, 4, 200), axes.get_xlim()
            axes.plot(estimate[name] + z * errors[name], np.exp(-(z**2) / 2), "k", linewidth=1, label="classical")
            axes.set_xlim(limits)
        axes.set_yticks([])
        axes.locator_params("x", nbins=4)
    figures.legend(figure)
    return figure
