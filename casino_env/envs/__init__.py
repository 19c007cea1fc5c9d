"""The casino behind three interfaces: one env, a Gymnasium vector env, a stable-baselines3 VecEnv."""
