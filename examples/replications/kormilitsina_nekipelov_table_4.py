"""Table 4 of Kormilitsina and Nekipelov (2016): a fixed policy rule. _new_keynesian.py describes the argument."""

from _new_keynesian import BOUNDS, scan_scales
from _shared import save

PUBLISHED_VARIANCES = [0.197, 1.04, 0.0375, 2.13, 0.116, 0.147, 0.45]
PUBLISHED_ESTIMATES = [0.0979, 0.894, 0.954, 0.739, 0.0396, 0.147, 0.125]

save(scan_scales(BOUNDS, "optimal", PUBLISHED_VARIANCES, PUBLISHED_ESTIMATES).plot())
