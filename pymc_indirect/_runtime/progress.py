"""Progress bars."""

import importlib.util
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from pymc_indirect._runtime.tasks import inside_task

Report = Callable[..., None]
"""Takes rich's ``advance``, ``completed``, ``total`` and ``description``."""

_SECONDS_BETWEEN_REDRAWS = 0.25


def report_nothing(**changes: object) -> None:
    pass


@contextmanager
def progress_bar(description: str, total: int | None, show: bool) -> Iterator[Report]:
    console = Console(stderr=True)
    lacks_widgets = console.is_jupyter and not importlib.util.find_spec("ipywidgets")  # rich would warn at each redraw
    if not show or inside_task() or lacks_widgets:
        yield report_nothing
        return

    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    # No drawing thread and no captured output: a forked worker would inherit their locks.
    with Progress(*columns, console=console, auto_refresh=False, redirect_stdout=False, redirect_stderr=False) as bar:
        task = bar.add_task(description, total=total)
        last_drawn = 0.0

        def report(**changes: Any) -> None:
            nonlocal last_drawn
            due = time.monotonic() > last_drawn + _SECONDS_BETWEEN_REDRAWS
            bar.update(task, refresh=due, **changes)
            if due:
                last_drawn = time.monotonic()

        yield report
