"""Figure 3.4 of Tryphonides (2016): Student errors and a uniform regressor. See _wrong_base.py."""

from _wrong_base import compare

compare("t(7)", "uniform")
