"""Running users' code: evaluations, workers, checkpoints and files."""
