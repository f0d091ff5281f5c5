"""Figure 2.5 of Tryphonides (2016): interest rates under frictions on firms. _spain.py describes the arguments."""

from _minimax import minimax_path

minimax_path("firms")
