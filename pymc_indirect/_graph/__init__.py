"""A model's PyTensor graphs as numerical functions."""
