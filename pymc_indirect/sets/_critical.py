"""The variance of the binding moments behind a set's critical value, where the usual estimate is biased or noisy."""

import numpy as np

from pymc_indirect._fitting.calibration.contribution import Contribution, degrees_of_freedom
from pymc_indirect._fitting.calibration.verdicts import LEAST_COVERAGE
from pymc_indirect._messages import warn
from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.statistics import cosines
from pymc_indirect._typing import Array
from pymc_indirect.covariance import Estimator
from pymc_indirect.covariance._dependence import Dependence
from pymc_indirect.errors import CoverageWarning


def calibrated_root(rows: Array, estimator: Estimator) -> tuple[Array, float]:
    """A root of the variance of sqrt(n) times the centred rows' mean, and its degrees of freedom."""
    dependence = Dependence.of(estimator, len(rows))
    if dependence.serial:
        series = dependence.in_time_order(rows)
        root = cosines.variance_root(series, cosines.persistence(series))
        return root / np.sqrt(len(rows)), len(root)
    # Each unit's sum as the jackknife has it, which is larger the more of the sample the unit is.
    sums = dependence.unit_sums(rows) / (1 - np.bincount(dependence.units) / len(rows))[:, None]
    variance = (len(sums) - 1) / len(sums) * sums.T @ sums / len(rows)
    between_units = dependence.root_between_units(rows)
    variance += between_units.T @ between_units / len(rows)
    return linalg.root(variance), float(np.median(degrees_of_freedom(sums)))


def check(rows: Array, estimator: Estimator, caller: str, *, calibrated: bool) -> None:
    """Warn if an interval for a typical binding moment's mean would be too short."""
    dependence = Dependence.of(estimator, len(rows))
    found, df = np.ones(rows.shape[1]), degrees_of_freedom(dependence.unit_sums(rows))
    if dependence.serial:
        rho = np.median(cosines.persistence(dependence.in_time_order(rows)), keepdims=True)
        if cosines.affordable(dependence.length, float(rho[0])) < cosines.FEWEST:
            warn(
                f"{caller}: the moments are so persistent that the sample holds only a few independent stretches, and "
                "no region covers reliably. Difference them, model the persistence, or add data.",
                CoverageWarning,
            )
            return
        found, df = dependence.kernel_quality(estimator.tune(rows), rho)
    typical = Contribution(1 / np.median(found, keepdims=True)[None], np.median(df, keepdims=True), np.zeros(1))
    coverage = float(typical.coverage(np.ones(1))[0])
    if not calibrated and coverage < LEAST_COVERAGE:
        cause = (
            "the moments are persistent" if dependence.serial else "a few clusters or rows carry much of the variance"
        )
        warn(
            f"{caller}: a 95% region may cover only about {coverage:.0%} of the time, because {cause}. Pass "
            'intervals="calibrated".',
            CoverageWarning,
        )
