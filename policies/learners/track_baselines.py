"""The baselines of suite 2. Each is a function of a `TrackJob`, so it gets nothing that a user's does not."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from casino_env import CasinoEnv, HouseRules, Scenario
from casino_env.common.arrays import Array
from casino_env.common.seeding import stream
from casino_env.cpt.objective import Objective
from casino_env.game.grid import Grid
from policies.learners.cpt_pg import CptPolicyGradient
from policies.learners.job import Job
from policies.learners.spsa import Spsa
from policies.learners.tabular import TabularLearner
from policies.learners.threshold_q import LEARNING_SHARE, best_by_samples, threshold_policies
from policies.learners.tracks import TrackJob
from policies.table import PolicyTable

NO_LOOKAHEAD = "no-lookahead"


def _without_odds(job: TrackJob, reward: str = "cpt") -> Job:
    """What our learners need in order to lay out their tables. Its win probability is not the task's."""
    rules = HouseRules(deadline=job.deadline, max_win=job.max_win, max_loss=job.max_loss)
    return Job(Scenario(job.preferences, rules), reward, job.observation, job.steps, job.seed)


def _table(job: TrackJob, stop: Array) -> PolicyTable:
    """From a stop probability for each state number."""
    grid = Grid(_without_odds(job).scenario.rules)
    free = grid.free_by_peak() if job.observation == "drawdown" else grid.free
    return PolicyTable(grid, stop[: free.size].reshape(free.shape))


def _sampled_exits(env: CasinoEnv, objective: Objective, stop: Array, steps: int, seed: int) -> Array:
    """Play a stop probability for each state number, and count exits and peaks in `objective`'s layout."""
    counts = np.zeros(len(objective.wealth) + len(objective.peaks))
    probabilities, lowest = stop.tolist(), int(objective.wealth[0])
    state, _ = env.reset(seed=seed)
    for draw in stream(seed, "training").random(steps).tolist():
        state, _, ended, _, info = env.step(int(draw >= probabilities[state]))
        if ended:
            counts[info["exit_wealth"] - lowest] += 1
            if "peak" in info:
                counts[len(objective.wealth) + info["peak"]] += 1
            state, _ = env.reset()
    return counts if counts.any() else objective.staying_out()


def _trained(learner: TabularLearner) -> PolicyTable:
    learner.reseed(stream(learner.job.seed, "training"))
    learner.learn(lambda: None)
    return learner.policy()


def cpt_pg(job: TrackJob) -> PolicyTable:
    """The batches grow with the budget, so that even the smallest has room for some updates."""
    num_envs = 2 ** (job.steps.bit_length() // 2 - 2)
    env = job.make_vector_env(num_envs, encoding="discrete")
    return _trained(CptPolicyGradient(_without_odds(job), env.batch, rollout=32))


class _SpsaInEnv(Spsa):
    def __init__(self, job: TrackJob) -> None:
        super().__init__(_without_odds(job))
        self.settings = {**self.settings, "updates": math.isqrt(job.steps) // 2}
        self._env = job.make_env(encoding="discrete")

    def play(self, stop: Array, steps: float, seed: int) -> tuple[Array, int, float]:
        taken = min(math.ceil(steps), self.job.steps - self.steps)
        self.steps += taken
        counts = _sampled_exits(self._env, self.objective, stop.ravel(), taken, seed)
        episodes = int(self.objective.split(counts)[0].sum())
        return counts, episodes, taken - episodes


def spsa(job: TrackJob) -> PolicyTable:
    return _trained(_SpsaInEnv(job))


def threshold_q(job: TrackJob) -> PolicyTable:
    grid = Grid(_without_odds(job).scenario.rules)
    objective = Objective(job.preferences, grid.wealth)
    learning = int(LEARNING_SHARE * job.steps)
    many = job.make_vector_env(max(job.steps // 2**12, 16), encoding="discrete")
    policies = threshold_policies(many, grid, objective, learning, job.seed)
    env, rng = job.make_env(encoding="discrete"), stream(job.seed, "training")

    def sampled_value(stop: Array, steps: int) -> float:
        counts = _sampled_exits(env, objective, stop, steps, int(rng.integers(2**32)))
        return float(objective.value(counts / objective.split(counts)[0].sum()))

    return _table(job, best_by_samples(policies, sampled_value, job.steps - learning))


def no_lookahead(job: TrackJob) -> PolicyTable:
    """Each state's logit of stopping follows the sign of the immediate reward for a bet there."""
    num_envs, first_step = 256, 0.5
    env = job.make_vector_env(num_envs, autoreset_mode="SameStep", encoding="discrete")
    logits = np.zeros(env.single_observation_space.n)  # type: ignore[attr-defined]
    rng = stream(job.seed, "training")
    states, _ = env.reset(seed=job.seed)
    for step_size in np.linspace(first_step, 0, job.steps // num_envs):
        bets = rng.logistic(size=num_envs) > logits[states]
        after, rewards, *_ = env.step(bets.astype(int))
        gains = np.bincount(states, bets * rewards, len(logits))
        logits = (logits - step_size * np.sign(gains)).clip(-12, 12)
        states = after
    return _table(job, 1 / (1 + np.exp(-logits)))


def _deep(agent: str, job: TrackJob) -> Any:
    from policies.learners.deep import alone_with_torch
    from policies.learners.models import model_on_track, start_from_samples, takes_a_start
    from policies.learners.sb3 import Annealing

    with alone_with_torch():
        model = model_on_track(agent, job)
        if takes_a_start(agent, model.get_env().unwrapped.config):
            start_from_samples(model, job.make_env(practice=False, reward="wealth"), job.steps, job.seed)
        steps_left = job.steps - model.num_timesteps
        return model.learn(steps_left, Annealing(), log_interval=None, reset_num_timesteps=False)


# For each track, its agents by name. The first is the default.
TRACK_AGENTS: Mapping[str, Mapping[str, Callable[[TrackJob], Any]]] = {
    "returns": {
        "cpt-pg": cpt_pg,
        "spsa": spsa,
        "threshold-q": threshold_q,
        "qr-dqn": partial(_deep, "qr-dqn"),
    },
    "shaped": {agent: partial(_deep, agent) for agent in ("ppo", "stock-ppo", "a2c", "dqn")}
    | {NO_LOOKAHEAD: no_lookahead},
}
