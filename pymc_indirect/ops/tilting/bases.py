"""Base distributions as differentiable maps from fixed standard normal nodes.

Where a quantile function is costly, the map only resembles it, and a weight on each node makes up the difference.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor import tensor as pt

from pymc_indirect._typing import Array
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Tensor

SUPPORTED = "Normal, LogNormal, MvNormal, StudentT, Gamma, Exponential, Uniform and Bernoulli"

_TAIL_GROWTH = 0.75
"""A Student t is placed at sinh(c z) / c, with this c, which reaches far enough into its polynomial tails."""

_KNEE_SHARPNESS = 4
"""Of the softplus that keeps a gamma variable's cube root positive. It changes little but the lower tail."""


@dataclass(frozen=True)
class Part:
    """Columns of the data that are independent of the others."""

    name: str
    place: Callable[[list[Tensor]], tuple[list[Tensor], Tensor]]
    """From nodes to values, and the log weights that the nodes need besides; None if they need none."""
    log_density: Callable[[list[Tensor]], Tensor]
    supports: Callable[[Array], Array] = np.isfinite
    """Which values some parameters could produce."""
    width: int = 1


def _exact(name: str, dist: Tensor, place: Callable[[Tensor], Tensor], **options: Any) -> Part:
    return Part(name, lambda z: ([place(z[0])], None), lambda x: pm.logp(dist, x[0]), **options)


