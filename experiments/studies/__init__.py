"""Training runs: list them, run and score them, and store them. `compare`, `train` and `sweep` share that."""

from casino_env.compat.moved import keep_old_names

keep_old_names(__name__)
