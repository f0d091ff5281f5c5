"""The first step of a quadratic block: a consistent estimate, at which Sigma and W are computed."""
