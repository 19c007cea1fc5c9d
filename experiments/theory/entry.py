"""Which gamblers make the first bet, over a grid of preferences."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from casino_env import CasinoError, Scenario, get_scenario
from casino_env.problem import settings_of
from experiments.files.output import all_or_none, new_folder, write_file, write_records
from experiments.terminal import text_table
from policies.progress import progress_bar
from policies.solvers.solve import GAMBLERS
from policies.solvers.walk.entry import who_enters

ALPHAS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
DELTAS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
LOSS_AVERSIONS = (1.0, 1.25, 1.5, 2.0, 2.5, 3.0)
MAX_POINTS = 100_000
FILES = ("entry.csv", "entry.png")


@dataclass(frozen=True)
class EntryMap:
    """Each point has its `alpha`, `delta` and `loss_aversion`, and each gambler's yes or no."""

    scenario: Scenario
    points: tuple[dict[str, Any], ...]

    @property
    def counts(self) -> dict[str, int]:
        return {gambler: sum(point[gambler] for point in self.points) for gambler in GAMBLERS}

    def to_dict(self) -> dict[str, Any]:
        return {"counts": self.counts, "points": self.points}

    def __str__(self) -> str:
        table = text_table(("gambler", f"makes the first bet, of {len(self.points)}"), self.counts.items())
        axes = {key: [point[key] for point in self.points] for key in ("alpha", "delta", "loss_aversion")}
        spans = ", ".join(f"{key} {min(values):g} to {max(values):g}" for key, values in axes.items())
        return f"{table}\n\nObjective: CPT with weighting {settings_of(self.scenario)['weighting']}, {spans}"


def entry_map(
    scenario: str | Scenario = "barberis",
    *,
    alphas: Sequence[float] = ALPHAS,
    deltas: Sequence[float] = DELTAS,
    loss_aversions: Sequence[float] = LOSS_AVERSIONS,
    coins: bool = True,
    out: str | Path | None = None,
    progress: bool = True,
) -> EntryMap:
    """Find out which gamblers make the first bet, over a grid of preferences.

    Args:
        scenario: It gives the house rules, which must include a deadline, and the family of weighting.
        alphas: The exponents of utility, for gains and losses alike.
        deltas: The curvatures of the probability weighting, for gains and losses alike.
        loss_aversions: The factors by which losses weigh more than gains.
        coins: False allows only deterministic policies.
        out: A folder for entry.csv and entry.png. By default nothing is written.
        progress: Whether to show progress.

    Returns:
        A map whose `points` give the answer of the pre-committed, the naive and the sophisticated gambler for
        all the preferences. Its `counts` sum them up.

    Raises:
        CasinoError: If the scenario has no deadline, or the grid is empty or too large.
    """
    scenario = get_scenario(scenario)
    count = len(alphas) * len(deltas) * len(loss_aversions)
    if not 0 < count <= MAX_POINTS:
        raise CasinoError(f"the grid has {count:,} points; use from 1 to {MAX_POINTS:,}")
    cases = {
        (a, d, k): get_scenario(
            scenario, alpha_gain=a, alpha_loss=a, delta_gain=d, delta_loss=d, loss_aversion=k
        )
        for k, a, d in product(loss_aversions, alphas, deltas)
    }
    folder = None
    if out is not None:
        folder = new_folder(out, FILES)
    points = []
    with progress_bar("entry map", progress) as advance:
        for (alpha, delta, loss_aversion), case in cases.items():
            points.append(
                {"alpha": alpha, "delta": delta, "loss_aversion": loss_aversion} | who_enters(case, coins)
            )
            advance(len(points) / len(cases), "")
    if folder:
        from experiments.figures.entry_picture import draw_entry

        with all_or_none(folder, FILES) as draft:
            write_records(draft / "entry.csv", points)
            write_file(draft / "entry.png", draw_entry(points, scenario.name))
    return EntryMap(scenario, tuple(points))
