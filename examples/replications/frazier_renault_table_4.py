"""Table 4 of Frazier and Renault (2020): the errors in design two. The argument is the number of data sets."""

from _volatility import DESIGN_TWO, error_table

PUBLISHED = {2000: (0.2822, 0.0102, 0.0097), 1000: (0.386, 0.0321, 0.0359), 500: (0.5576, 0.0657, 0.0805)}

error_table(DESIGN_TWO, PUBLISHED)
