"""Warnings on intervals: where asymptotic ones are too short, and where no interval around the estimate will do."""

import numpy as np

from pymc_indirect._fitting.calibration.assessment import Assessment
from pymc_indirect._fitting.calibration.contribution import Cause
from pymc_indirect._fitting.calibration.neighbourhood import Neighbourhood
from pymc_indirect._fitting.calibration.noise import Noise
from pymc_indirect._fitting.reporting import Note
from pymc_indirect._messages import quoted
from pymc_indirect._numerics import linalg
from pymc_indirect._typing import Array
from pymc_indirect.errors import BudgetError, CoverageWarning, UserFunctionError

LEAST_COVERAGE = 0.905
"""A 95% interval that is predicted to cover less is warned of. Predictions for sound ones scatter down to here."""

_LARGEST_BIAS = 0.7
"""A correction of more calibrated standard errors than this leaves too much of the bias, and adds noise."""

_FLAT = 0.5
"""A side of an interval is flat if the statistics move this share of what the Jacobian predicts."""

_CAUSES = {
    Cause.SERIAL: "the moments are too persistent for the covariance estimator",
    Cause.CLUSTERS: "the clusters are few or uneven",
    Cause.FEW_OBSERVATIONS: "a few observations carry much of the variance",
    Cause.MANY_MOMENTS: "there are many moments for the sample, which biases the estimate and makes the weights noisy",
    Cause.MISFIT: "the J test rejects, and a misfit adds variance that the usual formula leaves out",
    Cause.SIMULATOR: "the data vary more than the block's covariance says",
    Cause.NOISY_ERRORS: "the standard error depends on estimates that are themselves uncertain",
}


def judge(assessment: Assessment, ignored: Array, *, calibrated: bool, errors: Array | None = None) -> list[Note]:
    """``ignored`` marks coordinates that have been warned of. ``errors`` are reported in place of asymptotic ones."""
    try:
        messages = _messages(assessment, ignored, calibrated, errors)
    except (UserFunctionError, BudgetError) as error:
        if calibrated:
            raise
        messages = [unchecked(error)]
    return [Note(message, CoverageWarning) for message in messages]


def unchecked(error: UserFunctionError | BudgetError) -> str:
    """A check visits points that the search did not, and its failure must not cost the user the estimate."""
    cause = "no calls are left" if isinstance(error, BudgetError) else "the model fails close to the estimate"
    return f"The intervals could not be checked, because {cause}. {error}"


def _messages(assessment: Assessment, ignored: Array, calibrated: bool, errors: Array | None) -> list[str]:
    near = assessment.near
    space = near.problem.space
    weak = assessment.weak
    flat = _flat_sided(near) if assessment.normal else np.zeros(space.size, dtype=bool)
    wandering = np.any([np.zeros(space.size, bool), *(one.too_persistent for one in assessment.with_rows)], axis=0)
    messages = []
    if names := space.names(weak & ~ignored):
        messages.append(
            f"The statistics leave {quoted(names)} weakly identified, so no interval around the estimate covers "
            "reliably, calibrated or not. Use pmi.robust_set, or add statistics that respond to it."
        )
    if names := space.names(flat & ~weak & ~ignored):
        messages.append(
            f"The fit hardly worsens at one end of the interval for {quoted(names)}, so it is weakly identified and "
            "that interval is too short. Use pmi.robust_set or pmi.sample, or add statistics that respond to it."
        )
    if names := space.names(wandering & ~ignored):
        messages.append(
            f"The moments behind {quoted(names)} are so persistent that the sample holds only a few independent "
            "stretches, and no interval covers reliably. Difference them, model the persistence, or add data."
        )
    ignored = ignored | weak | flat | wandering
    lopsided = _lopsided(assessment, calibrated) & ~ignored
    if names := space.names(lopsided):
        messages.append(
            f"The standard error of {quoted(names)} changes severalfold within its own interval, so no symmetric "
            "interval covers reliably. Use pmi.robust_set or pmi.sample, or add statistics that respond to it."
        )
    ignored = ignored | lopsided
    crowded = [noise for noise in assessment.noises if noise.has_many_moments]
    if crowded and (not calibrated or assessment.calibrated is not None):
        return messages + [_of_many_moments(noise, is_corrected=calibrated or errors is not None) for noise in crowded]
    if calibrated:
        return messages + _of_calibrated(assessment, ignored)
    return messages + _of_normal(assessment, ignored, near.errors if errors is None else errors)


def _of_many_moments(noise: Noise, *, is_corrected: bool) -> str:
    units = "clusters" if noise.dependence.clustered else "periods" if noise.dependence.serial else "units"
    count = f"{len(noise.columns)} for {noise.independent_units} {units}"
    start = f"{noise.blocks[0].label} has many moments for its sample: {count}."
    if is_corrected:
        return (
            f"{start} The standard errors allow for the noise in the weights. But the estimate may have a bias that "
            "the data cannot measure, and the J test does not hold. Use fewer moments."
        )
    return (
        f"{start} The weights are then noisy, so the standard errors are far too small, the estimate may be biased, "
        'and the J test does not hold. Use fewer moments. Failing that, intervals="calibrated" mends the errors.'
    )


def _of_normal(assessment: Assessment, ignored: Array, errors: Array) -> list[str]:
    if ignored.all():
        return []
    expected = assessment.expected()
    coverage = np.where(ignored, 1.0, expected.coverage(errors))
    names = assessment.near.problem.space.names(coverage < LEAST_COVERAGE)
    if not names:
        return []
    causes = [text for cause, text in _CAUSES.items() if cause in expected.causes] or ["the sample is small"]
    return [
        f"The 95% interval for {quoted(names)} may cover only about {coverage.min():.0%} of the time, because "
        f'{"; and ".join(causes)}. Pass intervals="calibrated".'
    ]


def _of_calibrated(assessment: Assessment, ignored: Array) -> list[str]:
    calibrated = assessment.calibrated
    if calibrated is None:
        return [
            "The intervals are not calibrated, because the estimate does not exist when some of the data are left out. "
            "Drop the moments or parameters that rest on a single cluster or a few observations."
        ]
    messages = []
    biased = np.abs(calibrated.bias + calibrated.doubtful_bias) > _LARGEST_BIAS * calibrated.errors
    if names := assessment.near.problem.space.names(biased & ~ignored):
        messages.append(
            f"The estimate of {quoted(names)} is too biased for a correction to mend its interval. Use fewer moments, "
            'or weights that are not estimated from the same data, such as weights="identity".'
        )
    messages += [
        f"{block.label}: its statistics cannot be computed with part of the data left out, so the intervals rely on "
        "the block's own covariance. Let the auxiliary take data of any length, and pass regressors as exogenous=."
        for block in assessment.without_jackknife
    ]
    return messages


def _flat_sided(near: Neighbourhood) -> Array:
    """Marks coordinates for which a step of two standard errors moves the statistics by less than one."""
    whiten = linalg.inverse_root(near.local.variance)
    actual, linear = (np.linalg.norm(changes @ whiten.T, axis=-1) for changes in near.at_interval_ends)
    return (actual < _FLAT * linear).any(axis=0)


def _lopsided(assessment: Assessment, calibrated: bool) -> Array:
    """Marks coordinates whose standard error changes so much with their own value that misses are all on one side."""
    if not assessment.normal or not (calibrated or assessment.errors_may_vary):
        return np.zeros(len(assessment.near.errors), dtype=bool)
    return assessment.error_slopes.lopsided
