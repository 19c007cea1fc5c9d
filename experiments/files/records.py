"""Results as the plain data of our JSON files."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numpy as np

from casino_env import CasinoError, Distribution, get_game, get_scenario
from casino_env.common.arrays import Array
from casino_env.cpt.named import FAMILIES
from casino_env.distributions.lottery import distribution_of
from casino_env.finite.named import GAMES
from casino_env.problem import Problem, settings_of, tagged
from experiments.files.games import label_of, read_game
from experiments.files.scenario_files import SETTINGS
from experiments.files.spreadsheets.sheets import Layout
from experiments.files.spreadsheets.sources import read_sheet
from experiments.files.spreadsheets.tables import Table
from experiments.files.text import NEWEST_VERSION, parse_json, read_text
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
        if law.is_finite:
            shown = peak_tail
        else:
            shown = peak_tail[: reach + 1]
        data["peak_tail"] = dict(enumerate(shown[shown > 0].tolist()))
    return data


def evaluation_data(result: Evaluation) -> dict[str, Any]:
    if result.peak_value is None:
        names: tuple[str, ...] = FIGURES
    else:
        names = FIGURES + PARTS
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
    """Return the inverse of `evaluation_data`, for finite exits.

    `endless` is the infinity behind a null value.
    """
    method = "exact"
    if data["unfinished"] > 1e-20:  # For records that do not name theirs.
        method = "cut off"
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
    peak_tail = None
    if peak:
        peak_tail = peak.at_least(np.arange(peak.support()[-1] + 1))
    return figures | law_data(solution.exit_law, peak_tail) | {"reason": None, "notes": notes}


def scenario_data(scenario: Problem) -> dict[str, Any]:
    return {"name": scenario.name, **settings_of(scenario)}


RECORD, POLICY, MODEL, GAME = "run.json", "policy.csv", "model.zip", "game.json"  # The files of a run.
PROBLEM = "problem"  # The key or the column in which a policy table records it.
WITHOUT_FUNCTIONS = ", without its own functions"
RECORDED = Layout(PROBLEM, (PROBLEM, "format_version"), newest=NEWEST_VERSION, keys=("format_version",))


def problem_of_file(source: Any) -> Problem | None:
    """Return the problem that a policy's file or its run records, or None if it is a user's own table."""
    path = None
    if isinstance(source, (str, Path)):
        path = Path(source)
    try:
        if path and is_of_a_run(path):
            record = parse_json(read_text(path.with_name(RECORD)), path.with_name(RECORD), NEWEST_VERSION)
            problem = problem_from(record["settings"]["scenario"], path.parent)
        elif saved := _recorded_in(source, path):
            problem = problem_from(saved, None)
        else:
            return None
    except CasinoError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError):
        raise CasinoError(
            f"{path}: the record of its problem is damaged; name the scenario or the game"
        ) from None
    if problem.name.endswith(WITHOUT_FUNCTIONS):
        raise CasinoError(f"{path} was made for preferences with functions of your own; name that problem")
    return tagged(problem, origin="is the policy's own")


def is_of_a_run(path: Path) -> bool:
    """Tell whether a file is the table or the model of a run that we saved."""
    return path.name in (POLICY, MODEL) and path.with_name(RECORD).is_file()


def _recorded_in(source: Any, path: Path | None) -> Any:
    with suppress(CasinoError):  # The reader of the policy will say what is wrong with the file.
        if path and path.suffix.lower() == ".json":
            document = parse_json(read_text(path), path, NEWEST_VERSION)
            if isinstance(document, dict):
                return document.get(PROBLEM)
            return None
        cells = Table(read_sheet(source, RECORDED)).cells(PROBLEM)
        return next((json.loads(cell) for cell in cells if cell.strip()), None)
    return None


def problem_from(saved: dict[str, Any], run: Path | None) -> Problem:
    """Invert `scenario_data`. A game must be built in, or have its table in the folder of its `run`."""
    name = saved["name"]
    families = {part.partition("(")[0].strip() for part in saved["weighting"].split(";")}
    if "utility" in saved or families - FAMILIES.keys():
        saved = saved | {"weighting": "power"}
        name += WITHOUT_FUNCTIONS
    settings = {key: saved[key] for key in SETTINGS if key in saved}
    base = "open-ended"
    if "table" in saved:
        base = "table-limit"  # A game takes only its preferences, and a bounded casino accepts any.
    scenario = get_scenario(base, preferences=saved.get("measure", "risk-neutral"), **settings)
    if "table" not in saved:
        return tagged(scenario, name=name)

    if run:
        return tagged(read_game(run / GAME, preferences=scenario.preferences), name=name)
    if name in GAMES:
        start = label_of(next(iter(saved["start"])))
        rules = {"horizon": saved["horizon"], "start": start, "discount": saved.get("discount", 1)}
        game = get_game(name, preferences=scenario.preferences, **rules)
        if all(settings_of(game)[key] == saved[key] for key in ("table", "start", "horizon")):
            return game
    raise CasinoError(
        f"this policy was made for the game {name}, whose table it does not hold; give that game"
    )
