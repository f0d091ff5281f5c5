"""A user's simulator and auxiliary, from their checks to a differentiable tensor of statistics."""
