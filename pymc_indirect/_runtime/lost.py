"""What stands in for the result of a task that could not be finished."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Lost:
    """The task crashed twice or timed out. The ``reason`` completes the sentence "Your function ..."."""

    reason: str


def timed_out(timeout: float) -> Lost:
    """Checkpoints store this wording, and :func:`would_wait_longer` reads it."""
    return Lost(f"passed its timeout of {timeout:g} s")


def would_wait_longer(timeout: float | None, reason: str) -> bool:
    """Whether ``reason`` is that a shorter timeout than this one has passed."""
    match = re.fullmatch(r"passed its timeout of (\S+) s", reason)
    return match is not None and (timeout is None or float(f"{timeout:g}") > float(match[1]))
