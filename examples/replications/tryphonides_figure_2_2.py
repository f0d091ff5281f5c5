"""Figure 2.2 of Tryphonides (2016): the wedge in capital, with a survey.

Example 5 compares the share of negative errors with the survey's share itself, which holds when the friction outweighs
the shocks, as here. Equation 2.16 halves the survey's share; that always holds, but here adds nothing.
"""

from _capital import compare

compare({"equation 2.16": 0.5, "example 5": 1.0})
