"""Dynare's priors, which are given by their mean and standard deviation, as PyMC variables.

As in Dynare, bounds cut a prior off without raising its density, and the marginal likelihood reflects that.
"""

import math
from dataclasses import dataclass
from typing import Any

import pymc as pm
from pytensor import tensor as pt
from scipy import optimize, special

from pymc_indirect.typing import Tensor

SHAPES = {
    "beta_pdf": "beta",
    "gamma_pdf": "gamma",
    "normal_pdf": "normal",
    "uniform_pdf": "uniform",
    "inv_gamma_pdf": "inverse gamma of a standard deviation",
    "inv_gamma1_pdf": "inverse gamma of a standard deviation",
    "inv_gamma2_pdf": "inverse gamma",
    "weibull_pdf": "Weibull",
}

_SHAPE_RANGE = (1e-2, 1e8)
"""Of the search for a shape parameter."""


@dataclass(frozen=True)
class Prior:
    """``shift + width * x ** power``, where x has the ``family`` with these ``arguments``, within bounds."""

    family: str
    arguments: dict[str, float]
    lower: float
    upper: float
    mean: float
    shift: float = 0.0
    width: float = 1.0
    power: float = 1.0

    def variable(self, name: str, lower: float, upper: float, start: float | None) -> Tensor:
        """``lower`` and ``upper`` are further bounds."""
        lower, upper = max(lower, self.lower), min(upper, self.upper)
        # A start on a bound is infinitely far away in PyMC's coordinates.
        candidates = [start, self.mean, (lower + upper) / 2, lower + 1, upper - 1]
        options: dict[str, Any] = {"initval": next(x for x in candidates if x is not None and lower < x < upper)}
        if math.isfinite(lower) or math.isfinite(upper):
            ends = (pt.constant(end, dtype="float64") if math.isfinite(end) else None for end in (lower, upper))
            options["default_transform"] = pm.distributions.transforms.Interval(bounds_fn=_Bounds(*ends))
        if (self.shift, self.width, self.power) == (0, 1, 1):
            return getattr(pm, self.family)(name, **self._constants(), **options)
        return pm.CustomDist(name, dist=self._draw, logp=self._log_density, **options)

    def _constants(self) -> dict[str, Tensor]:
        return {key: pt.constant(value, dtype="float64") for key, value in self.arguments.items()}

    def _draw(self, size: Any) -> Tensor:
        return self.shift + self.width * getattr(pm, self.family).dist(**self._constants(), size=size) ** self.power

    def _log_density(self, value: Tensor) -> Tensor:
        scaled = (value - self.shift) / self.width
        inner = pm.logp(getattr(pm, self.family).dist(**self._constants()), scaled ** (1 / self.power))
        log_slope = (1 / self.power - 1) * pt.log(scaled) - math.log(self.power * self.width)
        return pt.switch(scaled > 0, inner + log_slope, -math.inf)


@dataclass(frozen=True)
class _Bounds:
    lower: Tensor | None
    upper: Tensor | None

    def __call__(self, *inputs: Any) -> tuple[Tensor | None, Tensor | None]:
        return self.lower, self.upper


def flat(lower: float, upper: float) -> Prior:
    """For maximum likelihood."""
    if math.isfinite(upper - lower):
        return Prior("Uniform", {"lower": lower, "upper": upper}, lower, upper, (lower + upper) / 2)
    return Prior("Flat", {}, lower, upper, 0.0)


def prior(shape: str, mean: float, sd: float, third: float, fourth: float) -> Prior:
    """What is not given is NaN. Raises ``ValueError`` if no such distribution exists."""
    kind = SHAPES[shape]
    if kind == "uniform":
        is_given = not math.isnan(third + fourth)
        lower, upper = (third, fourth) if is_given else (mean - math.sqrt(3) * sd, mean + math.sqrt(3) * sd)
        if not -math.inf < lower < upper < math.inf:
            raise ValueError("it needs two ends, or a mean and a standard deviation")
        return flat(lower, upper)
    if not math.isfinite(mean) or not sd > 0 or (math.isinf(sd) and not kind.startswith("inverse")):
        raise ValueError("it needs a mean and a positive standard deviation")
    if kind == "normal":
        lower, upper = -math.inf if math.isnan(third) else third, math.inf if math.isnan(fourth) else fourth
        return Prior("Normal", {"mu": mean, "sigma": sd}, lower, upper, mean)

    shift = 0.0 if math.isnan(third) else third
    if kind == "beta":
        upper = 1.0 if math.isnan(fourth) else fourth
        if not shift < mean < upper or sd**2 >= (mean - shift) * (upper - mean):
            raise ValueError("its mean must be between its ends, and its standard deviation smaller")
        share, total = (mean - shift) / (upper - shift), (mean - shift) * (upper - mean) / sd**2 - 1
        return Prior(
            "Beta", {"alpha": share * total, "beta": (1 - share) * total}, shift, upper, mean, shift, upper - shift
        )
    if not -math.inf < shift < mean:
        raise ValueError("its mean must be above its lower end")
    family, arguments, power = _positive(kind, mean - shift, sd)
    return Prior(family, arguments, shift, math.inf, mean, shift, power=power)


def _positive(kind: str, mean: float, sd: float) -> tuple[str, dict[str, float], float]:
    ratio = (mean / sd) ** 2
    if kind == "gamma":
        return "Gamma", {"alpha": ratio, "beta": ratio / mean}, 1.0
    if kind == "inverse gamma":
        return "InverseGamma", {"alpha": 2 + ratio, "beta": mean * (1 + ratio)}, 1.0
    log_spread = math.log1p((sd / mean) ** 2)
    if kind == "Weibull":
        shape = optimize.brentq(
            lambda k: special.gammaln(1 + 2 / k) - 2 * special.gammaln(1 + 1 / k) - log_spread,
            *_SHAPE_RANGE,
            xtol=1e-14,
        )
        return "Weibull", {"alpha": shape, "beta": mean / math.gamma(1 + 1 / shape)}, 1.0

    # The square has an inverse gamma law (alpha, beta). The mean is then sqrt(beta) Gamma(alpha - 1/2) / Gamma(alpha),
    # and the second moment beta / (alpha - 1).
    def log_excess(log_freedom: float) -> float:
        return 2 * math.log(special.poch(math.exp(log_freedom) + 0.5, 0.5)) - log_freedom - log_spread

    freedom = (
        0.0 if math.isinf(sd) else math.exp(optimize.brentq(log_excess, -60, math.log(_SHAPE_RANGE[1]), xtol=1e-14))
    )
    return "InverseGamma", {"alpha": 1 + freedom, "beta": (mean * special.poch(freedom + 0.5, 0.5)) ** 2}, 0.5
