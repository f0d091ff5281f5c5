"""Figure 4.3 of Tryphonides (2016): adding inflation in the GDP deflator. _policy_rule.py describes the arguments."""

from _policy_rule import compare

compare("with the deflator", "deflator")
