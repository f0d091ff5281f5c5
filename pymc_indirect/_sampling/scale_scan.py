"""Sample at several scales mu, to find where the corrected variance does not depend on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect._compat import to_groups
from pymc_indirect._fitting.linearization import linearize
from pymc_indirect._fitting.problem import Problem
from pymc_indirect._graph.draws import points_of
from pymc_indirect._messages import collected_warnings, warn
from pymc_indirect._numerics import differences, linalg
from pymc_indirect._plots import results as plots
from pymc_indirect._results import Summarized, Summary
from pymc_indirect._runtime.progress import progress_bar
from pymc_indirect._sampling.sample import sample
from pymc_indirect._typing import Seed
from pymc_indirect._validation import integer_seed, positive
from pymc_indirect.errors import InputError
from pymc_indirect.typing import Axes, Figure, Model

_TRANSFORM_STEP = 1e-3
"""A variable's transform is differentiated over this share of the draws' standard deviation."""


@dataclass(frozen=True, repr=False, eq=False)
class ScaleScan(Summarized):
    """Each table has a row for each scale and a column for each parameter."""

    mean: pd.DataFrame
    """Of the corrected draws."""
    raw: pd.DataFrame
    """The variance of the quasi-posterior, which falls as 1 / mu where the theory holds."""
    corrected: pd.DataFrame
    """The variance after ``pmi.sandwich``."""
    equation_7: pd.DataFrame
    """mu^2 n V B V on the raw covariance V, as published. It squares V's Monte Carlo error and ignores the prior."""
    stable: tuple[float, float] | None
    """The ends of the longest run of scales over which means and corrected spreads agree; None if no two do."""
    notes: tuple[str, ...] = ()

    def summary(self) -> Summary:
        """The variances and the stable range, as text that notebooks show as HTML.

        Returns
        -------
        Summary
            A string that also has an HTML form.
        """
        stable = "at no two neighbouring scales" if self.stable is None else "from {:g} to {:g}".format(*self.stable)
        table = pd.concat({"raw": self.raw, "corrected": self.corrected, "equation 7": self.equation_7})
        return Summary.build("Variances across scales", {"Stable": stable}, {"": table}, self.notes)

    def plot(self, ax: "Axes | None" = None) -> Figure:
        """A panel for each parameter, with the stable range shaded.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on, if the plot has one panel. By default a new figure is made.

        Returns
        -------
        Figure
            The figure.
        """
        return plots.scale_scan(
            {"raw": self.raw, "equation 7": self.equation_7, "corrected": self.corrected}, self.stable, ax
        )


def scale_scan(
    scales: Sequence[float] = (1, 10, 100, 1000),
    *,
    draws: int = 1000,
    tolerance: float = 0.15,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    model: Model | None = None,
) -> ScaleScan:
    """Sample with every quadratic block at each of ``scales``, then put the blocks' own scales back.

    Scales agree if, for every parameter, their corrected standard deviations differ by at most ``tolerance``
    and their means by at most half a standard deviation.

    Parameters
    ----------
    scales
        The values of mu to try.
    draws
        For each chain, at each scale.
    tolerance
        The relative difference within which standard deviations agree.
    cores
        The number of processes; by default all cores.
    random_seed
        A seed or a NumPy generator, which makes the result repeatable.
    progressbar
        Whether to show progress.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    ScaleScan
        The variances at each scale, and the range over which they agree.
    """
    scales = sorted({positive(scale, "pmi.scale_scan: each scale") for scale in np.ravel(scales).tolist()})
    if len(scales) < 2:
        raise InputError("pmi.scale_scan needs at least two different scales.")
    tolerance = positive(tolerance, "pmi.scale_scan: tolerance")
    seed = integer_seed(random_seed)
    problem = Problem(model, "pmi.scale_scan")
    before = [block.scale for block in problem.blocks]
    rows = []
    notes: list[str] = []
    try:
        with progress_bar("Scanning scales", len(scales), progressbar) as report:
            for scale in scales:
                for block in problem.blocks:
                    block.update(scale=scale)
                with collected_warnings() as caught:
                    idata = sample(
                        draws, cores=cores, repeated=True, random_seed=seed, progressbar=False, model=problem.model
                    )
                notes += [f"At scale {scale:g}: {message}" for message in caught]
                rows.append(_variances(problem, to_groups(idata)))
                report(advance=1)
    except KeyboardInterrupt:
        if not rows:
            raise
        warn(f"pmi.scale_scan was interrupted, and kept {len(rows)} scales.")
    finally:
        for block, scale in zip(problem.blocks, before, strict=True):
            block.update(scale=scale)
    index = pd.Index(scales[: len(rows)], name="scale")
    mean, raw, corrected, published = (
        pd.DataFrame(list(p), index, problem.space.labels) for p in zip(*rows, strict=True)
    )
    return ScaleScan(mean, raw, corrected, published, _stable(mean, np.sqrt(corrected), tolerance), tuple(notes))


def _variances(problem: Problem, groups: dict[str, Any]) -> list[Any]:
    """The corrected mean, and the raw, corrected and published variances, on the variables' own scale."""
    space = problem.space
    raw, corrected = (
        points_of(space, groups.get(name, groups["posterior"]), "pmi.scale_scan").reshape(-1, space.size)
        for name in ("quasi_posterior", "posterior")
    )
    centre = raw.mean(axis=0)
    local = linearize(problem, problem.criterion(priors=False), centre, trust_weights=True)
    score = np.vstack([linalg.root(local.variance) @ local.root.T @ local.root @ local.jacobian, local.likelihood_root])
    delta = differences.central(
        space.natural, centre, space.natural(centre[None])[0], _TRANSFORM_STEP * raw.std(axis=0), space.box
    )
    published = ((score @ np.atleast_2d(np.cov(raw.T)) @ delta.T) ** 2).sum(axis=0)
    corrected = space.natural(corrected)
    return [corrected.mean(axis=0), space.natural(raw).var(axis=0), corrected.var(axis=0), published]


def _stable(mean: pd.DataFrame, sd: pd.DataFrame, tolerance: float) -> tuple[float, float] | None:
    for length in range(len(sd), 1, -1):
        for start in reversed(range(len(sd) - length + 1)):  # the theory holds better at larger scales
            means, sds = mean.iloc[start : start + length], sd.iloc[start : start + length]
            spreads_agree = sds.max() <= (1 + tolerance) * sds.min()
            means_agree = means.max() - means.min() <= sds.min() / 2
            if (spreads_agree & means_agree).all():
                return float(sds.index[0]), float(sds.index[-1])
    return None
