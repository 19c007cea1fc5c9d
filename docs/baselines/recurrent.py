"""RecurrentPPO on peak-end.

It sees only its wealth, so it must learn to remember the peak. It was not tuned.
"""

import torch
from sb3_contrib import RecurrentPPO

from casino_env.sb3 import CasinoVecEnv
from policies import evaluate

torch.set_num_threads(1)
for seed in (100, 101, 102):
    env = CasinoVecEnv(256, scenario="peak-end", practice=True)
    settings = {"gamma": 1, "n_steps": 16, "batch_size": 1024, "n_epochs": 2, "seed": seed}
    network = {"lstm_hidden_size": 32, "net_arch": [32]}
    model = RecurrentPPO("MlpLstmPolicy", env, lambda left: 3e-3 * left, policy_kwargs=network, **settings)
    print(evaluate(model.learn(1_000_000), episodes=4_000_000, seed=seed), flush=True)
