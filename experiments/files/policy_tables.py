"""A policy from a sheet: a row for each state, a pivot of time by wealth, or a table of Q-values."""

from dataclasses import replace

import numpy as np

from casino_env import CasinoError, Scenario
from casino_env.arrays import Array
from casino_env.envs.game import OBSERVATIONS, Game
from experiments.files.cells import to_number
from experiments.files.sheets import STATE, Layout, Sheet, action_pair, is_pivot, name_of
from experiments.files.tables import Table, first_clash
from policies import PolicyTable, tabulate

FAR, FAR_VERSION = "interpolated", 2  # The column that marks far rows, and the first version with it.
POLICY = Layout("stop_probability", ("time", "peak"), "stop_probability", FAR_VERSION)


def policy_in(sheet: Sheet, scenario: Scenario) -> PolicyTable:
    table = Table(_unpivoted(sheet) if is_pivot(sheet.header) else sheet, FAR_VERSION)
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
    if clash := _clash(states, stop):
        raise _listed_twice(table, states, *clash)
    columns = {name: values[given] for name, values in (states | {POLICY.values: stop}).items()}
    try:
        if FAR in table.names:
            return _with_far_part(columns, table.whole(FAR)[given] > 0, scenario)
        return PolicyTable.from_columns(columns, scenario)
    except CasinoError as error:
        raise CasinoError(f"{sheet.source}, on {scenario.name}: {error}") from None


def _with_far_part(columns: dict[str, Array], is_far: Array, scenario: Scenario) -> PolicyTable:
    wealth, stop = columns["wealth"].astype(np.int64), columns[POLICY.values]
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
        return float(np.interp(wealth, listed, stop)) if listed[0] <= wealth <= listed[-1] else None

    return tabulate(stop_probability, scenario)


def _stop_probabilities(table: Table) -> Array:
    """nan where a cell is blank."""
    pair = action_pair(table.names)
    if POLICY.values in table.names or pair is None:
        return table.probabilities(POLICY.values, blanks=True)
    stop, bet = (table.values(name, blanks=True) for name in pair)
    blank = np.isnan(stop + bet)
    are_chances = ((np.abs(stop + bet - 1) < 1e-3) & (np.minimum(stop, bet) >= 0))[~blank].all()
    if are_chances and not pair[0].startswith("q"):
        return stop / (stop + bet)
    return np.where(blank, np.nan, stop >= bet)  # Ties stop, as argmax has it.


def _numbered_states(table: Table, scenario: Scenario) -> dict[str, Array]:
    numbers = table.whole("state")
    for observation in OBSERVATIONS:
        game = Game(scenario, "utility", observation, encoding="discrete")
        if len(numbers) == game.numbering.sizes.prod() and np.array_equal(
            np.sort(numbers), range(len(numbers))
        ):
            states = dict(zip(STATE, game.numbering.decode(numbers.astype(int)), strict=True))
            return {name: states[name] for name in game.columns}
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
    known = {"", *states, POLICY.values, *(action_pair(table.names) or ())}
    columns = zip(table.sheet.header, table.names, table.sheet.columns, strict=True)
    telling = [
        heading for heading, name, cells in columns if name not in known and cells[earlier] != cells[later]
    ]
    mend = "keep one row"
    if telling:
        mend = f"if the column {telling[0]!r} is the time or the peak, name it so; else {mend}"
    return table.error(later, f"{state} is already on {table.sheet.where(earlier)}; {mend}")


def _unpivoted(sheet: Sheet) -> Sheet:
    """A row for each cell of a pivot."""
    named = ["time" if word == "t" else word for word in name_of(sheet.header[0]).split("_") if word]
    labels, places = list(sheet.columns[0]), list(sheet.places)
    body = {
        heading: list(cells)
        for heading, cells in zip(sheet.header[1:], sheet.columns[1:], strict=True)
        if heading.strip()
    }
    if labels and name_of(str(labels[0])) in STATE:  # pandas names the columns' axis, and below it the rows'.
        named = [name_of(labels.pop(0)), *named]
        places, body = places[1:], {heading: cells[1:] for heading, cells in body.items()}
    cells = [cell for column in body.values() for cell in column]
    columns = [labels * len(body), [heading for heading in body for _ in labels], cells]
    long = replace(
        sheet,
        header=[*_axes(sheet, named, labels, list(body)), POLICY.values],
        columns=columns,
        places=places * len(body),
    )
    if named == ["wealth"] or not named:
        _check_it_is_the_time(Table(long))
    return long


def _axes(sheet: Sheet, named: list[str], labels: list[str], headings: list[str]) -> list[str]:
    """The names of the rows' axis and of the columns'. Wealth is the one that has negative numbers."""
    down, across = (any(map(_is_negative, axis)) for axis in (labels, headings))
    if len(named) == 2 and "wealth" in named and named[0] != named[1]:
        return named[::-1] if (down and named[1] == "wealth") or (across and named[0] == "wealth") else named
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


def _check_it_is_the_time(table: Table) -> None:
    """A pivot by the peak is blank above the peak, and nowhere below."""
    wealth, other = table.whole("wealth"), table.whole("time")
    blank = np.isnan(table.values(POLICY.values, blanks=True))
    if blank.any() and (blank == (wealth > other)).all():
        raise CasinoError(
            f"{table.sheet.source} may be by peak or by time; name both axes in its corner, as in wealth/peak"
        )
