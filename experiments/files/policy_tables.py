"""A policy from a sheet: a row for each state, a pivot of time by wealth, or a table of Q-values."""

import math
import re
from dataclasses import replace

import numpy as np

from casino_env import CasinoError, Scenario
from casino_env.common.arrays import Array, first_true
from casino_env.common.checks import prefix_errors, shown
from casino_env.common.labels import action_named
from casino_env.envs.config import OBSERVATIONS, EnvConfig
from experiments.files.spreadsheets.cells import to_chance, to_number
from experiments.files.spreadsheets.sheets import (
    ACTION_ROLES,
    STATE,
    UNNAMED,
    Layout,
    Sheet,
    action_pair,
    flag,
    is_pivot,
    name_of,
)
from experiments.files.spreadsheets.tables import Table, first_clash
from experiments.files.text import NEWEST_VERSION
from policies import PolicyTable, tabulate

FAR = "interpolated"  # The column that marks far rows.
POLICY = Layout(
    "stop_probability",
    (*STATE, "state", *ACTION_ROLES, "q_stop", "q_bet"),
    "stop_probability",
    NEWEST_VERSION,
)
ACTION_WORDS = {"stop": 0, "bet": 1, "continue": 1}


def policy_in(sheet: Sheet, scenario: Scenario) -> PolicyTable:
    table = Table(_unpivoted(sheet, scenario) if is_pivot(sheet.header) else sheet)
    stop = _stop_probabilities(table)
    if "wealth" not in table.names and "state" in table.names:
        states = _numbered_states(table, scenario)
    else:
        states = {name: table.whole(name) for name in STATE if name == "wealth" or name in table.names}
    given = ~np.isnan(stop)
    if not given.any():
        raise CasinoError(f"{sheet.source} has no stop probability that is not blank; fill them in")
    if "t" in table.names and "time" not in states and scenario.rules.deadline and _clash(states, stop):
        states["time"] = table.whole("t")
        table.read_as("t", "time")
    clash = _clash(states, stop)
    if clash:
        raise _listed_twice(table, states, *clash)
    columns = {name: values[given] for name, values in (states | {POLICY.values: stop}).items()}
    with prefix_errors(f"{sheet.source}, on {scenario.name}"):
        if FAR in table.names:
            policy = _with_far_part(columns, table.whole(FAR)[given] > 0, scenario)
        else:
            policy = PolicyTable.from_columns(columns, scenario)
    policy.assumptions = table.assumptions
    return policy


def _with_far_part(columns: dict[str, Array], is_far: Array, scenario: Scenario) -> PolicyTable:
    wealth = columns["wealth"].astype(np.int64)
    stop = columns[POLICY.values]
    if (
        len(columns) > 2
        or (np.diff(wealth) <= 0).any()
        or (np.diff(wealth)[~is_far[1:] | ~is_far[:-1]] > 1).any()
    ):
        raise CasinoError(
            f"a table with the column {FAR} lists only wealths, rising, with no gap in the others"
        )

    def stop_probability(wealth: int) -> float | None:
        listed = columns["wealth"]
        if listed[0] <= wealth <= listed[-1]:
            return float(np.interp(wealth, listed, stop))
        return None

    return tabulate(stop_probability, scenario)


def _stop_probabilities(table: Table) -> Array:
    """nan where a cell is blank."""
    role = next((role for role in ACTION_ROLES if role in table.names), None)
    pair = action_pair(table.names)
    if pair and role in (None, "action"):  # Beside Q-values, an action is only their argmax.
        return _from_pair(table, *pair)
    if role == "action":
        return 1 - _actions(table)
    values = table.probabilities(role or POLICY.values, blanks=True)
    meant = int(role == "bet_probability")
    if _action_of_one(table, role or POLICY.values) not in (None, meant):
        raise CasinoError(
            f"{table.sheet.source}: the heading {shown(table.heading(role or POLICY.values))} contradicts "
            "itself; write stop_probability, bet_probability, or action (1=stop)"
        )
    if role == "bet_probability":
        return 1 - values
    is_unnamed = table.heading(POLICY.values) == UNNAMED and POLICY.values not in table.sheet.layout.chosen
    if (
        is_unnamed
        and np.isin(values[~np.isnan(values)], (0, 1)).all()
        and not table.sheet.layout.trusts_unnamed
    ):
        raise CasinoError(
            f"{table.sheet.source} holds only 0 and 1 under no heading, "
            "which may be actions (1 bets) or stop "
            f"probabilities (1 stops); choose with {flag('action', UNNAMED)} or "
            f"{flag(POLICY.values, UNNAMED)}"
        )
    return values


