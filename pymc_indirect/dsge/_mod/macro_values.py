"""The values of Dynare's macro language, and its operations on them.

A value is a bool, a float, a str, a list for an array, or a tuple.
"""

import math
import operator
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

LONGEST = 100_000
"""Of an array or a string."""


class MacroError(Exception):
    """The processor adds the line."""


class Flag(float):
    """A bool from ``defines=``. Files test their switches against 1 as often as against true, so it equals both."""


def from_python(value: Any) -> Any:
    if isinstance(value, bool):
        return Flag(value)
    if isinstance(value, str):
        return value
    if isinstance(value, tuple):
        return tuple(map(from_python, value))
    if getattr(value, "ndim", 0) or isinstance(value, list | range):
        return [from_python(item) for item in bounded(value)]
    return float(value)


def bounded(sequence: Any) -> Any:
    if len(sequence) > LONGEST:
        raise MacroError(f"an array or a string passes the limit of {LONGEST} elements")
    return sequence


def weight(value: Any) -> int:
    """How many elements it holds, at any depth. Arrays of arrays can double at every line."""
    total, pending = 0, [value]
    while pending:
        item = pending.pop()
        total += len(item) if isinstance(item, str | list | tuple) else 0
        if total > LONGEST:
            raise MacroError(f"an array or a string passes the limit of {LONGEST} elements")
        pending += item if isinstance(item, list | tuple) else []
    return total + 1


def text_of(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.15g}"
    if isinstance(value, str):
        return value
    items = ", ".join(map(text_of, value))
    return f"[{items}]" if isinstance(value, list) else f"({items})"


def truth(value: Any) -> bool:
    if not isinstance(value, bool | float):
        raise MacroError("a condition must be a number, true or false")
    return bool(value)


def number(value: Any) -> float:
    if not isinstance(value, float):
        raise MacroError(f"expected a number, and found {text_of(value)[:30]!r}")
    return value


def whole(value: Any) -> int:
    if not number(value).is_integer():
        raise MacroError(f"expected a whole number, and found {text_of(value)}")
    return int(value)


def key(value: Any) -> Any:
    """Equal for equal values. Unlike in Python, true is not 1."""
    if isinstance(value, list | tuple):
        return type(value).__name__, *map(key, value)
    return isinstance(value, bool), value


def equal(a: Any, b: Any) -> bool:
    return bool(a == b) if isinstance(a, Flag) or isinstance(b, Flag) else key(a) == key(b)


def span(first: Any, step: Any, last: Any) -> list[float]:
    count = (number(last) - number(first)) / number(step) + 1
    if not count < LONGEST:
        raise MacroError(f"a range passes the limit of {LONGEST} elements")
    return [first + i * step for i in range(math.floor(max(count, 0) + 1e-10))]


def indexed(sequence: Any, indices: list[Any]) -> Any:
    if not isinstance(sequence, str | list):
        raise MacroError("only arrays and strings have elements")
    positions = [whole(i) for index in indices for i in (index if isinstance(index, list) else [index])]
    if not all(1 <= position <= len(sequence) for position in positions):
        raise MacroError(f"an index is outside 1 to {len(sequence)}")
    items = [sequence[position - 1] for position in bounded(positions)]
    if isinstance(sequence, str):
        return "".join(items)
    return items[0] if len(items) == 1 else items


def _product(a: list[Any], b: list[Any]) -> list[Any]:
    bounded(range(len(a) * len(b)))
    return [(*_as_tuple(x), *_as_tuple(y)) for x in a for y in b]


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _among(a: list[Any], b: list[Any], *, inside: bool) -> list[Any]:
    keys = set(map(key, b))
    return [item for item in a if (key(item) in keys) == inside]


def _array_power(array: list[Any], power: float) -> list[Any]:
    result = array
    for _ in bounded(range(whole(power) - 1)):
        weight(result := _product(result, array))
    return result


_ORDERS = {"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge}
_ON_NUMBERS: dict[str, Any] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
}
_ON_ARRAYS: dict[str, Callable[[list[Any], list[Any]], list[Any]]] = {
    "+": operator.add,
    "-": lambda a, b: _among(a, b, inside=False),
    "*": _product,
    "|": lambda a, b: a + _among(b, a, inside=False),
    "&": lambda a, b: _among(b, a, inside=True),
}


def operate(sign: str, a: Any, b: Any) -> Any:
    if sign in ("==", "!="):
        return equal(a, b) == (sign == "==")
    if sign == "in" and isinstance(b, list | tuple):
        return any(equal(a, item) for item in b)
    tables: dict[Any, Any] = {float: _ON_NUMBERS | _ORDERS, str: {"+": operator.add} | _ORDERS, list: _ON_ARRAYS}
    for kind, operations in tables.items():
        if isinstance(a, kind) and isinstance(b, kind) and sign in operations:
            return operations[sign](a, b)
    if sign == "^" and isinstance(a, list):
        return _array_power(a, b)
    raise MacroError(f'"{sign}" does not apply to these values')


def _lone(value: Any) -> Any:
    return value[0] if isinstance(value, list | tuple) and len(value) == 1 else value


def _to_bool(value: Any) -> bool:
    if not isinstance(value := _lone(value), str):
        return truth(value)
    return value.lower() == "true" if value.lower() in ("true", "false") else bool(float(value))


CASTS: dict[str, Callable[[Any], Any]] = {
    "bool": _to_bool,
    "real": lambda value: float(_lone(value)),
    "string": text_of,
    "tuple": lambda value: tuple(value) if isinstance(value, list | tuple) else (value,),
    "array": lambda value: list(value) if isinstance(value, list | tuple) else [value],
}


def _numeric(function: Callable[..., float]) -> Callable[..., float]:
    return lambda *arguments: float(function(*map(number, arguments)))


_FROM_MATH = "exp log log10 sqrt cbrt sin cos tan asin acos atan floor ceil trunc erf erfc gamma lgamma"
FUNCTIONS: dict[str, Callable[..., Any]] = {name: _numeric(getattr(math, name)) for name in _FROM_MATH.split()} | {
    "ln": _numeric(math.log),
    "abs": _numeric(abs),
    "sign": _numeric(lambda x: (x > 0) - (x < 0)),
    "round": _numeric(lambda x: math.copysign(math.floor(abs(x) + 0.5), x)),
    "min": _numeric(min),
    "max": _numeric(max),
    "mod": _numeric(math.fmod),
    "normpdf": _numeric(lambda x, mean=0.0, sd=1.0: NormalDist(mean, sd).pdf(x)),
    "normcdf": _numeric(lambda x, mean=0.0, sd=1.0: NormalDist(mean, sd).cdf(x)),
    "length": lambda value: float(len(value)),
    "isempty": lambda value: not len(value),
    "sum": lambda array: float(sum(map(number, array))),
    "isboolean": lambda value: isinstance(value, bool | Flag),
    "isreal": lambda value: isinstance(value, float),
    "isstring": lambda value: isinstance(value, str),
    "istuple": lambda value: isinstance(value, tuple),
    "isarray": lambda value: isinstance(value, list),
}
