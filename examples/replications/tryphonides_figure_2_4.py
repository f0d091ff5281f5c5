"""Figure 2.4 of Tryphonides (2016): interest rates under frictions on consumers. _spain.py describes the arguments."""

from _minimax import minimax_path

minimax_path("consumers")
