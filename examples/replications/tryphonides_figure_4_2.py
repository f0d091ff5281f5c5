"""Figure 4.2 of Tryphonides (2016): adding inflation in consumption prices. _policy_rule.py describes the arguments."""

from _policy_rule import compare

compare("with PCE", "pce")
