"""Play at the keyboard, then watch the optimal strategy face the same wins and losses."""

import secrets
from collections.abc import Callable
from typing import Any

from casino_env import Scenario, get_scenario
from casino_env.common.arrays import Array
from casino_env.envs.single import CasinoEnv
from casino_env.problem import objective_line
from policies import solve

ANSWERS = {"b": 1, "bet": 1, "1": 1, "s": 0, "stop": 0, "0": 0, "q": 0}


def play(scenario: str | Scenario = "table-limit", seed: int | None = None) -> tuple[list[int], list[int]]:
    """Play one episode at the keyboard, and then watch the optimal strategy face the same wins and losses.

    Args:
        scenario: A name in `SCENARIOS`, or a `Scenario`.
        seed: It decides the bets. By default it is random.

    Returns:
        Your wealth after each bet, and that of the optimal strategy.

    Raises:
        NoOptimum: If the scenario has no best strategy.
    """
    scenario = get_scenario(scenario)
    if seed is None:
        seed = secrets.randbelow(10**6)
    best, rules = solve(scenario, seed=seed), scenario.rules
    if rules.deadline:
        ends = [f"after {rules.deadline} bets"]
    else:
        ends = []
    ends += [f"at {limit:+d}" for limit in (rules.max_win, -(rules.max_loss or 0)) if limit]
    print(
        f"{scenario.name}, seed {seed}. "
        f"Each bet wins 1 with probability {rules.win_probability:g}, or loses 1."
    )
    print(f"The house ends play {' or '.join(ends)}." if ends else "The house never ends play.")
    print(objective_line(scenario.preferences))
    yours = _evening(scenario, seed, _ask)
    print(
        f"You leave with {_signed(yours[-1])}: {_path(yours)}\n\nThe optimal strategy, "
        f"with the same wins and losses:"
    )

    policy: Any = best.policy

    def optimal(observation: Array, time: int) -> Any:
        action = policy.predict(observation)[0]
        probability = float(policy.stop_probability(int(observation[0]), time, int(observation[-1])))
        if time < 30:
            toss = ""
            if 0 < probability < 1:
                toss = f"stops at random {100 * probability:.3g}% of the time, and now "
            print(f"  at {_signed(observation[0])} it {toss}{'bets' if action else 'stops'}")
        return action

    theirs = _evening(scenario, seed, optimal)
    print(f"It leaves with {_signed(theirs[-1])}: {_path(theirs)}")
    print(
        "One episode proves nothing. "
        f"CPT judges the distribution over all episodes, and the optimal one is worth {best.value:.4g}."
    )
    return yours, theirs


def _evening(scenario: Scenario, seed: int, choose: Callable[[Array, int], Any]) -> list[int]:
    """The env draws once for each bet, so one seed gives both players the same wins and losses."""
    env = CasinoEnv(scenario=scenario, reward="utility", observation="drawdown", estimate="exits")
    path = [0]
    observation, over = env.reset(seed=seed)[0], False
    while not over:
        action = choose(observation, len(path) - 1)
        observation, _, ended, cut, _ = env.step(action)
        path += [int(observation[0])] * int(action)
        over = ended or cut
    return path


def _ask(observation: Array, time: int) -> int:
    bets = "1 bet" if time == 1 else f"{time} bets"
    while True:
        try:
            answer = input(f"wealth {_signed(observation[0])} after {bets}. [b]et or [s]top? ")
        except EOFError:
            print()
            return 0
        action = ANSWERS.get(answer.strip().lower())
        if action is not None:
            return action
        print("Type b to bet or s to stop.")


def _path(path: list[int]) -> str:
    end = " ".join(map(_signed, path[-30:]))
    if len(path) > 30:
        return f"… {end}"
    return end


def _signed(wealth: float) -> str:
    if not (wealth):
        return "0"
    return f"{wealth:+.0f}"
