"""A file's declarations and blocks, and the commands that Dynare would run before its first analysis."""

import re
from contextlib import suppress
from dataclasses import dataclass, field

from pymc_indirect.dsge._mod import vocabulary
from pymc_indirect.dsge._mod.macros import Processor
from pymc_indirect.dsge._mod.scanner import Command, Scanner, split_at_commas
from pymc_indirect.dsge.statements import NAME, Statement
from pymc_indirect.errors import EquationError

_NAME_AND_TEX = re.compile(rf"[\s,]*({NAME.pattern})\s*(?:\$([^$]*)\$)?\s*")
_GLOBAL = ("steady_state_model", "predetermined_variables")
"""Dynare compiles these into the model wherever they stand."""


@dataclass
class Declaration:
    kind: str
    """The keyword."""
    statement: Statement
    options: dict[str, Statement]


@dataclass
class Outline:
    declared: dict[str, Declaration] = field(default_factory=dict)
    long_names: dict[str, str] = field(default_factory=dict)
    tex_names: dict[str, str] = field(default_factory=dict)
    predetermined: set[str] = field(default_factory=set)
    observables: list[str] = field(default_factory=list)
    model: list[Command] = field(default_factory=list)
    steady_state_model: list[Command] = field(default_factory=list)
    script: list[Command] = field(default_factory=list)
    """In order, those that set values."""
    options: dict[str, str] = field(default_factory=dict)
    """Of the command that ends the model."""

    def kind(self, name: str) -> str | None:
        return self.declared[name].kind if name in self.declared else None

    def names(self, kind: str) -> list[str]:
        return [name for name, declaration in self.declared.items() if declaration.kind == kind]

    def add(self, command: Command) -> None:
        keyword = command.keyword
        if keyword in vocabulary.REFUSED:
            raise refusal(command.statement, f"{keyword} is for {vocabulary.REFUSED[keyword]}")
        if keyword in vocabulary.DECLARATIONS:
            self._declare(command)
        elif keyword == "predetermined_variables":
            self.predetermined |= set(self._variables(command))
        elif keyword == "varobs":
            self.observables = list(dict.fromkeys([*self.observables, *self._variables(command)]))
        elif keyword in ("model", "steady_state_model"):
            getattr(self, keyword).append(command)
        elif keyword not in vocabulary.SKIPPED:
            self.script.append(command)

    def _variables(self, command: Command) -> list[str]:
        names = command.options()[1].text.replace(",", " ").split()
        for name in names:
            if self.kind(name) != "var":
                raise command.statement.error(f'"{name}" is not a declared variable.')
        return names

    def _declare(self, command: Command) -> None:
        options, rest = command.options()
        if unknown := options.keys() - {"deflator", "log_deflator", "growth_factor", "log_growth_factor"}:
            raise refusal(command.statement, f"the option {min(unknown)} changes the variables")
        position = 0
        while match := _NAME_AND_TEX.match(rest.text, position):
            name, position = match[1], match.end()
            here = rest.part(match.start(1), match.end(1))
            if self.kind(name) not in (None, command.keyword):
                raise here.error(f'"{name}" is declared a second time, as another kind of thing.')
            self.declared.setdefault(name, Declaration(command.keyword, here, options))
            if match[2] is not None:
                self.tex_names[name] = match[2]
            if rest.text.startswith("(", position):
                attributes, position = split_at_commas(rest, position + 1)
                for key, _, value in (attribute.text.partition("=") for attribute in attributes):
                    if key.strip() == "long_name":
                        self.long_names[name] = value.strip()[1:-1]
        if rest.text[position:].strip(", \t\n"):
            raise rest.part(position).error("expected a name in this declaration.")


def refusal(statement: Statement, reason: str) -> EquationError:
    return statement.error(f"{reason}, which read_mod does not offer.")


def read_outline(processor: Processor, file: str) -> Outline:
    outline = Outline()
    commands = Scanner(processor.lines, outline.declared).commands()
    try:
        for command in commands:
            if command.keyword in vocabulary.ENDS:
                outline.options = {name: value.text for name, value in command.options()[0].items()}
                break
            outline.add(command)
        else:
            if processor.error is not None:
                raise processor.error
    except EquationError as error:
        # A statement may be unfinished only because the expansion stopped in it.
        is_cut_short = processor.error is not None and next(commands, None) is None
        raise (processor.error if is_cut_short and processor.error else error) from None

    later = []
    with suppress(EquationError):
        for command in commands:
            later += [command] if command.keyword in _GLOBAL else []
    for command in later:
        outline.add(command)
    if not outline.model:
        last = processor.lines[-1].number if processor.lines else 1
        raise EquationError(f"{file} has no model block, up to line {last} or its first analysis.")
    return outline
