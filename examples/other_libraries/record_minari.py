"""Record the optimal policy's play for offline RL, clone it by counting, and score the clone exactly.

It records raw returns, since the CPT rewards depend on the play so far. Install minari[create,hdf5] first.
"""

from collections import defaultdict

import gymnasium as gym
import minari
import numpy as np

from policies import evaluate, solve

best = solve("barberis").policy
rng = np.random.default_rng(1000)
env = minari.DataCollector(gym.make("casino_env:casino_env/Barberis-v0", reward="wealth"))
for episode in range(1000):
    observation, _ = env.reset(seed=episode)
    ended = False
    while not ended:
        wealth, time = observation.astype(int)
        action = 0 if rng.random() < best.stop_probability(wealth, time) else 1
        observation, _, ended, _, _ = env.step(action)
dataset = env.create_dataset("casino/optimal-v0", algorithm_name="the optimum")

stops = defaultdict(list)
for episode in dataset.iterate_episodes():
    for (wealth, time), action in zip(episode.observations, episode.actions, strict=False):
        stops[wealth, time].append(action == 0)

clone = {state: np.mean(choices) for state, choices in stops.items()}
print(evaluate(lambda wealth, time: clone.get((wealth, time), 1), "barberis"))
