"""Estimators of Sigma, the variance of sqrt(n) times a vector of sample statistics.

Called on an (n, q) array of per-observation moments, an estimator returns the long-run variance of their mean.
Indirect inference has no such array, so there ``IID``, ``Cluster`` and ``Bootstrap`` resample the data set by
rows, clusters and blocks, and recompute the statistics.
"""

from pymc_indirect.covariance._base import IID, Estimator
from pymc_indirect.covariance._clusters import Cluster
from pymc_indirect.covariance._driscoll_kraay import DriscollKraay
from pymc_indirect.covariance._options import Shrinkage, resolve
from pymc_indirect.covariance._serial import HAC, Bootstrap
from pymc_indirect.covariance._worst_case import WorstCase

__all__ = ["HAC", "IID", "Bootstrap", "Cluster", "DriscollKraay", "Estimator", "Shrinkage", "WorstCase", "resolve"]
