"""NumPy and numba mathematics that several features share. Nothing here imports PyTensor or PyMC."""
