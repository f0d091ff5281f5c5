"""What all plots share. Matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from typing import Any

from pymc_indirect._numerics.constants import ceil_div
from pymc_indirect.typing import Axes, Figure

MUTED = "0.4"
FAINT = "0.8"
BAND = "0.88"
"""Greys for reference lines, for axes through zero, and for shaded ranges."""

THIN = 0.8
"""The width of a reference line, in points."""

# Sizes in inches.
_AXES_SIZE = (5.5, 3.3)
_PANEL_SIZE = (3.2, 2.6)
_NARROWEST_FIGURE = 5
_LEGEND_HEIGHT = 0.5

_PANELS_PER_ROW = 4


def subplots(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = _AXES_SIZE, **options: Any
) -> tuple[Figure, Any]:
    """A figure, and a 2-D grid of axes of about ``size`` each."""
    from matplotlib import pyplot as plt

    figsize = (max(size[0] * columns, _NARROWEST_FIGURE), size[1] * rows + _LEGEND_HEIGHT)
    return plt.subplots(rows, columns, figsize=figsize, squeeze=False, layout="constrained", **options)


def panels(titles: Sequence[str]) -> tuple[Figure, list[Axes]]:
    """A figure with one titled pair of axes for each title."""
    rows = ceil_div(len(titles), _PANELS_PER_ROW)
    figure, grid = subplots(rows, ceil_div(len(titles), rows), _PANEL_SIZE)
    for axes in grid.flat[len(titles) :]:
        axes.remove()
    for axes, title in zip(grid.flat, titles, strict=False):
        axes.set_title(literal(title))
    return figure, list(grid.flat[: len(titles)])


def literal(name: Any) -> str:
    """A name that Matplotlib will not read as mathematics."""
    return str(name).replace("$", r"\$")


def legend(figure: Figure) -> None:
    entries = {label: h for axes in figure.axes for h, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    if entries:
        figure.legend(entries.values(), map(literal, entries), loc="outside lower center", ncols=4, frameon=False)


def label_rows(axes: Axes, names: Sequence[Any]) -> None:
    """Names down the vertical axis, with the first on top."""
    axes.set_yticks(range(len(names)), [literal(name) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