def _actions(table: Table) -> Array:
    """1 for a bet, 0 for a stop and nan for a blank."""
    cells = table.cells("action")
    one_stops = _action_of_one(table, "action") == 0
    stop = int(one_stops)
    bet = int(not one_stops)
    actions = np.empty(len(cells))
    for row, cell in enumerate(cells):
        word = str(cell).strip().casefold()
        try:
            if word in ACTION_WORDS:
                actions[row] = ACTION_WORDS[word]
            else:
                actions[row] = (to_chance(cell) - stop) * (bet - stop)
        except CasinoError:
            actions[row] = -1
    bad = first_true(~np.isin(actions, (0, 1)) & ~np.isnan(actions))
    if bad is not None:
        raise table.error(bad, f"the action is {shown(cells[bad])}; write {stop} or stop, and {bet} or bet")
    table.read_as("action", f"the action ({stop} stops, {bet} bets)")
    return actions


def _action_of_one(table: Table, name: str) -> int | None:
    """Return the action that a 1 means, by a key in the heading such as "action (1=stop)".

    None if it has none.
    """
    heading = table.heading(name)
    words = re.findall(r"[^\W\d_]+|\d+", heading.casefold())
    key = [word for word in words if word in ("0", "1") or action_named(word.removesuffix("s")) is not None]
    digits = [int(word) for word in key if word.isdigit()]
    actions = [action_named(word.removesuffix("s")) for word in key if not word.isdigit()]
    if name != "action":  # The column's own name is no part of the key.
        actions = actions[1:]
    if not digits or not actions:
        return None
    meanings = {
        action if digit else 1 - (action or 0) for digit, action in zip(digits, actions, strict=False)
    }
    if len(meanings) > 1 or len(actions) > len(digits):
        raise CasinoError(
            f"{table.sheet.source}: the heading {shown(heading)} does not say clearly what 0 and 1 mean; "
            "write action (0=stop, 1=bet) or action (1=stop, 0=bet)"
        )
    return meanings.pop()


def _from_pair(table: Table, stop_name: str, bet_name: str) -> Array:
    """Unless their headings say Q, two columns are Q-values only if they cannot be probabilities."""
    if (
        _action_in_brackets(table.heading(stop_name)) == 1
        or _action_in_brackets(table.heading(bet_name)) == 0
    ):
        stop_name, bet_name = bet_name, stop_name  # As in "q0 (bet)".
    stop, bet = (table.values(name, blanks=True) for name in (stop_name, bet_name))
    blank = np.isnan(stop + bet)
    is_negative = np.minimum(stop, bet) < 0
    error = np.abs(stop + bet - 1)
    unlike_chances = (error >= 1e-3) | is_negative
    if not stop_name.startswith("q") and not unlike_chances.any():
        table.read_as(stop_name, "stop_probability")
        table.read_as(bet_name, "bet_probability")
        return stop / (stop + bet)
    with np.errstate(over="ignore"):
        powers = [(base**stop, base**bet) for base in (math.e, 2, 10)]
    log_errors = [np.abs(of_stop + of_bet - 1)[~blank].max(initial=0) for of_stop, of_bet in powers]
    if not stop_name.startswith("q") and min(log_errors) < 0.05:
        if min(log_errors) >= 1e-3:
            raise CasinoError(
                f"{table.sheet.source} may hold rounded log-probabilities, or Q-values; give the "
                f"probabilities, or choose {flag('q_stop', table.heading(stop_name))} "
                f"{flag('q_bet', table.heading(bet_name))}"
            )
        table.read_as(stop_name, "the log-probability of stopping")
        table.read_as(bet_name, "that of betting")
        of_stop, of_bet = powers[int(np.argmin(log_errors))]
        return of_stop / (of_stop + of_bet)
    some_like_chances = ((error < 0.05) & ~is_negative).any()
    if not stop_name.startswith("q") and (some_like_chances or not is_negative.any()):
        row = int(np.argmax(unlike_chances))
        headings = [*map(table.heading, (stop_name, bet_name))]
        raise table.error(
            row,
            f"{stop[row]:g} and {bet[row]:g} are not probabilities that sum to 1, so the columns may be "
            f"probabilities or Q-values; correct the row, or choose with {flag(POLICY.values, headings[0])} "
            f"or {flag('q_stop', headings[0])} {flag('q_bet', headings[1])}",
        )
    table.read_as(stop_name, "the Q-value of stopping")
    table.read_as(bet_name, "that of betting (played greedily, and ties stop)")
    return np.where(blank, np.nan, stop >= bet)


def _action_in_brackets(heading: str) -> int | None:
    return action_named(" ".join(re.findall(r"[(\[]([^\W\d]+)[)\]]", heading)))


