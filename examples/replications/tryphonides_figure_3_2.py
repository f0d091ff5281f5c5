"""Figure 3.2 of Tryphonides (2016): Student errors and a gamma regressor. See _wrong_base.py."""

from _wrong_base import compare

compare("t(7)", "gamma")
