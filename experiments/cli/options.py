"""What the commands share: the scenario's flags, and the two forms of output."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Group, Parameter, Token

if TYPE_CHECKING:
    from casino_env import Scenario

Json = Annotated[bool, Parameter(help="Print one JSON document.")]
NoCoins = Annotated[bool, Parameter(help="Allow only deterministic policies.")]
Out = Annotated[Path | None, Parameter(help="The folder to write to. Default: a new casino-results folder.")]
Fresh = Annotated[bool, Parameter(help="Do stored runs again. The old ones are kept in earlier-runs.")]
Resume = Annotated[
    bool, Parameter(help="Reuse the stored runs of your own learners, which you have not changed.")
]
Columns = Annotated[
    list[str] | None,
    Parameter(help="ROLE=HEADING says what a column holds, as in wealth=amount. It can be repeated."),
]
Encoding = Annotated[str | None, Parameter(help="The file's text encoding, such as cp1252.")]
Observation = Annotated[str, Parameter(help="wealth, or drawdown to see the highest wealth so far as well.")]
Steps = Annotated[int | None, Parameter(help="Env steps for each run. Default: the agent's own budget.")]


def _as_typed(_: object, tokens: Sequence[Token]) -> str:
    return tokens[0].value


# These keep the text, which `changed` reads as it reads a file's: 1/2, 46% and none are all allowed.
Whole = Annotated[int | None, Parameter(converter=_as_typed)]
Real = Annotated[float | None, Parameter(converter=_as_typed)]


@Parameter(name="*", group=Group("Scenario", sort_key=1))
@dataclass(frozen=True)
class Casino:
    """The flags that choose and change a scenario.

    Args:
        scenario: table-limit, open-ended, deadline-50, barberis, long-night, house-edge, peak-end, a TOML
            file, or a task of the suite such as long-horizon-0.0. Default: table-limit or, with a deadline
            or a table limit, open-ended.
        deadline: The most bets allowed, or none.
        max_win: The gain at which play ends, or none.
        max_loss: The loss at which play ends (a positive number), or none.
        win_probability: The probability of winning a bet.
        alpha_gain: The exponent of the utility of gains.
        alpha_loss: The exponent of the utility of losses.
        delta_gain: The curvature of the probability weighting of gains. At 1 there is none.
        delta_loss: The same for losses.
        loss_aversion: The factor by which losses weigh more than gains.
        peak_weight: The weight of the highest wealth reached, beside the exit wealth. Default: 0.
        reference: The amount from which gains and losses are counted. Default: 0.
        weighting: power, tk, prelec(DELTA,BETA), log-odds(DELTA,ELEVATION), wang(SHIFT), cvar(LEVEL) or
            points(P:W,...). If you leave out the first parameter, the delta is used. Write "GAINS;LOSSES" for
            a different weighting of each.
        preferences: Start from tversky-kahneman-1992, gloeckner-pachur-2012, barberis-2012,
            he-hu-obloj-zhou-2019 or risk-neutral. Or use a risk measure of the plain total: cvar(LEVEL),
            var(LEVEL), mean-cvar(LEVEL,WEIGHT), wang(SHIFT), entropic(AVERSION) or evar(LEVEL).
    """

    scenario: str | None = None
    preferences: str | None = None
    deadline: Whole = None
    max_win: Whole = None
    max_loss: Whole = None
    win_probability: Real = None
    alpha_gain: Real = None
    alpha_loss: Real = None
    delta_gain: Real = None
    delta_loss: Real = None
    loss_aversion: Real = None
    peak_weight: Real = None
    reference: Real = None
    weighting: str | None = None

    def get(self, default: "str | Scenario | None" = None) -> "Scenario":
        """Return the scenario of the flags. Without --scenario, they change `default`."""
        from casino_env import CasinoError
        from casino_env.problem import tagged
        from casino_env.walk.scenarios import default_scenario
        from experiments.files.scenario_files import changed, find_scenario

        given = {key: value for key, value in vars(self).items() if value is not None}
        base = given.pop("scenario", default or default_scenario(given))
        scenario: Any = (_task_named(base) or find_scenario(base)) if isinstance(base, str) else base
        if not hasattr(scenario, "rules"):
            raise CasinoError(
                f"{scenario.name} is a finite game; pass it as --game, to a command that has that flag"
            )
        if self.scenario is None and isinstance(base, str):
            origin = "is the default"
        else:
            origin = scenario.origin
        if given:
            origin += ", with the settings given"
        return tagged(changed(scenario, given), origin=origin)


@Parameter(name="*", group=Group("Finite game", sort_key=2))
@dataclass(frozen=True)
class FiniteGame:
    """The flags that choose a finite game in place of the casino. The flags for preferences apply to it.

    Args:
        game: slot-machine, roulette-number, jackpot, slippery-cliff, frozen-lake, river-swim,
            machine-replacement, inventory, short-cut, a file of transitions, or the id of a Gymnasium env.
        start: The first state. In a built-in betting game it is the bankroll.
        horizon: The most steps in an episode.
        discount: The factor on each later reward. Below 1, no horizon is needed.
    """

    game: str | None = None
    start: str | None = None
    horizon: int | None = None
    discount: Real = None

    def or_else(self, casino: Casino, default: Any = None) -> Any:
        """Return the game of the flags, or else their scenario.

        If they name neither, they change `default`.
        """
        from casino_env import CasinoError, Game
        from casino_env.walk.scenarios import RULE_KEYS
        from experiments.files.scenario_files import find_game

        task = _task_named(self.game or casino.scenario or "")
        is_a_game = isinstance(task, Game)
        if self.game is None and is_a_game:
            return replace(self, game=casino.scenario).or_else(replace(casino, scenario=None))
        game = task if is_a_game else self.game
        if game is None and casino.scenario is None and isinstance(default, Game):
            game = default
        if game is None:
            if self != FiniteGame():
                raise CasinoError("--start, --horizon and --discount need a --game; a casino has --deadline")
            return casino.get(default)
        given = {key: value for key, value in vars(casino).items() if value is not None}
        wrong = given.keys() & {"scenario", *RULE_KEYS}
        if wrong:
            raise CasinoError(
                f"--{min(wrong).replace('_', '-')} is for the casino; with --game, use --horizon and --start"
            )
        return find_game(game, self.start, self.horizon, given | {"discount": self.discount})


def _task_named(name: str) -> Any:
    """The scenario or the game of a task of the suite, such as long-horizon-0.0, or None."""
    from casino_env import SCENARIOS

    if name in SCENARIOS or Path(name).exists():
        return None
    from experiments.suites.tracks import task_named

    task = task_named(name)
    return task and task.scenario


UNCHANGED, NO_GAME = Casino(), FiniteGame()


def chosen_columns(flags: Sequence[str] | None) -> dict[str, str]:
    """The `columns` argument of the readers, from --column flags."""
    from casino_env import CasinoError

    columns = {}
    for flag in flags or ():
        role, equals, heading = flag.partition("=")
        if not equals or role.strip() in columns:
            raise CasinoError(
                f"got --column {flag}; give ROLE=HEADING, such as wealth=amount, once for each role"
            )
        columns[role.strip()] = heading
    return columns


def show(
    json: bool,
    data: Mapping[str, Any],
    text: object,
    folder: Path | None = None,
    *,
    heading: Sequence[str] = (),
    assumptions: Mapping[str, str] | None = None,
) -> None:
    """Print a result as JSON or as text.

    `heading` and `assumptions` are for a result that does not state its own problem or assumptions.
    """
    from casino_env.common.checks import assumptions_line
    from experiments.files.output import to_json

    if json:
        if assumptions:
            data = {**data, "assumptions": assumptions}
        sys.stdout.write(to_json({**data, "folder": str(folder)} if folder else data))
        return
    footer = []
    if assumptions:
        footer.append(assumptions_line(assumptions))
    if folder:
        footer.append(f"Saved in {folder}")
    print(*heading, text, sep="\n")
    if footer:
        print("", *footer, sep="\n")


@contextmanager
def output_folder(out: Path | None) -> Iterator[Path]:
    """`out`, or a new folder that is removed again if nothing goes into it."""
    from experiments.files.output import fresh_folder

    folder = out or fresh_folder("casino-results")
    try:
        yield folder
    finally:
        if not out:
            with suppress(OSError):
                folder.rmdir()