def _weighted(
    name: str, dist: Tensor, place: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]], **options: Any
) -> Part:
    """``place`` gives the value, and the log density and the log of its derivative there, up to constants."""

    def both(z: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        value, log_density, log_derivative = place(z[0])
        return [value], log_density + log_derivative + z[0] ** 2 / 2

    return Part(name, both, lambda x: pm.logp(dist, x[0]), **options)


def _normal(mu: Tensor, sigma: Tensor) -> Part:
    def log_density(x: list[Tensor]) -> Tensor:
        return -0.5 * ((x[0] - mu) / sigma) ** 2 - pt.log(sigma) - 0.5 * np.log(2 * np.pi)

    return Part("Normal", lambda z: ([mu + sigma * z[0]], None), log_density)


def _exponentiated(part: Part) -> Part:
    def place(z: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        values, log_weights = part.place(z)
        return [pt.exp(value) for value in values], log_weights

    def log_density(x: list[Tensor]) -> Tensor:
        logs = [pt.log(value) for value in x]
        return part.log_density(logs) - sum(logs)

    return Part(f"Log{part.name}", place, log_density, lambda x: x > 0, part.width)


def _student(nu: Tensor, mu: Tensor, sigma: Tensor) -> Part:
    def place(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        t = pt.sinh(_TAIL_GROWTH * z) / _TAIL_GROWTH
        return mu + sigma * t, -(nu + 1) / 2 * pt.log1p(t**2 / nu), pt.log(pt.cosh(_TAIL_GROWTH * z))

    return _weighted("StudentT", pm.StudentT.dist(nu, mu=mu, sigma=sigma), place)


def _gamma(alpha: Tensor, scale: Tensor) -> Part:
    def place(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # Wilson and Hilferty's cube, bent so that it stays positive.
        linear = _KNEE_SHARPNESS + _KNEE_SHARPNESS * z / (3 * pt.sqrt(alpha))
        root = pt.softplus(linear) / _KNEE_SHARPNESS
        x = alpha * root**3
        return scale * x, (alpha - 1) * pt.log(x) - x, 2 * pt.log(root) - pt.softplus(-linear)

    return _weighted("Gamma", pm.Gamma.dist(alpha, 1 / scale), place, supports=lambda x: x > 0)


def _uniform(lower: Tensor, upper: Tensor) -> Part:
    return _exact(
        "Uniform", pm.Uniform.dist(lower, upper), lambda z: lower + (upper - lower) * pt.erfc(-z / 2**0.5) / 2
    )


def _bernoulli(p: Tensor) -> Part:
    def log_density(x: list[Tensor]) -> Tensor:
        return pt.log(pt.switch(x[0] > 0.5, p, 1 - p))

    def place(z: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        return [(z[0] + 1) / 2], log_density(z)

    return Part("Bernoulli", place, log_density, lambda x: (x == 0) | (x == 1))


def _multivariate(mean: Tensor, cov: Tensor, width: int) -> Part:
    root = pt.linalg.cholesky(cov)

    def place(z: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        return [mean[..., i] + sum(root[..., i, j] * z[j] for j in range(i + 1)) for i in range(width)], None

    def log_density(x: list[Tensor]) -> Tensor:
        white: list[Tensor] = []
        for i in range(width):
            known = sum(root[..., i, j] * white[j] for j in range(i))
            white.append((x[i] - mean[..., i] - known) / root[..., i, i])
        return -sum(z**2 / 2 + pt.log(root[..., i, i]) for i, z in enumerate(white)) - width * np.log(2 * np.pi) / 2

    return Part("MvNormal", place, log_density, width=width)


_UNIVARIATE: list[tuple[type, Callable[..., Part]]] = [
    (pm.Normal, _normal),
    (pm.LogNormal, lambda mu, sigma: _exponentiated(_normal(mu, sigma))),
    (pm.StudentT, _student),
    (pm.Gamma, _gamma),
    (pm.Exponential, lambda scale: _gamma(pt.constant(1.0, dtype="float64"), scale)),
    (pm.Uniform, _uniform),
    (pm.Bernoulli, _bernoulli),
]


def parts_of(base: Any, shape: tuple[int, ...], value_of: Callable[[Tensor], Array], label: str) -> list[Part]:
    """``base`` for data of ``shape``: one distribution, or a list of independent ones for successive columns."""
    listed = isinstance(base, list | tuple)
    width = int(np.prod(shape[1:]))
    parts = [
        part
        for dist in (base if listed else [base])
        for part in _parts(dist, shape[:1] if listed else shape, value_of, label)
    ]
    if (total := sum(part.width for part in parts)) != width:
        raise InputError(f"{label}: the base has {total} dimensions, but observed has {width} columns.")
    return parts


def _parts(dist: Any, shape: tuple[int, ...], value_of: Callable[[Tensor], Array], label: str) -> list[Part]:
    op = getattr(getattr(dist, "owner", None), "op", None)
    if isinstance(getattr(op, "scalar_op", None), ps.Exp):
        return [_exponentiated(part) for part in _parts(dist.owner.inputs[0], shape, value_of, label)]
    build = next((build for kind, build in _UNIVARIATE if isinstance(op, kind)), None)
    if op is None or (build is None and not isinstance(op, pm.MvNormal)):
        name = type(dist).__name__ if op is None else getattr(op, "name", None) or type(op).__name__
        raise InputError(
            f'{label}: the base "{name}" is unsupported. Use the .dist(...) of {SUPPORTED}, pt.exp of one, or a list.'
        )
    if dist in pm.modelcontext(None).root.basic_RVs:
        raise InputError(
            f'{label}: the base "{dist.name}" is a variable of the model. Make it with .dist(...) instead.'
        )
    params = [param.astype("float64") for param in op.dist_params(dist.owner)]
    shapes = [np.shape(value_of(param)) for param in params]
    # PyTensor broadcasts only along axes that it knows to have length one.
    params = [
        pt.specify_shape(p, [1 if s == 1 else None for s in own]) if own else p
        for p, own in zip(params, shapes, strict=True)
    ]
    if build is None:  # MvNormal, whose last axes are those of its mean vector and covariance matrix
        batches, allowed = [shapes[0][:-1], shapes[1][:-2]], shape[:1]
    else:
        batches, allowed = shapes, shape
    for batch in batches:
        if len(batch) > len(allowed) or any(s not in (1, t) for s, t in zip(batch[::-1], allowed[::-1], strict=False)):
            raise InputError(
                f"{label}: a parameter of the base has the batch shape {batch}, which does not fit {shape[0]} "
                "observations. Give it one value, or one for each."
            )
    if build is None:
        return [_multivariate(params[0], params[1], shapes[1][-1])]
    if len(shape) == 1:
        return [build(*params)]
    pairs = list(zip(params, shapes, strict=True))
    return [build(*(p[..., j % own[-1]] if own else p for p, own in pairs)) for j in range(shape[1])]
