"""Reference tables: estimation by regression on simulations from the prior."""
