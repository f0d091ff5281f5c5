"""What all plots share. Matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from typing import Any


def subplots(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.5, 3.3), **options: Any
) -> tuple[Any, Any]:
    """A figure, and a 2-D grid of axes of about ``size`` each."""
    from matplotlib import pyplot as plt

    figsize = (max(size[0] * columns, 5), size[1] * rows + 0.5)
    return plt.subplots(rows, columns, figsize=figsize, squeeze=False, layout="constrained", **options)


def panels(titles: Sequence[str]) -> tuple[Any, list[Any]]:
    rows = -(-len(titles) // 4)
    figure, grid = subplots(rows, -(-len(titles) // rows), (3.2, 2.6))
    for axes in grid.flat[len(titles) :]:
        axes.remove()
    for axes, title in zip(grid.flat, titles, strict=False):
        axes.set_title(literal(title))
    return figure, list(grid.flat[: len(titles)])


def literal(name: Any) -> str:
    """A name that Matplotlib will not read as mathematics."""
    return str(name).replace("$", r"\$")


def legend(figure: Any) -> None:
    entries = {label: h for axes in figure.axes for h, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    if entries:
        figure.legend(entries.values(), map(literal, entries), loc="outside lower center", ncols=4, frameon=False)


def label_rows(axes: Any, names: Sequence[Any]) -> None:
    """Names down the vertical axis, with the first on top."""
    axes.set_yticks(range(len(names)), [literal(name) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
