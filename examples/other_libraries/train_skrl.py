"""PPO from skrl, with an exact score.

It does not skip the extra step with which Gymnasium restarts an episode, so this asks for the same-step mode.
"""

import gymnasium as gym
from skrl.agents.torch.ppo import PPO, PPO_CFG
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.trainers.torch import SequentialTrainer
from skrl.utils import set_seed
from skrl.utils.model_instantiators.torch import categorical_model, deterministic_model

from policies import ActionProbabilities, evaluate

ID = "casino_env:casino_env/BarberisPractice-v0"
set_seed(0)
envs = wrap_env(gym.make_vec(ID, 256, autoreset_mode="SameStep"))

spaces = {"observation_space": envs.observation_space, "action_space": envs.action_space, "device": "cpu"}
layers = [{"name": "net", "input": "OBSERVATIONS", "layers": [64, 64], "activations": "tanh"}]
actor = categorical_model(**spaces, network=layers, output="ACTIONS")
critic = deterministic_model(**spaces, network=layers, output="ONE")
agent = PPO(
    models={"policy": actor, "value": critic},
    memory=RandomMemory(memory_size=16, num_envs=envs.num_envs, device="cpu"),
    cfg=PPO_CFG(rollouts=16, learning_epochs=2, mini_batches=4, discount_factor=1.0),
    **spaces,
)
SequentialTrainer(env=envs, agents=agent, cfg={"timesteps": 2048, "headless": True}).train()


def probabilities(batch):
    logits, _ = actor.compute({"observations": batch})
    return logits.softmax(dim=1)


print(evaluate(ActionProbabilities(probabilities), env=gym.make(ID)))
