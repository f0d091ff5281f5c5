"""Table 3 of Frazier and Renault (2020): binding constraints in design two. The argument is the number of data sets."""

from _volatility import DESIGN_TWO, constraint_table

constraint_table(DESIGN_TWO, published={500: 29.5, 1000: 20.7, 2000: 10.9})
