"""What outlives one call: numerical functions cached on a model, and snapshots of its data."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

from pymc_indirect._graph.editing import is_shared_array
from pymc_indirect.typing import Model, Tensor

Built = TypeVar("Built")


class _Cache(dict[Hashable, Any]):
    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Cache, ()  # a pickled model rebuilds what it needs


def cached(model: Model, key: Hashable, build: Callable[[], Built]) -> Built:
    """Build something once for a model. The cache lives on the model, so both are freed together."""
    cache = vars(model.root).setdefault("_pymc_indirect_cache", _Cache())
    if key not in cache:
        cache[key] = build()
    return cache[key]


class Snapshot:
    """Calling it puts the shared arrays among ``variables`` back to what they are now."""

    def __init__(self, variables: Iterable[Tensor]) -> None:
        self._saved = [(v, v.get_value(borrow=True)) for v in variables if is_shared_array(v)]

    def __call__(self) -> None:
        for variable, value in self._saved:
            variable.set_value(value, borrow=True)
