"""One policy's row in a comparison, and results as the plain data of our JSON files."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from casino_env import Distribution, Scenario
from casino_env.arrays import Array
from casino_env.scenarios import settings_of
from policies import Evaluation, PolicyTable, Solution

REACH = 100  # Where an infinite law is cut for display.
FIGURES = (
    "value",
    "certainty_equivalent",
    "regret",
    "share",
    "total_variation",
    "wasserstein",
    "expected_bets",
    "expected_tosses",
    "unfinished",
    "episodes",
)


@dataclass(frozen=True)
class Score:
    """A policy and what it is worth. `seed` and `steps` are None for one that was not trained."""

    name: str
    scenario: Scenario
    evaluation: Evaluation
    table: PolicyTable | None = field(default=None, repr=False)
    seed: int | None = None
    steps: int | None = None
    seconds: float = 0.0
    curve: tuple[tuple[int, float], ...] = field(default=(), repr=False)  # (steps, exact value)

    @property
    def steps_to_90(self) -> int | None:
        """The first point of the curve with 90% of the optimal value."""
        result = self.evaluation
        if result.share is None or result.regret is None:
            return None
        return next(
            (steps for steps, value in self.curve if value >= 0.9 * (result.value + result.regret)), None
        )

    def to_dict(self) -> dict[str, Any]:
        training = {name: getattr(self, name) for name in ("name", "seed", "steps", "seconds", "steps_to_90")}
        return training | evaluation_data(self.evaluation) | {"curve": self.curve}


def law_data(law: Distribution, peak_tail: Array | None = None, reach: int = REACH) -> dict[str, Any]:
    beyond = law.at_least(reach + 1) * bool(law.gain_tail) + law.at_most(-reach - 1) * bool(law.loss_tail)
    data: dict[str, Any] = {"exit_law": law.to_dict(reach), "remaining_mass": float(beyond)}
    if peak_tail is not None:
        shown = peak_tail if law.is_finite else peak_tail[: reach + 1]
        data["peak_tail"] = dict(enumerate(shown[shown > 0].tolist()))
    return data


def evaluation_data(result: Evaluation) -> dict[str, Any]:
    figures = {name: getattr(result, name) for name in FIGURES}
    return (
        figures
        | law_data(result.exit_law, result.peak_tail)
        | {"intervals": result.intervals, "notes": result.notes, "method": result.method}
    )


def evaluation_from(data: Mapping[str, Any]) -> Evaluation:
    """The inverse of `evaluation_data`, for a finite law."""
    return Evaluation(
        **{name: data[name] for name in FIGURES},
        exit_law=Distribution({int(wealth): mass for wealth, mass in data["exit_law"].items()}),
        peak_tail=np.array(list(data["peak_tail"].values())),
        intervals={name: (low, high) for name, (low, high) in data["intervals"].items()},
        notes=tuple(data["notes"]),
        method=data.get(
            "method",
            "simulated" if data["episodes"] else "cut off" if data["unfinished"] > 1e-20 else "exact",
        ),
    )


def solution_data(solution: Solution | str, supremum: float = math.inf) -> dict[str, Any]:
    """A text in place of a solution is the reason why there is none."""
    if isinstance(solution, str):
        nothing = dict.fromkeys(("value", "gap", "exit_law", "remaining_mass"))
        return nothing | {"upper_bound": supremum, "reason": solution, "notes": []}
    notes = [solution.note] if solution.note else []
    if solution.upper_bound is None:
        notes.append(
            "A gambler who does not commit maximises nothing at the door, so there is no upper bound."
        )
    figures = {"value": solution.value, "upper_bound": solution.upper_bound, "gap": solution.gap}
    return figures | law_data(solution.exit_law) | {"reason": None, "notes": notes}


def scenario_data(scenario: Scenario) -> dict[str, Any]:
    return {"name": scenario.name, **settings_of(scenario)}
