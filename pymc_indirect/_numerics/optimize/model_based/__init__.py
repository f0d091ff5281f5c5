"""Least squares for costly functions: every evaluation is kept, and steps are chosen on a model fitted to them."""
