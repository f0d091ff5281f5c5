"""What a line of MATLAB could do to the model, judged from its text. None of it is run."""

import re
from collections.abc import Container, Iterator
from typing import Literal, NamedTuple

from pymc_indirect.dsge._mod.scanner import split_at_commas
from pymc_indirect.dsge.functions import FUNCTIONS
from pymc_indirect.dsge.statements import NAME, Statement

_STRING = re.compile(r"""(?<![\w)\]}.'])'[^'\n]*'|"[^"\n]*\"""")
_SEPARATOR = re.compile(rf"{_STRING.pattern}|[][(){{}};,]")
_EQUALS = re.compile(r"(?<![<>=~!])=(?!=)")
_FREE_NAME = re.compile(rf"(?<![\w.]){NAME.pattern}")
_SET_PARAMETER = re.compile(r"set_param_value\s*\(")
_OPTION = re.compile(r"options_\s*\.\s*(\w+)")

_OPENERS = {"if", "for", "parfor", "while", "switch", "try", "function"}
_CLOSERS = {"end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction"}
_BRANCHES = {"else", "elseif", "case", "otherwise", "catch", "break", "continue"}

# These only show or store things.
_COMMAND_NAMES = """
    close clc disp display fprintf warning format tic toc figure plot subplot title legend xlabel ylabel hold axis grid
    addpath rmpath pkg more diary save rng set_dynare_seed set_dynare_threads dyntable dynare_version pause beep mkdir
    global prior
"""
_COMMANDS = set(_COMMAND_NAMES.split())

# These compute a value, and do nothing else.
_PURE_NAMES = """
    pi eps inf Inf nan NaN true false sprintf num2str int2str strcat char cellstr strcmp strmatch strvcat upper lower
    zeros ones eye linspace repmat reshape diag size length numel isempty exist isfield isoctave sum prod mean std var
    cumsum inv det chol eig kron norm round floor ceil mod real any all find struct cell rand randn pwd filesep fullfile
    norminv log1p expm1 gamma fzero fsolve fminsearch optimset roots clock cputime date datestr now error end
    get_param_by_name M_ oo_ options_
"""
_PURE = {*FUNCTIONS, *_PURE_NAMES.split()}

_STRUCTURES = ("M_", "oo_", "options_", "estim_params_", "bayestopt_")
_OPTIONS_OF_THE_MODEL = {
    "loglinear",
    "logged_steady_state",
    "steadystate_flag",
    "ramsey_policy",
    "discretionary_policy",
}


class Effect(NamedTuple):
    """``"open"`` and ``"close"`` bracket what may run any number of times. ``"opaque"`` may change anything."""

    kind: Literal["open", "close", "workspace", "parameter", "opaque"]
    statement: Statement
    name: str = ""
    expression: Statement | None = None
    """None if it is no scalar assignment."""


def effects(line: Statement, variables: Container[str]) -> Iterator[Effect]:
    """``variables`` are the names in the workspace, which is read afresh for each statement of the line."""
    for statement in _statements(line):
        code = _STRING.sub(lambda match: " " * len(match[0]), statement.text)
        word = match[0] if (match := NAME.match(code)) else ""
        equals = _EQUALS.search(code)
        if word in _CLOSERS:
            yield Effect("close", statement)
        elif word in _OPENERS or word in _BRANCHES:
            yield from _control(statement, code, word, variables)
        elif _SET_PARAMETER.match(code):
            yield _set_parameter(statement, code, variables)
        elif equals is not None and not (word in _COMMANDS and code[len(word) : equals.start()].strip()):
            yield from _assignment(statement, code, equals.start(), variables)
        elif word not in _COMMANDS and not _is_pure(code, variables):
            yield Effect("opaque", statement)


def _statements(line: Statement) -> Iterator[Statement]:
    start = depth = 0
    for match in _SEPARATOR.finditer(line.text):
        depth += (match[0] in ("(", "[", "{")) - (match[0] in (")", "]", "}"))
        if depth <= 0 and match[0] in (";", ","):
            yield from _unless_empty(line.part(start, match.start()))
            start = match.end()
    yield from _unless_empty(line.part(start))


def _unless_empty(statement: Statement) -> list[Statement]:
    return [statement] if statement.text else []


def _is_pure(code: str, variables: Container[str]) -> bool:
    own = set(_FREE_NAME.findall(" ".join(re.findall(r"@\s*\(([^()]*)\)", code))))  # anonymous functions' arguments
    return all(name in variables or name in _PURE or name in own for name in _FREE_NAME.findall(code))


def _control(statement: Statement, code: str, word: str, variables: Container[str]) -> Iterator[Effect]:
    if word in _OPENERS:
        yield Effect("open", statement)
    rest = code[len(word) :]
    if word in ("for", "parfor") and (counter := NAME.search(rest)):
        yield Effect("workspace", statement, counter[0])
        rest = rest[counter.end() :]
    # A statement may follow on the same line without a comma.
    if _EQUALS.search(rest.partition("=")[2] if word in ("for", "parfor") else rest) or not _is_pure(rest, variables):
        yield Effect("opaque", statement)


def _set_parameter(statement: Statement, code: str, variables: Container[str]) -> Effect:
    arguments, _ = split_at_commas(statement, code.index("(") + 1)
    if len(arguments) != 2 or not _STRING.fullmatch(arguments[0].text):
        return Effect("opaque", statement)
    return Effect("parameter", statement, arguments[0].text[1:-1], arguments[1])


def _assignment(statement: Statement, code: str, equals: int, variables: Container[str]) -> Iterator[Effect]:
    target = code[:equals].strip()
    names = _FREE_NAME.findall(target)[: None if target.startswith("[") else 1]
    option = _OPTION.match(target)
    is_cosmetic = option is not None and option[1] not in _OPTIONS_OF_THE_MODEL
    if not _is_pure(code[equals + 1 :], variables) or (not is_cosmetic and any(name in _STRUCTURES for name in names)):
        yield Effect("opaque", statement)
    for name in [] if option else names:
        yield Effect("workspace", statement, name, statement.part(equals + 1) if name == target else None)
