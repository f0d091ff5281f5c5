"""Working with an identified set: survey inequalities, wedges, a test of a complete model, and robust policy.

The equations are those of Tryphonides (2016), chapter 2.
"""

from pymc_indirect.sets._model_test import BootstrapTest, model_test
from pymc_indirect.sets._tools import points, survey_inequality, survey_probability, wedges, worst_case

__all__ = ["BootstrapTest", "model_test", "points", "survey_inequality", "survey_probability", "wedges", "worst_case"]
