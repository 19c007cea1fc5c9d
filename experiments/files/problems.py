"""The problem that one of our files was made for."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from casino_env import CasinoError, get_game, get_scenario
from casino_env.cpt.named import FAMILIES
from casino_env.finite.named import GAMES
from casino_env.problem import Problem, settings_of, tagged
from experiments.files.games import label_of, read_game
from experiments.files.scenario_files import SETTINGS
from experiments.files.spreadsheets.sheets import Layout
from experiments.files.spreadsheets.sources import read_sheet
from experiments.files.spreadsheets.tables import Table
from experiments.files.text import NEWEST_VERSION, parse_json, read_text

RECORD, POLICY, MODEL, GAME = "run.json", "policy.csv", "model.zip", "game.json"  # The files of a run.
PROBLEM = "problem"  # The key or the column in which a policy table records it.
WITHOUT_FUNCTIONS = ", without its own functions"
RECORDED = Layout(PROBLEM, (PROBLEM, "format_version"), newest=NEWEST_VERSION, keys=("format_version",))


def problem_of_file(source: Any) -> Problem | None:
    """Return the problem that a policy's file or its run records, or None if it is a user's own table."""
    path = Path(source) if isinstance(source, (str, Path)) else None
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
            return document.get(PROBLEM) if isinstance(document, dict) else None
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
    scenario = get_scenario("open-ended", preferences=saved.get("measure", "risk-neutral"), **settings)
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