def _numbered_states(table: Table, scenario: Scenario) -> dict[str, Array]:
    numbers = table.whole("state")
    for observation in OBSERVATIONS:
        config = EnvConfig(scenario, "utility", observation, encoding="discrete")
        if len(numbers) == config.numbering.sizes.prod() and np.array_equal(
            np.sort(numbers), range(len(numbers))
        ):
            states = dict(zip(STATE, config.numbering.decode(numbers.astype(int)), strict=True))
            return {name: states[name] for name in config.columns}
    raise CasinoError(
        f"{table.sheet.source} has {len(numbers):,} state numbers, which are not those of {scenario.name}; "
        "name its own scenario, or give a column named wealth"
    )


def _clash(states: dict[str, Array], stop: Array) -> tuple[int, int] | None:
    rows = np.flatnonzero(~np.isnan(stop))
    clash = first_clash([values[rows] for values in states.values()], stop[rows])
    return clash and (int(rows[clash[0]]), int(rows[clash[1]]))


def _listed_twice(table: Table, states: dict[str, Array], earlier: int, later: int) -> CasinoError:
    state = ", ".join(f"{name} {values[later]:.0f}" for name, values in states.items())
    known = {"", *states, *ACTION_ROLES, *(action_pair(table.names) or ())}
    columns = zip(table.sheet.header, table.names, table.sheet.columns, strict=True)
    telling = [
        heading for heading, name, cells in columns if name not in known and cells[earlier] != cells[later]
    ]
    fix = "keep one row"
    if telling:
        flags = " or ".join(flag(role, telling[0]) for role in ("time", "peak"))
        fix = f"if the column {telling[0]!r} is the time or the peak, pass {flags}; else {fix}"
    return table.error(later, f"{state} is already on {table.sheet.where(earlier)}; {fix}")


def _unpivoted(sheet: Sheet, scenario: Scenario) -> Sheet:
    """Return a row for each cell of a pivot."""
    named = ["time" if word == "t" else word for word in name_of(sheet.header[0]).split("_") if word]
    labels = list(sheet.columns[0])
    places = list(sheet.places)
    body = {
        heading: list(cells)
        for heading, cells in zip(sheet.header[1:], sheet.columns[1:], strict=True)
        if heading.strip()
    }
    if labels and name_of(str(labels[0])) in STATE:  # pandas names the columns' axis, and below it the rows'.
        named = [name_of(labels.pop(0)), *named]
        places = places[1:]
        body = {heading: cells[1:] for heading, cells in body.items()}
    cells = [cell for column in body.values() for cell in column]
    columns = [labels * len(body), [heading for heading in body for _ in labels], cells]
    rows, across = _axes(sheet, named, labels, list(body))
    long = replace(
        sheet,
        header=[f"{rows} (the rows)", f"{across} (the headings)", UNNAMED],
        columns=columns,
        places=places * len(body),
    )
    if named == ["wealth"] or not named:
        _check_it_is_the_time(Table(long), scenario)
    return long


def _axes(sheet: Sheet, named: list[str], labels: list[str], headings: list[str]) -> list[str]:
    """Return the names of the rows' axis and of the columns'. Wealth is the one that has negative numbers."""
    down, across = (any(map(_is_negative, axis)) for axis in (labels, headings))
    if len(named) == 2 and "wealth" in named and named[0] != named[1]:
        if (down and named[1] == "wealth") or (across and named[0] == "wealth"):
            return named[::-1]
        return named
    if named in (["time"], ["peak"]):
        return [named[0], "wealth"]
    if across and not down and named in ([], ["wealth"]):
        return ["time", "wealth"]
    if (down or named == ["wealth"]) and not across and sorted(map(to_number, headings)) != [0, 1]:
        return ["wealth", "time"]
    raise CasinoError(
        f"{sheet.source} does not say what its numbered rows and columns are; write time/wealth or "
        "wealth/time in its corner or, for Q-values, head the columns q_stop and q_bet"
    )


def _is_negative(label: object) -> bool:
    try:
        return to_number(label) < 0
    except CasinoError:  # It is reported later, with its row.
        return False


def _check_it_is_the_time(table: Table, scenario: Scenario) -> None:
    """A pivot by the peak is blank above the peak, and not far below. With a peak weight, it may be full."""
    wealth = table.whole("wealth")
    other = table.whole("time")
    blank = np.isnan(table.values(table.names[2], blanks=True))
    is_above = wealth > other
    has_its_shape = is_above.any() and blank[is_above].all() and not blank[wealth < -other].all()
    is_possible = ~is_above & (2 * other - wealth < (scenario.rules.deadline or np.inf))
    has_every_peak = not blank[is_possible & ~scenario.rules.ends(wealth, 0)].any()
    is_triangle = blank.any() and (blank == is_above).all()
    if has_its_shape or is_triangle or (scenario.preferences.peak_weight and has_every_peak):
        raise CasinoError(
            f"{table.sheet.source} may be by peak or by time; name both axes in its corner, as in wealth/peak"
        )
