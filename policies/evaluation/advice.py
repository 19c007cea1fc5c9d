"""Why a trained model does badly, where its record shows a likely cause."""

from typing import Any

from casino_env import Game
from casino_env.problem import Problem
from policies.evaluation.scoring import Evaluation
from policies.reading.agent_policy import AgentReading
from policies.reading.readers import is_ours, network_of

STAYS_OUT = 0.05  # A model that makes fewer bets in an episode stays out.


def advice_for(policy: Any, result: Evaluation, problem: Problem) -> list[str]:
    """Return a sentence for each likely cause, with the line that mends it. They are for a user's model."""
    if not isinstance(policy, AgentReading) or network_of(policy.agent) is None or is_ours(policy.agent):
        return []
    advice = []
    if not isinstance(problem, Game):
        advice += _on_losing(policy, result)
    gamma = getattr(policy.agent, "gamma", 1)
    if gamma < getattr(problem, "discount", 1):
        wanted = getattr(problem, "discount", 1)
        advice.append(
            f"The model was trained with gamma={gamma:g}, which rewards it for putting off its losses. "
            f"Pass gamma={wanted:g} to {type(policy.agent).__name__}."
        )
    return advice


def _on_losing(policy: AgentReading, result: Evaluation) -> list[str]:
    if result.share is None:  # Staying out may be best.
        return []
    if result.expected_bets is not None and result.expected_bets < STAYS_OUT and result.share < 0.5:
        fault = "The model stays out"
    elif result.value < 0:
        fault = "The model does worse than staying out"
    else:
        return []

    configs = [core.config for core in policy.stack.cores]
    if not configs:
        return [
            f"{fault}. That is usual after training in the real game, so train in an env with practice=True."
        ]
    if not configs[0].practice:
        return [
            f"{fault}. It was trained in the real game, where a beginner loses and learns little. "
            'Train it in gym.make("casino_env/Casino-v1", practice=True), with your scenario.'
        ]
    if configs[0].reward != "cpt-dense":
        return [
            f'{fault}. The reward "{configs[0].reward}" teaches it little about CPT, so leave reward out.'
        ]
    steps = getattr(policy.agent, "num_timesteps", 0)
    return [f"{fault}. It has trained for {steps:,} steps, so try model.learn({max(10 * steps, 300_000):_})."]
