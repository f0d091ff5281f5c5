"""How workers end with their parent, however it ends and whatever they are doing.

A worker cannot watch for itself, since compiled code may keep the interpreter's lock for ever. So a small shell waits
on a pipe that only the parent holds open. When that closes, it kills the worker and the programs that it started.
"""

import os
import subprocess

_SCRIPT = 'read line; kill -s KILL -- "-$0" "$0"'

_lifelines: set[int] = set()
"""This process's ends of those pipes."""


class Guardian:
    """Of the worker ``pid``, which leads its own process group. Windows has neither groups nor guardians."""

    def __init__(self, pid: int) -> None:
        self._shell: subprocess.Popen[bytes] | None = None
        if os.name != "posix":
            return
        watched, self._lifeline = os.pipe()
        _lifelines.add(self._lifeline)
        try:
            # In a session of its own, so that a signal to the parent's whole group does not end it first.
            self._shell = subprocess.Popen(
                ["/bin/sh", "-c", _SCRIPT, str(pid)],
                stdin=watched,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        finally:
            os.close(watched)

    def dismiss(self) -> None:
        if self._shell is None:
            return
        self._shell.kill()
        self._shell.wait()
        self._shell = None
        _lifelines.remove(self._lifeline)
        os.close(self._lifeline)


def _let_go() -> None:
    """A forked process must not keep its parent's pipes open."""
    while _lifelines:
        os.close(_lifelines.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go)
