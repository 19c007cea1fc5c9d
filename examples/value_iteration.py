"""Value iteration on `P` finds the best expected utility, and so misses what the gambler wants.

CPT weights the probabilities of the whole exit distribution. That is not an expectation, so no Bellman
equation holds.
"""

import gymnasium as gym
import numpy as np

from policies import Greedy, evaluate, solve

env = gym.make(
    "casino_env:casino_env/Casino-v1", scenario="table-limit", reward="utility", encoding="discrete"
)
q = np.zeros((env.observation_space.n, env.action_space.n))

change = np.inf
while change > 1e-12:
    before, values = q.copy(), q.max(axis=1)
    for state, actions in env.unwrapped.P.items():
        for action, outcomes in actions.items():
            q[state, action] = sum(
                chance * (reward if terminated else reward + values[onward])
                for chance, onward, reward, terminated in outcomes
            )
    change = np.abs(q - before).max()

print(f"Dynamic programming promises an expected utility of {q[env.unwrapped.encode(wealth=0)].max():.7f}.")
print(f"The best CPT value is {solve('table-limit').value:.7f}, with a randomized policy. This one has:")
print(evaluate(Greedy(q), env=env))
