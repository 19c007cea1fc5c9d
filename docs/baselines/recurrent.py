"""RecurrentPPO that sees only its wealth, and so must learn to remember the peak. It was not tuned."""

import torch
from sb3_contrib import RecurrentPPO

from casino_env.sb3 import CasinoVecEnv


def learner(job):
    torch.set_num_threads(1)
    env = CasinoVecEnv(256, scenario=job.scenario, practice=True, encoding="scaled", reward="cpt-dense")
    settings = {"gamma": 1, "n_steps": 16, "batch_size": 1024, "n_epochs": 2, "seed": job.seed}
    network = {"lstm_hidden_size": 32, "net_arch": [32]}
    model = RecurrentPPO("MlpLstmPolicy", env, lambda left: 3e-3 * left, policy_kwargs=network, **settings)
    return model.learn(job.steps)
