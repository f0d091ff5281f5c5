"""The pictures behind the results' ``plot`` methods."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_indirect._plots import figures
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Axes, Figure

_LOG_AXIS_RATIO = 30
"""Strengths that span more than this factor get a logarithmic axis."""


def scale_scan(variances: Mapping[str, pd.DataFrame], stable: tuple[float, float] | None, ax: "Axes | None") -> Figure:
    names = list(next(iter(variances.values())))
    figure, panels = figures.panels(names, ax)
    for axes, name in zip(panels, names, strict=True):
        for (label, table), style in zip(variances.items(), ["o:", "x--", "s-"], strict=True):
            axes.loglog(table.index, table[name], style, label=label, markersize=4)
        if stable:
            axes.axvspan(*stable, color="0.92", zorder=0, label="stable")
        axes.set_xlabel("scale")
    panels[0].set_ylabel("variance")
    figures.legend(figure, ax)
    return figure


def robust_set(stat: xr.DataArray, critical: float, prob: float, axes: "Axes | None") -> Axes:
    if stat.ndim > 2:
        raise InputError("Only sets of one or two parameters can be drawn.")
    _, axes = figures.single(axes)
    grids = [stat[dim].values for dim in stat.dims]
    values = np.minimum(stat.values, 100 * critical)  # far above the plot, but finite
    if stat.ndim == 1:
        axes.plot(grids[0], values, label="S statistic")
        axes.axhline(critical, color=figures.MUTED, linestyle="--", label="critical value")
        axes.fill_between(
            grids[0], values, critical, where=values <= critical, interpolate=True, alpha=0.25, label="the set"
        )
        axes.legend(frameon=False)
        axes.set(ylabel="S", ylim=(0, max(4 * critical, 1.5 * values.min())))
    else:
        axes.contourf(*grids, np.sqrt(values.T), levels=[0, np.sqrt(critical)], colors="C0", alpha=0.5)
        axes.set_ylabel(stat.dims[1])
    axes.set(xlabel=stat.dims[0], title=f"{100 * prob:g}% robust confidence set")
    return axes


def along_strengths(
    table: pd.DataFrame, chosen: Mapping[Any, float] | None, ylabel: str = "", ax: "Axes | None" = None
) -> Figure:
    figure, panels = figures.panels(list(table), ax)
    positive = table.index[table.index > 0]
    for axes, (name, column) in zip(panels, table.items(), strict=True):
        axes.plot(column.dropna(), ".-", markersize=3)
        if chosen:
            axes.axvline(chosen[name], color=figures.MUTED, linestyle="--", label="chosen strength")
        if len(positive) > 1 and positive.max() > _LOG_AXIS_RATIO * positive.min():
            axes.set_xscale("log")
            if len(positive) < len(table):
                axes.set_xscale("symlog", linthresh=positive.min())
                axes.set_xlim(-0.3 * positive.min(), 2 * positive.max())
            axes.xaxis.get_major_locator().set_params(numticks=6)
        axes.set_xlabel("strength")
    panels[0].set_ylabel(ylabel)
    figures.legend(figure, ax)
    return figure


def given_moves(moves: pd.DataFrame, ax: "Axes | None") -> Figure:
    """A panel for each row, and in it a bar for each column."""
    figure, panels = figures.panels(list(moves.index), ax)
    for axes, (_, row) in zip(panels, moves.iterrows(), strict=True):
        axes.barh(range(len(row)), row.fillna(0.0), height=0.6)
        axes.axvline(0, color=figures.MUTED, linewidth=0.8)
        figures.label_rows(axes, list(row.index))
        axes.set_xlabel("change, in standard errors")
    return figure


def coverage(table: pd.DataFrame, prob: float, ax: "Axes | None") -> Figure:
    figure, axes = figures.single(ax, (6, 0.3 * len(table) + 0.9))
    # Rounding can put an end of the interval just inside a coverage of 0 or 1.
    arms = np.abs([table["coverage"] - table["coverage_lower"], table["coverage_upper"] - table["coverage"]])
    axes.errorbar(100 * table["coverage"], range(len(table)), xerr=100 * arms, fmt="o", capsize=3, label="found")
    axes.axvline(100 * prob, color=figures.MUTED, linestyle="--", label="claimed")
    figures.label_rows(axes, [": ".join(key) if isinstance(key, tuple) else key for key in table.index])
    axes.set_xlabel("coverage in percent, with its 95% Wilson interval")
    figures.legend(figure, ax)
    return figure


def evaluations(table: pd.DataFrame, axes: "Axes | None") -> Axes:
    _, axes = figures.single(axes)
    criterion = table["criterion"].set_axis(table.index + 1)
    for stage, rows in criterion.groupby(table["stage"].to_numpy(), sort=False):
        axes.plot(rows, ".", markersize=4, label=stage)
    axes.step(criterion.index, criterion.cummin().ffill(), where="post", color="black", label="best so far")
    if len(failed := criterion.index[table["failure"] != ""]):
        axes.plot(
            failed,
            np.ones(len(failed)),
            "x",
            color=figures.MUTED,
            transform=axes.get_xaxis_transform(),
            clip_on=False,
            label="failed",
        )
    axes.set_yscale("symlog", linthresh=1)
    axes.set(xlabel="evaluation", ylabel="criterion", ylim=(0, None))
    axes.legend(frameon=False)
    return axes
