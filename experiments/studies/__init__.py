"""Training runs: plan them, run and score them, store them. `compare`, `train` and `sweep` share that."""
