"""Which call from the user's code is being served.

``pmi.sample`` calls ``pmi.sandwich``, and both bring the blocks up to date. A simulator should be checked once for the
two, since the user can have changed nothing in between. Reading that from the stack covers every entry point, those of
plugins included. A mistake can only split a call in two, which costs one more check.
"""

import sys

from pymc_indirect._runtime.tasks import current_task

_PACKAGE = __name__.partition(".")[0]
_MARK = "pymc-indirect call"


def current_call() -> tuple[object, object]:
    """Equal throughout one call, and unequal to that of any other. Each replication of a study counts as a call."""
    frame = sys._getframe()
    while frame.f_back and frame.f_back.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame = frame.f_back
    # The frame's address may be used again, and holding it would keep its variables alive. So it carries a mark, under
    # a key that is no variable's name, which PEP 667 allows and earlier versions of Python keep too.
    return frame.f_locals.setdefault(_MARK, object()), current_task()
