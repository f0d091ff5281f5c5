"""How hard the blocks try a user's moments before they give up."""

TRIALS = 60
"""Points, the initial one and prior draws, at which moments are tried before they are held never to be finite."""

ROWS_SHOWN = 5
"""A message lists this many of the rows or columns at fault."""
