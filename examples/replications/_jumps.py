"""Our statistics for the jump diffusion, for the scripts beside Tables 6 and 7 of Frazier and Renault (2020)."""

import numpy as np
from scipy.special import expit

from pymc_indirect import auxiliary as aux

# A day looks like one with a jump if log(RV / BV) exceeds the threshold. The count is smoothed over the given width.
JUMP_THRESHOLD = 0.5
JUMP_WIDTH = 0.1

LOG_FROM = 0.1
"""The variance of volatility is taken in logs above this, and linearly below, where its estimate may be negative."""


def covariance(first, second):
    return ((first - first.mean(axis=1, keepdims=True)) * second).mean(axis=1)


def variogram(series, lag):
    return np.mean((series[:, lag:] - series[:, :-lag]) ** 2, axis=1) / 2


def of_volatility(level, standardized):
    """Autocovariances would hold the same information, but they move together, and so mislead the first step.

    The variogram at one day is subtracted, since real volatility has a part that is gone by then, and the model none.
    """
    day, week = variogram(level, 1), variogram(level, 5)
    return {
        "level": level.mean(axis=1),
        "change in a week": week - day,
        "lasting variance": np.arcsinh((level.var(axis=1) - day) / LOG_FROM),
        "leverage": covariance(standardized[:, 1:-1], level[:, 2:] - level[:, :-2]),
    }


def of_jumps(level, excess, standardized):
    """Jumps raise RV above BV. They stand out on calm days, which tells them from heavy tails."""
    jump_days = expit((excess - JUMP_THRESHOLD) / JUMP_WIDTH)
    return {
        "mean excess": excess.mean(axis=1),
        "variance of the excess": excess.var(axis=1),
        "excess when calm": covariance(level, excess),
        "jump days": jump_days.mean(axis=1),
        "jump days when calm": covariance(level, jump_days),
        "sign on jump days": (jump_days * standardized).mean(axis=1),
    }


def statistics(data):
    """For a batch of data sets. The level is log BV, and the excess is log(RV / BV)."""
    returns, variance, bipower = np.moveaxis(data, -1, 0)
    level, excess, standardized = np.log(bipower), np.log(variance / bipower), returns / np.sqrt(variance)
    drift = {"mean return": standardized.mean(axis=1)}
    return drift | of_volatility(level, standardized) | of_jumps(level, excess, standardized)


STATISTICS = aux.Function(statistics, vectorized=True)
