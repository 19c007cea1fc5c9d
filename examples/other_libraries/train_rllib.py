"""PPO from RLlib, with an exact score. RLlib makes its envs from a function that you register."""

import gymnasium as gym
from ray import tune
from ray.rllib.algorithms.ppo import PPOConfig

from policies import ActionProbabilities, evaluate

ID = "casino_env:casino_env/BarberisPractice-v0"
tune.register_env("casino", lambda settings: gym.make(ID))
config = (
    PPOConfig()
    .environment("casino")
    .env_runners(num_env_runners=0, num_envs_per_env_runner=8)
    .training(gamma=1.0, lr=1e-3, train_batch_size_per_learner=2048, minibatch_size=512, num_epochs=4)
    .debugging(seed=0)
)
algorithm = config.build_algo()
for _ in range(50):
    algorithm.train()
module = algorithm.get_module()


def probabilities(batch):
    return module.forward_inference({"obs": batch})["action_dist_inputs"].softmax(dim=1)


print(evaluate(ActionProbabilities(probabilities), env=gym.make(ID)))
