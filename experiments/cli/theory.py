"""The commands about distributions and optimal strategies."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

import experiments
from experiments.cli.options import (
    NO_GAME,
    UNCHANGED,
    Casino,
    Columns,
    Encoding,
    FiniteGame,
    Json,
    NoCoins,
    Out,
    Real,
    chosen_columns,
    output_folder,
    show,
)

GEOMETRIC = ("gain_probability", "gain_rate", "loss_probability", "loss_rate")


@Parameter(name="*", group="Distribution")
@dataclass(frozen=True)
class Source:
    """Where a distribution comes from.

    Args:
        example: A distribution from the paper in place of a file: open-ended or geometric.
        gain_probability: For the geometric example: the probability of a gain. Default: 5/12.
        gain_rate: The probability that a gain is of 1. Default: 5/12.
        loss_probability: The probability of a loss. Default: 13/24.
        loss_rate: The probability that a loss is of 1. Default: 13/24.
        tolerance: The total variation by which a distribution given as a function may be cut.
        repair: Fix a distribution that was rounded, and say what changed.
    """

    example: str | None = None
    gain_probability: Real = None
    gain_rate: Real = None
    loss_probability: Real = None
    loss_rate: Real = None
    tolerance: float = 1e-12
    repair: bool = False
    column: Columns = None
    encoding: Encoding = None

    def laws(self, path: Path | None, win_probability: float | None) -> tuple[dict[str, Any], list[str]]:
        """The distributions that were given, by id, and notes on how they were changed."""
        from casino_env import CasinoError
        from experiments.files.laws import Repaired

        if path and self.example:
            raise CasinoError("got a distribution file and --example; give one of them")
        if self.example != "geometric" and self._geometric():
            raise CasinoError("those parameters are the geometric example's; add --example geometric")
        if self.example:
            return {"": self._example()}, []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", Repaired)
            options: dict[str, Any] = {"repair": self.repair, "tolerance": self.tolerance}
            options |= {"columns": chosen_columns(self.column), "encoding": self.encoding}
            if path:
                laws = experiments.read_lotteries(path, win_probability=win_probability, **options)
            else:
                laws = {}
        notes = [str(warning.message) for warning in caught if warning.category is Repaired]
        if path and ".py" in path.suffix:
            notes.append(
                f"The function was cut to a distribution within {self.tolerance:g} of it in total variation."
            )
        return laws, notes

    def _geometric(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in GEOMETRIC if getattr(self, name) is not None}

    def _example(self) -> Any:
        import policies
        from casino_env import mixed_geometric
        from casino_env.common.checks import choice
        from experiments.files.scenario_files import typed

        if choice("example", self.example, ("open-ended", "geometric")) == "open-ended":
            return policies.solve("open-ended").exit_law
        return mixed_geometric(**{name: typed(name, text) for name, text in self._geometric().items()})


NO_SOURCE = Source()


if TYPE_CHECKING:
    from casino_env import Scenario

LawFile = Annotated[
    Path | None, Parameter(help="A table of wealth and probability, or FILE.py with probability(wealth).")
]
Save = Annotated[Path | None, Parameter(help="Save the policy as a .csv or .json table.")]
Numbers = Annotated[list[float] | None, Parameter(consume_multiple=True)]


def solve(
    *,
    gambler: str = "precommitted",
    no_coins: NoCoins = False,
    gap: float | None = None,
    time_limit: float = 60,
    tree: Path | None = None,
    depth: int = 5,
    save: Save = None,
    json: Json = False,
    casino: Casino = UNCHANGED,
    finite: FiniteGame = NO_GAME,
) -> None:
    """Find the best strategy, with a bound on all others.

    Args:
        gambler: precommitted, naive, sophisticated, or all three side by side.
        gap: Stop when the upper bound is this close to the value. Default: 1e-6, or 0.03% of it
            in a game whose rewards must be rounded.
        time_limit: Stop after this many seconds, with the gap still open.
        tree: Draw the first bets to this .png, .svg or .pdf file.
        depth: The number of bets that the tree shows, up to 8.
    """
    import policies
    from casino_env import CasinoError
    from casino_env.common.checks import whole
    from casino_env.problem import problem_lines, scenario_assumption
    from experiments.files.output import check_new
    from experiments.files.records import scenario_data, solution_data
    from policies.solvers.solve import choose_gamblers

    scenario = finite.or_else(casino)
    header = {"scenario": scenario_data(scenario), "gambler": gambler, "coins": not no_coins}
    assumed = scenario_assumption(scenario)
    gamblers = choose_gamblers(gambler)
    if save and len(gamblers) > 1:
        raise CasinoError("a file holds one policy; name its gambler with --gambler, or leave --save out")
    check_new(save, tree)
    if tree:
        from experiments.figures.canvas import kind_of_picture, save_figure
        from experiments.figures.tree import MAX_DEPTH, check_casino, draw_gamblers

        kind_of_picture(tree)
        check_casino(scenario)
        whole("depth", depth, 1, MAX_DEPTH)
    try:
        # The later gamblers have the closer limits, so a refusal comes before any long work.
        solutions = {
            name: policies.solve(scenario, gambler=name, coins=not no_coins, gap=gap, time_limit=time_limit)
            for name in reversed(gamblers)
        }
    except policies.NoOptimum as error:
        if save or tree:
            raise
        show(
            json,
            header | solution_data(error),
            f"There is no optimum: {error}.",
            heading=problem_lines(scenario),
            assumptions=assumed,
        )
        return
    solutions = {name: solutions[name] for name in gamblers}
    if tree:
        save_figure(draw_gamblers(solutions, scenario.rules, depth), tree)
    if len(gamblers) > 1:
        data = {"gamblers": {name: solution_data(solution) for name, solution in solutions.items()}}
    else:
        data = solution_data(solutions[gambler])
    if save:
        experiments.write_policy(solutions[gambler].policy, save, scenario)
    text = "" if json else "\n\n".join(map(str, solutions.values()))
    show(json, header | data, text, assumptions=assumed)


def embed(
    law_file: LawFile = None,
    /,
    *,
    method: str = "coin",
    mirror: bool = False,
    redraw: bool = False,
    tree: Path | None = None,
    depth: int = 5,
    animate: Path | None = None,
    reach: int = 100,
    save: Save = None,
    json: Json = False,
    source: Source = NO_SOURCE,
    casino: Casino = UNCHANGED,
) -> None:
    """Turn a distribution of wealth into a stopping rule.

    With no file, it embeds the scenario's optimal distribution. One of your own is played with no house
    rules, unless you set some.

    Args:
        method: coin (the Markovian coin), azema-yor, or root (which needs a deadline).
        mirror: Azéma–Yor on the rise from the lowest wealth.
        redraw: Azéma–Yor with a new floor on each return to the peak.
        tree: Draw the rule to this .png, .svg or .pdf file.
        depth: The number of bets that the tree shows, up to 8.
        animate: Show the Markovian coin and Azéma–Yor on the same bets, in this .gif file.
        reach: Where the JSON cuts an infinite distribution.
    """
    from casino_env import CasinoError, get_scenario
    from casino_env.problem import problem_lines, scenario_assumption
    from experiments.files.output import check_new

    check_new(tree, animate, save)
    scenario = casino.get("open-ended" if law_file or source.example else None)
    laws, notes = source.laws(law_file, scenario.rules.win_probability)
    if len(laws) > 1:
        raise CasinoError(f"{law_file} holds {len(laws):,} lotteries; keep the one to embed")
    law = next(iter(laws.values()), None)
    result = experiments.embed(law, scenario, method=method, mirror=mirror, redraw=redraw)
    if law is None and scenario.preferences.peak_weight and (method != "azema-yor" or mirror):
        notes.append("This gambler also values her peak, which this rule does not make as high as it can be.")
    if json:
        data = result.to_dict(reach)
    else:
        data = {"notes": []}
    if animate:
        result.animate(animate)
    if tree:
        result.draw(tree, depth)
    if save:
        result.save(save)
    if json:
        text = ""
    else:
        text = "\n\n".join([*notes, str(result)])
    # Preferences matter only where the distribution is an optimum.
    heading: tuple[str, ...] = ()
    if law is None:
        heading = problem_lines(scenario)
    elif source.example == "open-ended":
        heading = problem_lines(get_scenario("open-ended"))
    assumed = {**(law.assumptions if law else {}), **scenario_assumption(scenario)}
    show(json, data | {"notes": notes + data["notes"]}, text, heading=heading, assumptions=assumed)


def value(
    law_file: LawFile = None,
    /,
    *,
    samples: str | None = None,
    bounds: Annotated[tuple[float, float] | None, Parameter(allow_leading_hyphen=True)] = None,
    save: Annotated[Path | None, Parameter(help="Save a row for each lottery to this .csv file.")] = None,
    json: Json = False,
    source: Source = NO_SOURCE,
    casino: Casino = UNCHANGED,
) -> None:
    """Compute the CPT value of a distribution, of many lotteries, or of sampled returns.

    Args:
        samples: The heading of a column with the return of each episode, such as r in a monitor.csv. The
            value then has a 95% interval.
        bounds: The lowest and the highest possible return, or -inf and inf. Without them, the interval
            may be open.
    """
    from casino_env import CasinoError
    from casino_env.problem import objective_line, scenario_assumption
    from experiments.files.output import check_new, write_records
    from experiments.files.records import scenario_data
    from experiments.theory.value import valuations, valuations_text

    check_new(save)
    scenario = casino.get()
    if samples is not None:
        return _value_of_samples(law_file, samples, bounds, save, json, source, scenario)
    if bounds:
        raise CasinoError("--bounds is for sampled returns; name their column with --samples")
    laws, notes = source.laws(law_file, None)
    if not laws:
        raise CasinoError("there is no distribution to value; give a file, or --example")
    rows = valuations(laws, scenario.preferences)
    if save:
        write_records(save, rows)
    data: dict[str, Any] = {"lotteries": rows}
    if len(rows) == 1:
        data = {key: figure for key, figure in rows[0].items() if key != "id"}
        if math.isinf(data["certainty_equivalent"]):
            notes.append(f"The value is {data['value']:g}, and no finite sure amount is worth as much.")
    if json:
        text = ""
    else:
        text = "\n".join([valuations_text(rows), *notes])
    assumed = {**next(iter(laws.values())).assumptions, **scenario_assumption(scenario)}
    data = {"scenario": scenario_data(scenario), **data, "notes": notes}
    return show(json, data, text, heading=[objective_line(scenario.preferences)], assumptions=assumed)


def _value_of_samples(
    path: Path | None,
    heading: str,
    bounds: tuple[float, float] | None,
    save: Path | None,
    json: bool,
    source: Source,
    scenario: "Scenario",
) -> None:
    from casino_env import CasinoError
    from casino_env.problem import scenario_assumption
    from experiments.files.laws import read_samples
    from experiments.files.output import write_records
    from experiments.files.records import scenario_data
    from policies import estimate

    if path is None or source.example:
        raise CasinoError("--samples names a column of a file; give that file, and no --example")
    returns, counts, assumed = read_samples(path, heading, chosen_columns(source.column), source.encoding)
    result = estimate(returns, scenario.preferences, bounds, counts=counts)
    if save:
        figures = {key: figure for key, figure in vars(result).items() if not isinstance(figure, tuple)}
        write_records(save, [figures | dict(zip(("low", "high"), result.interval, strict=True))])
    data = {"scenario": scenario_data(scenario), **vars(result)}
    show(json, data, result, assumptions=assumed | scenario_assumption(scenario))


def entry(
    *,
    alphas: Numbers = None,
    deltas: Numbers = None,
    loss_aversions: Numbers = None,
    no_coins: NoCoins = False,
    out: Out = None,
    json: Json = False,
    casino: Casino = UNCHANGED,
) -> None:
    """Map who makes the first bet, over a grid of preferences.

    The scenario (default: barberis) gives the house rules and the weighting.

    Args:
        alphas: Exponents of utility, for gains and losses alike.
        deltas: Probability weightings, for gains and losses alike.
        loss_aversions: Factors on losses; each gets a panel.
    """
    from casino_env.problem import scenario_assumption

    scenario = casino.get("barberis")
    given = {"alphas": alphas, "deltas": deltas, "loss_aversions": loss_aversions}
    axes: dict[str, Any] = {name: values for name, values in given.items() if values}
    with output_folder(out) as folder:
        result = experiments.entry_map(scenario, **axes, coins=not no_coins, out=folder)
    show(json, result.to_dict(), result, folder, assumptions=scenario_assumption(scenario))
