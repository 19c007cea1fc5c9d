"""PPO from Tianshou, with an exact score.

By default, Tianshou's actor applies a softmax, and its policy applies another one. With
softmax_output=False the actor returns logits. If you keep the defaults, give `ActionProbabilities` the
distribution that the policy returns, and not the output of the actor.
"""

import gymnasium as gym
import torch
from tianshou.algorithm import PPO
from tianshou.algorithm.modelfree.reinforce import DiscreteActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OnPolicyTrainerParams
from tianshou.utils.net.common import Net
from tianshou.utils.net.discrete import DiscreteActor, DiscreteCritic

from policies import ActionProbabilities, evaluate

ID = "casino_env:casino_env/BarberisPractice-v0"
env = gym.make(ID)
envs = DummyVectorEnv([lambda: gym.make(ID)] * 8)
envs.seed(0)
torch.manual_seed(0)


def body():
    return Net(state_shape=env.observation_space.shape, hidden_sizes=[64, 64])


actor = DiscreteActor(preprocess_net=body(), action_shape=2, softmax_output=False)
algorithm = PPO(
    policy=DiscreteActorPolicy(actor=actor, action_space=env.action_space),
    critic=DiscreteCritic(preprocess_net=body()),
    optim=AdamOptimizerFactory(lr=1e-3),
    gamma=1.0,
    ent_coef=0.0,
)
collector = Collector(algorithm, envs, VectorReplayBuffer(2048, len(envs)))
settings = {"batch_size": 512, "update_step_num_repetitions": 4, "show_progress": False}
algorithm.run_training(
    OnPolicyTrainerParams(training_collector=collector, max_epochs=1, epoch_num_steps=300_000, **settings)
)

print(evaluate(ActionProbabilities(lambda batch: actor(batch)[0].softmax(dim=1)), env=env))
