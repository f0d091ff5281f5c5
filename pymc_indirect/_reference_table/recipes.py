"""Built-in auxiliaries as JSON, so that a saved table needs no code. Files depend on these names and arguments."""

import importlib
from typing import Any

import numpy as np

from pymc_indirect.auxiliary.base import Auxiliary, constructor_arguments
from pymc_indirect.errors import FileFormatError


def _classes() -> dict[str, type]:
    module = importlib.import_module("pymc_indirect.auxiliary")
    return {
        name: kind
        for name in module.__all__
        if isinstance(kind := getattr(module, name), type) and issubclass(kind, Auxiliary)
    }


def write(auxiliary: Auxiliary) -> Any:
    """None if the auxiliary holds a user's code."""
    try:
        return _encode(auxiliary)
    except TypeError:
        return None


def _encode(value: Any) -> Any:
    if type(value) in _classes().values():
        arguments, keywords = constructor_arguments(value)
        return {
            "class": type(value).__name__,
            "arguments": _encode(arguments),
            "keywords": {key: _encode(item) for key, item in keywords.items()},
        }
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_encode(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError


def read(recipe: Any) -> Any:
    if isinstance(recipe, list):
        return [read(item) for item in recipe]
    if not isinstance(recipe, dict):
        return recipe
    try:
        keywords = {key: read(item) for key, item in recipe["keywords"].items()}
        return _classes()[recipe["class"]](*read(recipe["arguments"]), **keywords)
    except (KeyError, TypeError) as error:
        raise FileFormatError(f"The file names an auxiliary that this release lacks ({error}). Upgrade it.") from error
