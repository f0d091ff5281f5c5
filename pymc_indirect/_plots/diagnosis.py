"""The pictures of a diagnosis."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_indirect._numerics.constants import NORMAL_95
from pymc_indirect._plots import figures
from pymc_indirect.typing import Axes, Figure

_DARK_CELL = 0.6
"""Beyond this share of the colour scale, a cell is dark enough to need white text."""

# A histogram has this many bins, and leaves out the draws beyond these quantiles, which would flatten the rest.
_BINS = 30
_HISTOGRAM_RANGE = (0.002, 0.998)
_LEAST_WIDTH = 1e-12


def statistics(table: pd.DataFrame, ax: "Axes | None") -> Figure:
    figure, axes = figures.single(ax, (6.5, 0.24 * len(table) + 0.9))
    rows = np.arange(len(table))
    margin = NORMAL_95 * table["discrepancy"].div(table["z"]).abs().fillna(0) / table["sd"]
    axes.barh(rows, 2 * margin, left=-margin, color=figures.BAND, label="95% range if the model is right")
    axes.plot(table["discrepancy"] / table["sd"], rows, "o", label="discrepancy at the estimate")
    axes.axvline(0, color=figures.MUTED, linewidth=figures.THIN)
    axes.use_sticky_edges = False
    axes.set_xlim(*np.array([-1.08, 1.08]) * max(2.0, (table["discrepancy"] / table["sd"]).abs().max()))
    figures.label_rows(axes, list(table.index))
    axes.set_xlabel("standard deviations of the statistic")
    figures.legend(figure, ax)
    return figure


def sensitivity(table: pd.DataFrame, ax: "Axes | None") -> Figure:
    figure, axes = figures.single(ax, (0.75 * len(table) + 3.2, 0.28 * table.shape[1] + 1.1))
    limit = max(1.0, np.nanmax(table.abs().fillna(0)))
    image = axes.imshow(table.T, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    for (i, j), value in np.ndenumerate(table.to_numpy()):
        color = "white" if abs(value) > _DARK_CELL * limit else "black"
        axes.text(i, j, f"{value:z.2f}", ha="center", va="center", fontsize=8, color=color)
    axes.set_xticks(range(len(table)), map(figures.literal, table.index), rotation=30, ha="right")
    figures.label_rows(axes, list(table.columns))
    figure.colorbar(image, ax=axes, label="standard errors per sd")
    return figure


def binding(curves: Mapping[str, pd.DataFrame], table: pd.DataFrame, estimate: pd.Series) -> Figure:
    """``curves`` has each parameter's grid down the rows, and the implied statistics across."""
    figure, grid = figures.subplots(len(table), len(curves), (2.4, 1.35), sharex="col", sharey="row")
    for column, (name, curve) in zip(grid.T, curves.items(), strict=True):
        for axes, (statistic, row) in zip(column, table.iterrows(), strict=True):
            axes.axhspan(
                *row["observed"] + NORMAL_95 * row["sd"] * np.array([-1, 1]),
                color=figures.BAND,
                label="data, 95% range",
            )
            axes.axvline(estimate[name], color=figures.MUTED, linestyle="--", linewidth=figures.THIN, label="estimate")
            axes.plot(curve[statistic], label="model")
        column[-1].set_xlabel(figures.literal(name))
    for axes, statistic in zip(grid[:, 0], table.index, strict=True):
        axes.set_ylabel(figures.literal(statistic), rotation=0, ha="right", va="center")
    figures.legend(figure)
    return figure


def slices(curves: Mapping[str, pd.Series], ax: "Axes | None") -> Figure:
    figure, panels = figures.panels(list(curves), ax)
    for axes, curve in zip(panels, curves.values(), strict=True):
        axes.plot(curve)
        axes.axhline(0, color=figures.FAINT, linewidth=figures.THIN, zorder=0)
    panels[0].set_ylabel("rise in the criterion")
    return figure


def draws(
    samples: Mapping[str, pd.DataFrame], estimate: pd.Series | None, errors: pd.Series | None, ax: "Axes | None"
) -> Figure:
    names = list(next(iter(samples.values())))
    figure, panels = figures.panels(names, ax)
    for axes, name in zip(panels, names, strict=True):
        for label, table in samples.items():
            low, high = table[name].quantile(_HISTOGRAM_RANGE)
            edges = np.linspace(low, high + _LEAST_WIDTH, _BINS + 1)
            heights = np.histogram(table[name], edges)[0]
            axes.stairs(heights / heights.max(), edges, fill=True, alpha=0.5, label=label)
        if estimate is not None and errors is not None and np.isfinite(errors[name]):
            z = np.linspace(-4, 4, 200)
            limits = axes.get_xlim()
            axes.plot(estimate[name] + z * errors[name], np.exp(-(z**2) / 2), "k", linewidth=1, label="classical")
            axes.set_xlim(limits)
        axes.set_yticks([])
        axes.locator_params("x", nbins=4)
    figures.legend(figure, ax)
    return figure
