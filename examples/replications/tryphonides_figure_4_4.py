"""Figure 4.4 of Tryphonides (2016): adding forecasts of inflation. _policy_rule.py describes the arguments."""

from _policy_rule import compare

compare("with forecasts", "forecasters")
