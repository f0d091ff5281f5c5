"""The picture of a tilted distribution and its counterfactual."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.stats import gaussian_kde

from pymc_indirect.typing import Array, Axes, Figure

_SHARES = (0.95, 0.8, 0.5)
_PLOTTED_RANGE = (0.001, 0.999)
_GRID_POINTS = {1: 300, 2: 70}
"""Along each axis, by the number of axes."""


def draw(
    tables: Mapping[str, pd.DataFrame],
    columns: Sequence[str],
    density: Callable[[str, Array], Array] | None,
    ax: "Axes | None",
) -> Figure:
    """Without an exact ``density(label, points)``, as for a marginal, the weighted nodes are smoothed."""
    from matplotlib import pyplot as plt

    figure, axes = plt.subplots(figsize=(5.5, 4), layout="constrained") if ax is None else (ax.figure, ax)
    ends = np.vstack(
        [
            np.quantile(
                table[list(columns)], _PLOTTED_RANGE, axis=0, weights=table["probability"], method="inverted_cdf"
            )
            for table in tables.values()
        ]
    )
    grid = np.meshgrid(*np.linspace(ends.min(axis=0), ends.max(axis=0), _GRID_POINTS[len(columns)]).T)
    points = np.column_stack([axis.ravel() for axis in grid])
    for (label, table), color, style in zip(tables.items(), ["C0", "C1"], ["-", "--"], strict=True):
        if density is None:
            heights = gaussian_kde(table[list(columns)].T, weights=table["probability"])(points.T)
        else:
            heights = density(label, points)
        if len(columns) == 1:
            axes.plot(grid[0], heights, style, color=color, label=label)
            continue
        ordered = np.sort(heights)[::-1]
        levels = np.unique(ordered[np.searchsorted(np.cumsum(ordered) / ordered.sum(), _SHARES)])
        axes.contour(*grid, heights.reshape(grid[0].shape), levels, colors=color, linestyles=style)
        axes.plot([], [], style, color=color, label=label)  # contours make no legend entry
    axes.set(xlabel=columns[0], ylabel=columns[1] if len(columns) > 1 else "density")
    title = "50%, 80% and 95% regions" if len(columns) > 1 else None
    if ax is None:
        figure.legend(frameon=False, title=title, loc="outside lower center", ncols=2)
    else:
        ax.legend(frameon=False, title=title)
    return figure
