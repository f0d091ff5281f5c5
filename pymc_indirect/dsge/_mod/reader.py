"""``read_mod``: from a Dynare file to a model."""

import math
import numbers
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pymc as pm

from pymc_indirect._messages import inform, near_misses, quoted
from pymc_indirect._typing import PathLike
from pymc_indirect.dsge._mod.assembly import Assembly
from pymc_indirect.dsge._mod.macros import Processor
from pymc_indirect.dsge._mod.outline import read_outline
from pymc_indirect.dsge.model import Model
from pymc_indirect.errors import EquationError, InputError
from pymc_indirect.typing import Tensor

_DATA_OPTIONS = ("presample", "lik_init", "prefilter", "first_obs", "nobs", "loglinear")
"""Options of ``estimation`` that change Dynare's likelihood, and not its model."""

_NAMES_A_LINE = re.compile(r"\b[Ll]ine \d+")


class FileModel(Model):
    """A :class:`Model` that ``read_mod`` has made."""

    def __init__(self, assembly: Assembly) -> None:
        outline, specification = assembly.outline, assembly.specification
        parameters = specification.parameters
        equations = "".join(f"{statement.text};\n" for block in outline.model for statement in block.body)
        derived = specification.derived - set(parameters)
        calibration = {name: value for name, value in assembly.values.items() if name not in derived}
        self._assemble(specification, equations, calibration)
        self.observables = outline.observables
        self.measurement_errors = assembly.measurement_errors
        self.options = outline.options
        self.long_names = outline.long_names
        self.tex_names = outline.tex_names
        self._unused = {name: calibration[name] for name in calibration.keys() - set(parameters)}
        self._estimated = {name: entry.portable() for name, entry in assembly.estimated.items()}

    def priors(self) -> dict[str, Tensor]:
        if not self._estimated:
            raise InputError("The file has no estimated_params before its first analysis. Make PyMC variables instead.")
        if pm.Model.get_context(error_if_none=False) is None:
            raise InputError("priors() must be called inside a `with pm.Model():` block.")
        if options := [name for name in _DATA_OPTIONS if name in self.options and "datafile" in self.options]:
            inform(f"The file's estimation sets {quoted(options)}. Those are not applied to your data; see .options.")
        return {name: entry.variable(name, self.calibration.get(name)) for name, entry in self._estimated.items()}

    def _respelled(self, params: dict[str, Any]) -> dict[str, Any]:
        """A parameter that the equations do not use may be passed, but not changed, since that would do nothing."""
        for name in self._unused.keys() & params.keys():
            if not isinstance(params[name], numbers.Real) or params[name] != self._unused[name]:
                raise InputError(
                    f'The equations do not use "{name}". If the file computes other parameters from it, Dynare does '
                    f'that once: pass read_mod(..., parameters={{"{name}": ...}}), or set those others here.'
                )
        return super()._respelled({name: value for name, value in params.items() if name not in self._unused})


def read_mod(
    path: PathLike,
    *,
    defines: Mapping[str, Any] | None = None,
    parameters: Mapping[str, float] | None = None,
    steady_state: Mapping[str, float | str] | str | Callable[..., Mapping[str, float]] | None = None,
) -> Model:
    """Read a Dynare file, up to its first ``stoch_simul``, ``estimation`` or ``method_of_moments``.

    Nothing in the file is run. Whatever would make the model differ from Dynare's is refused, with its line.

    Parameters
    ----------
    path
        The ``.mod`` file, in any usual encoding.
    defines
        Macro variables, as given to Dynare with ``-D``.
    parameters
        Numbers that replace whatever the file assigns to these names, and from which it computes the others. They stand
        in for MATLAB.
    steady_state
        It stands in for a ``_steadystate.m`` or a ``steady_state_model``: numbers or expressions by name, or a function
        that takes the parameters, by name or as one dict, and returns a dict. It may set parameters too.

    Returns
    -------
    Model
        ``model.solve(**model.calibration)`` is the file's model. Each shock is N(0, 1), and is scaled by a parameter
        ``stderr_<shock>`` unless the file gives its size by a formula in the parameters. ``model.priors()`` and
        ``model.observables`` come from ``estimated_params`` and ``varobs``.

    Raises
    ------
    EquationError
        If the file is wrong, too large, needs MATLAB, or is for Ramsey policy, perfect foresight or OccBin.
    """
    path = Path(path).expanduser()
    if not path.is_file() and Path(f"{path}.mod").is_file():
        path = Path(f"{path}.mod")
    if not path.is_file():
        raise FileNotFoundError(f"read_mod: there is no file {path}.")
    supplied = _numbers(parameters)
    outline = read_outline(Processor(path.resolve(), dict(defines or {})), path.name)
    opening = outline.model[0].statement
    if steady_state is None and (companion := path.with_name(f"{path.stem}_steadystate.m")).exists():
        raise opening.error(
            f"Dynare takes this model's steady state from {companion.name}, which is MATLAB. Pass it as steady_state=, "
            "which may be a function, and may set parameters too."
        )
    try:
        assembly = Assembly(outline, supplied, steady_state)
        _check_matlab(assembly, supplied, is_vouched_for=parameters is not None)
        return FileModel(assembly)
    except EquationError as error:
        if _NAMES_A_LINE.search(str(error)) or "steady_state" in str(error):
            raise
        raise opening.error(str(error)) from None


def _numbers(parameters: Mapping[str, float] | None) -> dict[str, float]:
    given = dict({} if parameters is None else parameters)
    for name, value in given.items():
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise InputError(f'read_mod: parameters["{name}"] must be a finite number, not {value!r}.')
    return {name: float(value) for name, value in given.items()}


def _check_matlab(assembly: Assembly, supplied: Mapping[str, float], *, is_vouched_for: bool) -> None:
    script, declared = assembly.script, assembly.outline.names("parameters")
    known = {*declared, *assembly.values, *script.assigned, *script.looked_up}
    if strangers := [name for name in supplied if name not in known]:
        raise InputError(
            f"read_mod: parameters names {quoted(strangers)}, which the file does not "
            f"use.{near_misses(strangers, declared)}"
        )
    if not script.opaque:
        return
    if not is_vouched_for:
        raise script.opaque[0].error(
            "this is MATLAB that could change the model, and is never run. Pass the values that it sets as "
            "parameters=, which may be empty if it sets none."
        )
    others = [name for name in assembly.specification.parameters if name in declared and name not in supplied]
    # A line that only computes values which were supplied has been stood in for.
    skipped = [statement for statement in script.opaque if statement.text.partition("=")[0].strip() not in supplied]
    if others and skipped and supplied:
        places = ", ".join(dict.fromkeys(statement.place for statement in skipped[:5]))
        inform(f"read_mod: skipped the MATLAB in {places}. {quoted(others)} keep the values that the file assigns.")
