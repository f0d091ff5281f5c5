"""Figure 4.6 of Tryphonides (2016): adding consumer sentiment. _policy_rule.py describes the arguments."""

from _policy_rule import compare

compare("with sentiment", "sentiment")
