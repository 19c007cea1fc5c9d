"""Training runs: list them, run and score them, and store them. `compare`, `train` and `sweep` share that."""

from casino_env.stored_data import register_earlier_names

register_earlier_names(__name__)
