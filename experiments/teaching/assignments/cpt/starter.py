"""Why a loss-averse gambler plays. Run this file to write submission.json."""

import json
from pathlib import Path

HERE = Path(__file__).parent
PARAMETERS = json.loads((HERE / "parameters.json").read_text(encoding="utf-8"))
ALPHA, DELTA, LAMBDA = (PARAMETERS["scenario"][key] for key in ("alpha_gain", "delta_gain", "loss_aversion"))
DEADLINE = PARAMETERS["scenario"]["deadline"]
LOTTERY = {int(wealth): chance for wealth, chance in PARAMETERS["lottery"].items()}


def value(law: dict[int, float]) -> float | None:
    """The CPT value of a distribution such as {-1: 0.5, 1: 0.5}."""
    return None  # Your code here.


def certainty_equivalent(law: dict[int, float]) -> float | None:
    return None  # Your code here.


def loss_exit_law() -> dict[int, float]:
    """The exit distribution of: leave as soon as wealth is below 0, else play until the deadline."""
    return {}  # Your code here.


def plan(time: int, wealth: int) -> float:
    """The probability of stopping after `time` bets."""
    return 1.0  # Your code here.


def main() -> None:
    states = [(time, wealth) for time in range(DEADLINE) for wealth in range(-time, time + 1, 2)]
    answers = {
        "one_bet": value({-1: 0.5, 1: 0.5}),
        "lottery": value(LOTTERY),
        "certainty_equivalent": certainty_equivalent(LOTTERY),
        "loss_exit": value(loss_exit_law()),
        "plan": [{"time": t, "wealth": x, "stop_probability": plan(t, x)} for t, x in states],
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
