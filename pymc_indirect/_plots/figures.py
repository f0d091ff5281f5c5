"""What all plots share. Matplotlib is imported only when one is drawn."""

import re
from collections.abc import Sequence
from typing import Any

from pymc_indirect._numerics.constants import ceil_div
from pymc_indirect.errors import InputError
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

_AUTOMATIC_LABEL = re.compile(r"_(child\d+|container\d+|nolegend_)")
"""What Matplotlib calls an artist that was given no label."""


def subplots(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = _AXES_SIZE, **options: Any
) -> tuple[Figure, Any]:
    """A figure, and a 2-D grid of axes of about ``size`` each."""
    from matplotlib import pyplot as plt

    figsize = (max(size[0] * columns, _NARROWEST_FIGURE), size[1] * rows + _LEGEND_HEIGHT)
    return plt.subplots(rows, columns, figsize=figsize, squeeze=False, layout="constrained", **options)


def single(ax: "Axes | None", size: tuple[float, float] = _AXES_SIZE) -> tuple[Figure, Axes]:
    """The user's axes, or those of a new figure."""
    axes = subplots(size=size)[1][0, 0] if ax is None else ax
    return axes.figure, axes


def require_one_panel(count: int) -> None:
    if count > 1:
        raise InputError(
            f"This plot has {count} panels, so it cannot go into one ax. Leave ax out, or select one panel."
        )


def panels(titles: Sequence[str], ax: "Axes | None" = None) -> tuple[Figure, list[Axes]]:
    """A figure with one titled pair of axes for each title."""
    if ax is not None:
        require_one_panel(len(titles))
        ax.set_title(literal(titles[0]))
        return ax.figure, [ax]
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


def legend(figure: Figure, ax: "Axes | None" = None) -> None:
    """One for all axes, or for ``ax``. Matplotlib's own would drop a user's name that begins with an underscore."""
    entries = {}
    for axes in figure.axes if ax is None else [ax]:
        for artist in [*axes.lines, *axes.patches, *axes.collections, *axes.containers]:
            label = artist.get_label()
            if label and not _AUTOMATIC_LABEL.fullmatch(label):
                entries[label] = artist
    if not entries:
        return
    options = {"loc": "outside lower center", "ncols": 4} if ax is None else {}
    drawn = (figure if ax is None else ax).legend(entries.values(), ["."] * len(entries), frameon=False, **options)
    for text, label in zip(drawn.get_texts(), entries, strict=True):
        text.set_text(literal(label))


def label_rows(axes: Axes, names: Sequence[Any]) -> None:
    """Names down the vertical axis, with the first on top."""
    axes.set_yticks(range(len(names)), [literal(name) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
