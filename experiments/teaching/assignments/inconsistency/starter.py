"""Three gamblers with the same preferences. Run this file to write submission.json."""

import json
from pathlib import Path

from casino_env import Distribution, get_scenario

HERE = Path(__file__).parent
PARAMETERS = json.loads((HERE / "parameters.json").read_text(encoding="utf-8"))
PREFERENCES = get_scenario(**PARAMETERS["scenario"]).preferences
DEADLINE = PARAMETERS["scenario"]["deadline"]
WIN_PROBABILITY = PARAMETERS["scenario"]["win_probability"]
STATES = [(time, wealth) for time in range(DEADLINE) for wealth in range(-time, time + 1, 2)]

Policy = dict[tuple[int, int], bool]  # Whether to stop at each (time, wealth) of STATES.


def value(law: dict[int, float]) -> float:
    """The CPT value of a distribution such as {-1: 0.5, 1: 0.5}."""
    return PREFERENCES.value(Distribution(law))


def precommitted() -> Policy:
    return {}  # Your code here.


def naive() -> Policy:
    return {}  # Your code here.


def naive_value() -> float | None:
    return None  # Your code here.


def sophisticated() -> Policy:
    return {}  # Your code here.


def rows(plan: Policy) -> list[dict[str, int]] | None:
    return [{"time": t, "wealth": x, "stop_probability": int(stop)} for (t, x), stop in plan.items()] or None


def main() -> None:
    answers = {
        "precommitted": rows(precommitted()),
        "naive": rows(naive()),
        "naive_value": naive_value(),
        "sophisticated": rows(sophisticated()),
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
