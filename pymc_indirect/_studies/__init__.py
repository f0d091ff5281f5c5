"""Repeated estimation on new data: Monte Carlo studies and the bootstrap."""
