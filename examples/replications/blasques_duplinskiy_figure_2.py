"""Figure 2 of Blasques and Duplinskiy (2018): a correct model. The argument is the number of data sets."""

from _business_cycle import compare

compare()
