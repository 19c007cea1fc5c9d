"""Results as the plain data of our JSON files."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from casino_env import Distribution
from casino_env.common.arrays import Array
from casino_env.distributions.lottery import distribution_of
from casino_env.problem import Problem, settings_of
from policies import Evaluation, NoOptimum
from policies.solvers.solution import Optimum

JSON_REACH = 100  # Where an infinite distribution is cut for display.
PARTS = ("exit_value", "peak_value")  # Only where the peak is valued.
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


def law_data(law: Distribution, peak_tail: Array | None = None, reach: int = JSON_REACH) -> dict[str, Any]:
    beyond = (law.at_least(reach + 1) if law.gain_tail else 0) + (
        law.at_most(-reach - 1) if law.loss_tail else 0
    )
    data: dict[str, Any] = {"exit_law": law.to_dict(reach), "remaining_mass": float(beyond)}
    if peak_tail is not None:
        shown = peak_tail if law.is_finite else peak_tail[: reach + 1]
        data["peak_tail"] = dict(enumerate(shown[shown > 0].tolist()))
    return data


def evaluation_data(result: Evaluation) -> dict[str, Any]:
    names = FIGURES if result.peak_value is None else FIGURES + PARTS
    figures = {name: getattr(result, name) for name in names}
    return (
        figures
        | law_data(result.exit_law, result.peak_tail)
        | {"intervals": result.intervals, "notes": result.notes, "method": result.method}
        | {"assumptions": result.assumptions, "unmatched": result.unmatched}
        | {"standard_error": result.standard_error}
        | {"sign": int(np.sign(result.value))}  # An infinite value is null in JSON.
    )


def evaluation_from(data: Mapping[str, Any], endless: float) -> Evaluation:
    """The inverse of `evaluation_data`, for finite exits. `endless` is the infinity behind a null value."""
    method = "cut off" if data["unfinished"] > 1e-20 else "exact"  # For records that do not name theirs.
    figures: dict[str, Any] = {name: data[name] for name in FIGURES} | {
        name: data.get(name) for name in PARTS
    }
    if figures["value"] is None:
        figures |= {"value": endless, "certainty_equivalent": endless}
    intervals = {
        name: (-np.inf if low is None else low, np.inf if high is None else high)
        for name, (low, high) in data["intervals"].items()
    }
    return Evaluation(
        **figures,
        exit_law=cast(Distribution, distribution_of(*np.array([*data["exit_law"].items()], dtype=float).T)),
        peak_tail=np.array(list(data["peak_tail"].values())),
        intervals=intervals,
        notes=tuple(data["notes"]),
        method=data.get("method", "simulated" if data["episodes"] else method),
        assumptions=data.get("assumptions", {}),
        unmatched=data.get("unmatched", 0.0),
        standard_error=data.get("standard_error"),
    )


def solution_data(solution: Optimum) -> dict[str, Any]:
    if isinstance(solution, NoOptimum):
        nothing = dict.fromkeys(("value", "gap", "exit_law", "remaining_mass"))
        return nothing | {"upper_bound": solution.supremum, "reason": str(solution), "notes": []}
    notes = [solution.note] if solution.note else []
    if solution.upper_bound is None:
        notes.append(
            "A gambler who does not commit maximises no single objective, so there is no upper bound."
        )
    figures: dict[str, Any] = {
        "value": solution.value,
        "upper_bound": solution.upper_bound,
        "gap": solution.gap,
    }
    if solution.risk_neutral_value is not None:
        figures |= {"risk_neutral_value": solution.risk_neutral_value, "method": solution.method}
    peak = solution.peak_law
    peak_tail = peak.at_least(np.arange(peak.support()[-1] + 1)) if peak else None
    return figures | law_data(solution.exit_law, peak_tail) | {"reason": None, "notes": notes}


def scenario_data(scenario: Problem) -> dict[str, Any]:
    return {"name": scenario.name, **settings_of(scenario)}
