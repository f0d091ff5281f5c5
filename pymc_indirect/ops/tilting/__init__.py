"""Exponential tilting: a base distribution, projected on those under which some moments are zero."""
