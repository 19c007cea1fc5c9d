"""Two ways to leave with a given distribution. Run this file to write submission.json."""

import json
from fractions import Fraction
from pathlib import Path

HERE = Path(__file__).parent
PARAMETERS = json.loads((HERE / "parameters.json").read_text(encoding="utf-8"))
LAW = {int(wealth): Fraction(chance) for wealth, chance in PARAMETERS["law"].items()}
LOW = min(LAW)
HIGH = max(LAW)


def expected_bets() -> float | None:
    return None  # Your code here.


def coin(wealth: int) -> float:
    """The Markovian coin's stop probability."""
    return 1.0  # Your code here.


def levels(peak: int) -> list[tuple[int, float]]:
    """Azéma–Yor's pairs of a level and a stop probability under this peak, highest level first."""
    return []  # Your code here.


def peak_tail(n: int) -> float:
    """P(peak ≥ n) under Azéma–Yor."""
    return 0.0  # Your code here.


def drawdown_coin(wealth: int, peak: int) -> float:
    """The stop probability, used on every visit, that imitates Azéma–Yor."""
    return 1.0  # Your code here.


def main() -> None:
    states = [(wealth, peak) for peak in range(HIGH + 1) for wealth in range(LOW, peak + 1)]
    answers = {
        "expected_bets": expected_bets(),
        "coin": {wealth: coin(wealth) for wealth in range(LOW, HIGH + 1)},
        "levels": {peak: levels(peak) for peak in range(HIGH)},
        "peak_tail": {n: peak_tail(n) for n in range(1, HIGH + 1)},
        "drawdown_table": [
            {"wealth": x, "peak": n, "stop_probability": drawdown_coin(x, n)} for x, n in states
        ],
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
