"""Sample statistics, and the likelihoods of auxiliary models, for batches of data sets."""
