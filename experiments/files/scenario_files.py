"""Scenario files."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym

from casino_env import SCENARIOS, CasinoError, Game, Scenario, get_game, get_scenario
from casino_env.common.checks import choice, prefix_errors
from casino_env.cpt.published import PREFERENCE_KEYS
from casino_env.finite.named import GAMES
from casino_env.problem import tagged
from casino_env.walk.scenarios import LIMITS, RULE_KEYS
from experiments.files.games import label_of, read_game
from experiments.files.spreadsheets.cells import to_number
from experiments.files.text import read_toml

SETTINGS = tuple(key for key in PREFERENCE_KEYS + RULE_KEYS if key != "utility")


def read_scenario(path: str | Path) -> Scenario:
    """Read a scenario from a TOML file.

    Args:
        path: The file. Its settings change the built-in `scenario` that it names, or else "open-ended".

    Returns:
        The scenario.

    Raises:
        CasinoError: If the file is invalid, or a setting is unknown or out of range.
    """
    path = Path(path)
    document = read_toml(path)
    with prefix_errors(path):
        for section in ("preferences", "rules"):
            if isinstance(document.get(section), dict):
                settings = document.pop(section)
            else:
                settings = {}
            for key, value in settings.items():
                if document.setdefault(key, value) is not value:
                    raise CasinoError(f"{key} is set twice; keep one")
        for key in document:
            choice("key", key, ("scenario", "name", *SETTINGS, "preferences", "rules"))
        if not document:
            raise CasinoError('there are no settings; add some, such as scenario = "barberis"')
        name = str(document.pop("name", "")).strip()
        base = str(document.pop("scenario", "open-ended"))
        scenario = replace(changed(get_scenario(base.strip().lower()), document), name=name or path.stem)
        return tagged(scenario, origin=f"is {base} with the settings of {path.name}")


def find_scenario(name_or_path: str, folder: Path = Path()) -> Scenario:
    path = folder / name_or_path
    if name_or_path not in SCENARIOS and (path.suffix.lower() == ".toml" or path.is_file()):
        return read_scenario(path)
    return get_scenario(name_or_path)


def find_game(
    name: str | Game, start: Any, horizon: int | None, settings: dict[str, Any], folder: Path = Path()
) -> Game:
    """Return a built-in game, a file or an env's id, with a discount and preferences as they were typed."""
    settings = {key: typed(key, value) for key, value in settings.items()}
    where = {"start": label_of(start), "horizon": horizon, "discount": settings.pop("discount", None)}
    if not isinstance(name, str) or name in GAMES:
        game = get_game(name, **where)
    elif name in gym.registry or (re.fullmatch(r".+-v\d+", name) and not (folder / name).exists()):
        game = Game.from_env(name, **where)
    elif (folder / name).suffix or (folder / name).exists():
        game = read_game(folder / name, **where | {"start": start})
    else:
        game = get_game(name)  # It says which names there are.
    return get_game(game, **settings)


def changed(scenario: Scenario, settings: dict[str, Any]) -> Scenario:
    """`get_scenario` for settings that were typed: numbers may be text, and "none" lifts a rule."""
    return get_scenario(
        scenario,
        **{
            choice("key", key, ("preferences", *SETTINGS)): typed(key, value)
            for key, value in settings.items()
        },
    )


def typed(key: str, value: Any) -> Any:
    if key == "weighting" and isinstance(value, list):
        return tuple(typed(key, part) for part in value)
    if not isinstance(value, str):
        return value
    if key in ("weighting", "preferences"):
        return value.strip().lower()
    if key in LIMITS and value.strip().lower() == "none":
        return None
    try:
        number = to_number(value, whole=key in LIMITS)
    except CasinoError as error:
        raise CasinoError(f"{key} {error}".replace("like -3", "like 20, or none to lift the rule")) from None
    if key in LIMITS:
        return int(number)
    return number
