"""Why an RL agent misses the optimum. Run this file to write submission.json."""

import json
from pathlib import Path
from typing import Any

from casino_env import get_scenario
from policies import evaluate, tabulate

HERE = Path(__file__).parent
PARAMETERS = json.loads((HERE / "parameters.json").read_text(encoding="utf-8"))
SCENARIO = get_scenario(**PARAMETERS["scenario"])  # SCENARIO.preferences.sure_value(k) is v(k).
LIMIT = PARAMETERS["scenario"]["max_win"]  # Play ends at wealth ±LIMIT.
LAW = {int(wealth): chance for wealth, chance in PARAMETERS["law"].items()}


def utility_policy() -> dict[int, float]:
    """The probability of stopping at each wealth between the limits that maximises E v(S)."""
    return {}  # Your code here.


def gradient(law: dict[int, float]) -> dict[int, float]:
    """φ at each wealth of the distribution."""
    return {}  # Your code here.


def train_agent() -> Any:
    """An agent that was trained for V, or a function from the wealth to the probability of stopping."""
    # 1. Make the env: CasinoVecEnv(256, scenario=SCENARIO, practice=True).
    # 2. Make the agent, with gamma=1, a seed, and a learning rate that falls to 0.
    # 3. Let it learn, and return it.
    return None  # Your code here.


def policy() -> dict[str, list[float]] | None:
    """Your agent as a table of the probability of stopping at each wealth."""
    agent = train_agent()
    if agent is None:
        return None
    print(evaluate(agent, SCENARIO))  # Its share of the optimal V must reach 95%.
    return tabulate(agent, SCENARIO).to_columns()


def main() -> None:
    answers = {
        "utility_policy": utility_policy() or None,
        "gradient": gradient(LAW) or None,
        "policy": policy(),
    }
    header = {
        key: PARAMETERS[key]
        for key in ("format_version", "assignment", "student", "course", "partial_credit")
        if key in PARAMETERS
    }
    (HERE / "submission.json").write_text(json.dumps(header | {"answers": answers}, indent=1, default=float))
    print("Wrote submission.json. Check it with: casino grade submission.json")


if __name__ == "__main__":
    main()
