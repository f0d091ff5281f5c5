"""Draws from the quasi-posterior, and their sandwich correction."""
