"""Tabular Q-learning, as in Gymnasium's tutorials. The average of its greedy policies can randomize."""

import gymnasium as gym
import numpy as np

from policies import Greedy, average_policy, evaluate

STEPS = 1_000_000
RATE = 0.02

# A greedy policy changes abruptly, so the reward needs a long memory in order to settle.
env = gym.make(
    "casino_env:casino_env/Practice-v0", scenario="barberis", encoding="discrete", reward_memory=10_000
)
q = np.zeros((env.observation_space.n, env.action_space.n))
rng = np.random.default_rng(0)

state, _ = env.reset(seed=0)  # Only the first reset is seeded: a seed also clears the counts of the env.
for step in range(STEPS):
    exploration = 0.2 * max(1 - 3 * step / STEPS, 0)
    action = rng.integers(2) if rng.random() < exploration else q[state].argmax()
    onward, reward, terminated, truncated, _ = env.step(action)
    target = reward if terminated else reward + q[onward].max()
    q[state, action] += RATE * (target - q[state, action])
    state = env.reset()[0] if terminated or truncated else onward

print(f"The last greedy policy is worth {evaluate(Greedy(q), env=env).value:.7f}. The average of all:")
print(evaluate(average_policy(env), env=env))
