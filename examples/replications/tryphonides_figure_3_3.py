"""Figure 3.3 of Tryphonides (2016): normal errors and a gamma regressor. See _wrong_base.py."""

from _wrong_base import compare

compare("N(0, 4)", "gamma")
