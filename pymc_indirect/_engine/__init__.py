"""Private machinery between a PyMC model and the numerical kernels."""
