"""Table 2 of Frazier and Renault (2020): the errors in design one. The argument is the number of data sets."""

from _volatility import DESIGN_ONE, error_table

PUBLISHED = {2000: (0.1439, 0.0392, 0.0336), 1000: (0.1996, 0.0897, 0.0477), 500: (0.2854, 0.1397, 0.0961)}

error_table(DESIGN_ONE, PUBLISHED)
