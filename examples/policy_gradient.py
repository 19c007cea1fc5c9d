"""A policy gradient in plain torch that applies CPT itself, to raw returns (after Lepel and Barakat).

It is REINFORCE with each episode weighted by φ of its return. φ comes from the batch's own tails.
"""

import gymnasium as gym
import numpy as np
import torch

from policies import ActionProbabilities, evaluate

STEPS = 6_000_000
NUM_ENVS, DEADLINE = 2000, 5
ALPHA, DELTA, LOSS_AVERSION = 0.95, 0.5, 1.5  # The gambler of the scenario.


def weight(p: torch.Tensor) -> torch.Tensor:
    return p**DELTA / (p**DELTA + (1 - p) ** DELTA) ** (1 / DELTA)


def phi(returns: torch.Tensor) -> torch.Tensor:
    """Each return's derivative of the CPT value: Σ Δu(n) w′(tail at n), outward from 0."""
    sizes = torch.arange(1.0, DEADLINE + 1)
    total = torch.zeros(len(returns))
    for sign, scale in ((1, 1.0), (-1, -LOSS_AVERSION)):
        reaches = (sign * returns[:, None] >= sizes).float()
        tails = reaches.mean(dim=0).clamp(1 / NUM_ENVS, 1 - 1 / NUM_ENVS).requires_grad_()
        [slopes] = torch.autograd.grad(weight(tails).sum(), tails)
        total += scale * reaches @ ((sizes**ALPHA - (sizes - 1) ** ALPHA) * slopes)
    return total


torch.manual_seed(0)
env = gym.make_vec(
    "casino_env:casino_env/Casino-v1", NUM_ENVS, scenario="barberis", reward="wealth", encoding="scaled"
)
inputs = env.single_observation_space.shape[0]
network = torch.nn.Sequential(torch.nn.Linear(inputs, 32), torch.nn.Tanh(), torch.nn.Linear(32, 2))
network[-1].bias.data[1] += 2  # Start by betting often, or the agent learns to stay out.
optimizer = torch.optim.Adam(network.parameters(), lr=0.02)

env.reset(seed=0)
for _ in range(STEPS // (NUM_ENVS * DEADLINE)):
    observations, _ = env.reset()
    playing = np.ones(NUM_ENVS, dtype=bool)
    returns, log_probabilities = torch.zeros(NUM_ENVS), torch.zeros(NUM_ENVS)
    while playing.any():
        choice = torch.distributions.Categorical(logits=network(torch.tensor(observations)))
        actions = choice.sample()
        observations, rewards, terminated, _, _ = env.step(actions)
        returns += torch.tensor(rewards * playing)
        log_probabilities = log_probabilities + choice.log_prob(actions) * torch.tensor(playing)
        playing &= ~terminated
    weights = phi(returns)
    optimizer.zero_grad()
    (-(weights - weights.mean()) * log_probabilities).mean().backward()
    optimizer.step()

print(evaluate(ActionProbabilities(lambda batch: network(batch).softmax(dim=1)), env=env))
