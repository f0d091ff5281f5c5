"""Table 1 of Frazier and Renault (2020): binding constraints in design one. The argument is the number of data sets."""

from _volatility import DESIGN_ONE, constraint_table

constraint_table(DESIGN_ONE, published={500: 11.1, 1000: 4.5, 2000: 0.6})
