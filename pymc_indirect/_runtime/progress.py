"""Progress bars, and lines in the log for steps that turn out to be long."""

import importlib.util
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

from pymc_indirect._messages import inform
from pymc_indirect._runtime.tasks import inside_task

Report = Callable[..., None]
"""Takes rich's ``advance``, ``completed``, ``total`` and ``description``."""

_SECONDS_BETWEEN_REDRAWS = 0.25

# A step first speaks after some seconds, and then whenever it has run longer by a factor, or by a quarter of an hour.
_FIRST_LINE_SECONDS = 5.0
_LINE_FACTOR = 1.5
_LONGEST_SILENCE = 900.0


def report_nothing(**changes: object) -> None:
    pass


@contextmanager
def progress_bar(description: str, total: int | None, show: bool) -> Iterator[Report]:
    console = Console(stderr=True)
    lacks_widgets = console.is_jupyter and not importlib.util.find_spec("ipywidgets")  # rich would warn at each redraw
    if not show or inside_task() or lacks_widgets:
        yield report_nothing
        return

    times = TimeElapsedColumn(), TextColumn("left:"), TimeRemainingColumn()
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), *times
    # No drawing thread and no captured output: a forked worker would inherit their locks.
    quiet = {"auto_refresh": False, "redirect_stdout": False, "redirect_stderr": False}
    with Progress(*columns, console=console, speed_estimate_period=math.inf, **quiet) as bar:  # type: ignore[arg-type]
        task = bar.add_task(description, total=total)
        last_drawn = 0.0

        def report(**changes: Any) -> None:
            nonlocal last_drawn
            due = time.monotonic() > last_drawn + _SECONDS_BETWEEN_REDRAWS
            bar.update(task, refresh=due, **changes)
            if due:
                last_drawn = time.monotonic()

        yield report


def progress_lines(description: str) -> Report:
    """Reports through the log, which suits a batch job's output too."""
    started = time.monotonic()
    due = _FIRST_LINE_SECONDS

    def report(completed: int = 0, total: int = 0, **changes: object) -> None:
        nonlocal due
        elapsed = time.monotonic() - started
        if elapsed < due or not completed or inside_task():
            return
        due = min(max(_LINE_FACTOR * elapsed, elapsed + _FIRST_LINE_SECONDS), elapsed + _LONGEST_SILENCE)
        left = elapsed * (total - completed) / completed
        outlook = f"; perhaps {total - completed} more, with about {_duration(left)} left" if total > completed else ""
        inform(f"{description}: {completed} evaluations in {_duration(elapsed)}{outlook}.")

    return report


def _duration(seconds: float) -> str:
    for unit, length in [("days", 86_400), ("hours", 3600), ("minutes", 60)]:
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"
