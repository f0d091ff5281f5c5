"""Table 3 of Kormilitsina and Nekipelov (2016): ten parameters. _new_keynesian.py describes the argument."""

from _new_keynesian import BOUNDS, scan_scales

RULE = {"alpha_R": (0, 2), "alpha_pi": (0, 5), "alpha_Y": (0, 5)}
PUBLISHED = {
    "optimal": [0.307, 16.9, 35.4, 0.069, 4.32, 0.602, 0.657, 17.7, 3.29, 0.268],
    "diagonal": [0.241, 1.62, 3.73, 2e-5, 0.0228, 0.37, 0.671, 1.66, 6.35, 0.702],
}

for weights, variances in PUBLISHED.items():
    scan_scales(RULE | BOUNDS, weights, variances)
