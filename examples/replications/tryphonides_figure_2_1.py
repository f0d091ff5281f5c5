"""Figure 2.1 of Tryphonides (2016): the wedge in capital, from its sign alone."""

from _capital import compare

compare({"no survey": None})
