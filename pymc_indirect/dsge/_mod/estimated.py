"""The blocks ``estimated_params``, ``estimated_params_init`` and ``estimated_params_bounds``."""

import math
from dataclasses import dataclass, replace

from pymc_indirect.dsge._mod import priors
from pymc_indirect.dsge._mod.outline import Outline, refusal
from pymc_indirect.dsge._mod.priors import Prior
from pymc_indirect.dsge._mod.scanner import split_at_commas
from pymc_indirect.dsge._mod.script import Script, Setting
from pymc_indirect.dsge._mod.values import Unknown
from pymc_indirect.dsge.statements import Statement
from pymc_indirect.typing import Tensor

_NATURAL_BOUNDS = {"stderr": (0.0, math.inf), "corr": (-1.0, 1.0), "": (-math.inf, math.inf)}


def size_name(name: str) -> str:
    """The parameter that is the standard deviation of a shock, or of a variable's measurement error."""
    return f"stderr_{name}"


def correlation_name(outline: Outline, pair: frozenset[str]) -> str:
    order = list(outline.declared)
    return "corr_" + "_".join(sorted(pair, key=order.index))


@dataclass(frozen=True)
class Estimated:
    statement: Statement
    kind: str
    """``"stderr"``, ``"corr"``, or empty for a declared parameter."""
    subjects: frozenset[str]
    start: float | None
    lower: float
    upper: float
    prior: Prior | None

    def portable(self) -> "Estimated":
        """Without the link to the whole text of the file."""
        return replace(self, statement=Statement(str(self.statement), self.statement.place))

    def distribution(self) -> Prior:
        natural = _NATURAL_BOUNDS[self.kind]
        return self.prior or priors.flat(max(self.lower, natural[0]), min(self.upper, natural[1]))

    def variable(self, name: str, calibrated: float | None) -> Tensor:
        start = calibrated if self.start is None and self.prior is None else self.start
        return self.distribution().variable(name, self.lower, self.upper, start)


def read_estimated(outline: Outline, script: Script) -> dict[str, Estimated]:
    """By the name of the parameter."""
    found: dict[str, Estimated] = {}
    for command, rows in script.estimation:
        options, _ = command.options()
        if "overwrite" in options:
            found.clear()
        if "use_calibration" in options:
            for name, entry in found.items():
                if isinstance(value := _calibrated(script, entry), float):
                    found[name] = replace(entry, start=value)
        for statement, settings in zip(command.body, rows, strict=True):
            name, entry, fields = _subject(outline, statement, settings)
            if command.keyword == "estimated_params":
                found[name] = _with_prior(entry, fields)
            elif name in found and command.keyword == "estimated_params_init":
                found[name] = replace(found[name], start=_numbers(statement, fields, 1)[0])
            elif name in found:
                found[name] = _bounded(found[name], *_numbers(statement, fields, 2))
    for entry in found.values():
        prior = entry.distribution()
        if not max(entry.lower, prior.lower) < min(entry.upper, prior.upper):
            raise entry.statement.error("its bounds and its prior have no value in common.")
    return found


Field = tuple[Statement, Setting | None]


def _calibrated(script: Script, entry: Estimated) -> float | Unknown | None:
    if not entry.kind:
        return script.parameters.get(min(entry.subjects))
    form, setting = (
        script.sizes.get(min(entry.subjects)) if entry.kind == "stderr" else script.pairs.get(entry.subjects)
    ) or ("", None)
    if setting is None or isinstance(setting.value, Unknown) or (entry.kind, form) == ("corr", "var"):
        return None
    return math.sqrt(abs(setting.value)) if form == "var" else setting.value


def _subject(
    outline: Outline, statement: Statement, settings: list[Setting | None]
) -> tuple[str, Estimated, list[Field]]:
    pieces, _ = split_at_commas(statement)
    words = pieces[0].text.split()
    kind = words[0].lower() if len(words) == 2 else ""
    used = 2 if kind == "corr" else 1
    names = [*words[bool(kind) :], *(piece.text for piece in pieces[1:used])]
    allowed = {"stderr": ("var", "varexo"), "corr": ("varexo",), "": ("parameters",)}.get(kind, ())
    if kind == "corr" and any(outline.kind(name) == "var" for name in names):
        raise refusal(statement, "measurement errors are correlated here")
    if len(set(names)) != used or any(outline.kind(name) not in allowed for name in names):
        raise statement.error('expected a declared parameter, "stderr e" or "corr e, u".')
    subjects = frozenset(names)
    name = {"stderr": size_name(names[0]), "": names[0]}.get(kind) or correlation_name(outline, subjects)
    entry = Estimated(statement, kind, subjects, None, -math.inf, math.inf, None)
    return name, entry, list(zip(pieces, settings, strict=True))[used:]


def _numbers(statement: Statement, fields: list[Field], count: int) -> list[float]:
    """NaN for a field that is empty or absent."""
    if len(fields) > count:
        raise statement.error("this entry has too many fields.")
    numbers = []
    for piece, setting in fields:
        if piece.text and setting is None:
            raise piece.error("expected a number, or the name of a prior such as beta_pdf.")
        if setting is not None and isinstance(setting.value, Unknown):
            raise piece.error(f"{setting.value.reason}.")
        numbers.append(math.nan if setting is None else setting.value)
    return [*numbers, *[math.nan] * (count - len(numbers))]  # type: ignore[list-item]


def _bounded(entry: Estimated, lower: float, upper: float) -> Estimated:
    return replace(
        entry, lower=-math.inf if math.isnan(lower) else lower, upper=math.inf if math.isnan(upper) else upper
    )


def _with_prior(entry: Estimated, fields: list[Field]) -> Estimated:
    statement = entry.statement
    at = next((i for i, (piece, _) in enumerate(fields) if piece.text.lower() in priors.SHAPES), len(fields))
    start, lower, upper = _numbers(statement, fields[:at], 3)
    entry = replace(_bounded(entry, lower, upper), start=None if math.isnan(start) else start)
    if at == len(fields):
        return entry
    shape = fields[at][0].text.lower()
    mean, sd, third, fourth, _ = _numbers(statement, fields[at + 1 :], 5)  # the last scales Dynare's proposals
    try:
        return replace(entry, prior=priors.prior(shape, mean, sd, third, fourth))
    except (ValueError, ArithmeticError) as error:
        raise statement.error(f"there is no such {shape}: {error}.") from None
