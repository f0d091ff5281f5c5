"""NumPy and numba mathematics. Nothing here imports PyTensor or PyMC, and nothing here is public."""
