"""Figure 4.7 of Tryphonides (2016): adding all the indicators. _policy_rule.py describes the arguments.

The source also has a purchasing managers' index, and forecasts of the deflator.
"""

from _policy_rule import PROXIES, SURVEYS, compare

compare("with all", *PROXIES, *SURVEYS, draws=3000)
