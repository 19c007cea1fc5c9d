"""PPO from TorchRL, with an exact score.

`GymEnv` takes our ids. For speed, this wraps our vector env, which must restart an episode within the last
step. Give `evaluate` a Gymnasium env, and not TorchRL's wrapper. TorchRL's default info reader needs NumPy
values, so it cannot read `exit_wealth` from the single env, where that is a Python integer.
"""

import gymnasium as gym
import torch
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import GymWrapper
from torchrl.modules import MLP, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from policies import ActionProbabilities, evaluate

ID = "casino_env:casino_env/BarberisPractice-v0"
envs = GymWrapper(gym.make_vec(ID, 256, autoreset_mode="SameStep"), categorical_action_encoding=True)
envs.set_seed(0)
torch.manual_seed(0)

inputs = envs.observation_spec["observation"].shape[-1]
network = MLP(inputs, 2, num_cells=[64, 64])
actor = ProbabilisticActor(
    TensorDictModule(network, in_keys=["observation"], out_keys=["logits"]),
    in_keys=["logits"],
    distribution_class=torch.distributions.Categorical,
    return_log_prob=True,
)
critic = ValueOperator(MLP(inputs, 1, num_cells=[64, 64]), in_keys=["observation"])
add_advantages = GAE(gamma=1.0, lmbda=0.95, value_network=critic)
loss = ClipPPOLoss(actor, critic, entropy_bonus=False, normalize_advantage=True)
optimizer = torch.optim.Adam(loss.parameters(), lr=1e-3)

for rollout in Collector(envs, actor, frames_per_batch=4096, total_frames=128 * 4096):
    with torch.no_grad():
        steps = add_advantages(rollout).reshape(-1)
    for _ in range(2):
        for batch in torch.randperm(len(steps)).split(1024):
            terms = loss(steps[batch])
            optimizer.zero_grad()
            (terms["loss_objective"] + terms["loss_critic"]).backward()
            optimizer.step()

print(evaluate(ActionProbabilities(lambda batch: network(batch).softmax(dim=1)), env=gym.make(ID)))
