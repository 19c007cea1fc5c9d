"""Embed a distribution: the rule, and what it does when played."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from casino_env import CasinoError, Distribution, HouseRules, Scenario, get_scenario
from casino_env.common.checks import choice, whole
from experiments.files.policy_files import write_policy
from experiments.files.records import JSON_REACH, law_data
from experiments.terminal import figure, text_table
from policies import AzemaYor, MarkovianCoin, PolicyTable, can_reach, peak_bound, root_rule, solve
from policies.evaluation.outcome import Outcome
from policies.evaluation.walk.backend import ENDLESS_BETS
from policies.evaluation.walk.exact import exact_outcome
from policies.evaluation.walk.tables import exact_form
from policies.progress import progress_bar

METHODS = {
    "coin": "The Markovian coin",
    "azema-yor": "The Azéma–Yor rule",
    "root": "A policy that ends by the deadline",
}
SHOWN = 41  # Rows of a printed table.


@dataclass(frozen=True)
class Embedding:
    """`policy` aims at `law`. `to_dict` and `str` give what it does under the scenario's rules."""

    method: str
    law: Distribution
    scenario: Scenario
    policy: MarkovianCoin | AzemaYor | PolicyTable
    _outcome: Outcome

    def to_dict(self, reach: int = JSON_REACH) -> dict[str, Any]:
        """An endless rule or distribution is cut at ±`reach`."""
        outcome, reach = self._outcome, whole("reach", reach, 1, 10**6)
        miss = outcome.exit_law.total_variation(self.law)
        reachable = None
        if self.scenario.rules.deadline:
            reachable = can_reach(self.law, self.scenario)
        return {
            "method": self.method,
            **self._rule(reach),
            **law_data(outcome.exit_law, outcome.peak_tail, reach),
            **self._trough(reach),
            "expected_bets": outcome.expected_bets,
            "expected_tosses": outcome.expected_tosses,
            "total_variation": miss,
            "reachable": reachable,
            "notes": self._notes(reach, miss, reachable),
        }

    def draw(self, path: str | Path, depth: int = 5) -> None:
        """Draw the tree of the first bets to a new .png, .svg or .pdf file."""
        from experiments.figures.tree import save_tree

        save_tree(self.policy, self.scenario.rules, Path(path), depth, METHODS[self.method])

    def animate(self, path: str | Path) -> None:
        """Show the Markovian coin and Azéma–Yor for this distribution on the same bets, in a new .gif
        file.
        """
        from experiments.figures.animation import animate

        animate(self.law, self.scenario.rules, Path(path))

    def save(self, path: str | Path) -> None:
        """Write the rule as a new policy file."""
        scenario, support = self.scenario, self.law.support()
        if not scenario.rules.is_bounded:
            if not self.law.is_finite:
                raise CasinoError(
                    "a rule for an infinite distribution has no table; set a deadline, "
                    "or both max_win and max_loss"
                )
            # Limits that the rule never reaches, so that the table says where it stops.
            win = max(int(support[-1]), 0) + 1
            loss = max(-int(support[0]), 0) + 1
            scenario = get_scenario(
                scenario, max_win=scenario.rules.max_win or win, max_loss=scenario.rules.max_loss or loss
            )
        write_policy(self.policy, path, scenario)

    def _rule(self, reach: int) -> dict[str, Any]:
        if isinstance(self.policy, AzemaYor):
            return {"levels": self.policy.levels(reach)}
        if isinstance(self.policy, PolicyTable):
            grid, stop = self.policy.grid, self.policy.stop
            reached = grid.free & (grid.arrivals(stop) > 0)
            states = grid.states(reached)
            rows = zip(
                states["time"].tolist(), states["wealth"].tolist(), stop[reached].tolist(), strict=True
            )
            return {
                "rule": [
                    {"time": t, "wealth": x, "stop_probability": probability} for t, x, probability in rows
                ]
            }
        low, high = self.policy.target.window
        wealth = np.arange(-reach if self.law.loss_tail else low, (reach if self.law.gain_tail else high) + 1)
        return {
            "stop_probability": dict(
                zip(wealth.tolist(), self.policy.stop_probability(wealth).tolist(), strict=True)
            )
        }

    def _trough(self, reach: int) -> dict[str, Any]:
        """For the mirror image: P(lowest wealth ≤ −n), and its upper bound over all embeddings."""
        if not (isinstance(self.policy, AzemaYor) and self.policy.mirror):
            return {}
        rules, law = self.scenario.rules, self.law.mirror()
        p = 1 - rules.win_probability
        upright = AzemaYor(law, win_probability=p, redraw=self.policy.redraw)
        tail = exact_outcome(upright, HouseRules(rules.deadline, rules.max_loss, rules.max_win, p)).peak_tail
        if law.is_finite:
            tail = tail[tail > 0]
        else:
            tail = tail[: reach + 1]
        bound = peak_bound(law, np.arange(len(tail)), win_probability=p)
        return {
            "trough_tail": dict(enumerate(tail.tolist())),
            "trough_bound": dict(enumerate(bound.tolist())),
        }

    def _notes(self, reach: int, miss: float, reachable: bool | None) -> list[str]:
        notes = []
        if miss > 1e-8:
            notes.append(
                f"The house cuts this rule off, so it misses the distribution by {miss:.3g} in total "
                "variation."
            )
            if reachable is not None:
                notes.append(
                    "The root method reaches it in time." if reachable else "No strategy reaches it in time."
                )
        if not self.law.is_finite:
            notes.append(
                f"The distribution has an infinite tail, which is listed out to wealth ±{reach} at most."
            )
        if self._outcome.expected_bets == math.inf:
            notes.append(ENDLESS_BETS)
        return notes

    def __str__(self) -> str:
        data = self.to_dict(SHOWN // 2)
        coins = data.get("stop_probability", {})
        exits = data["exit_law"]
        parts = []
        rows: Iterable[Sequence[Any]]
        if "levels" in data:
            rows = (
                (peak, ", ".join(f"{level} ({coin:.6g})" for level, coin in pairs))
                for peak, pairs in data["levels"].items()
            )
            anchor = "peak"
            if getattr(self.policy, "mirror", False):
                anchor = "lowest"
            parts.append(
                _cut((anchor, "stop at level (probability, used once)"), rows, len(data["levels"]), 2)
            )
        if "rule" in data:
            rows = ((row["time"], row["wealth"], figure(row["stop_probability"])) for row in data["rule"])
            parts.append(_cut(("time", "wealth", "stop probability"), rows, len(data["rule"]), 0))
        columns = {
            "stop probability": coins,
            "exit probability": exits,
            "P(peak ≥ wealth)": data["peak_tail"],
        }
        columns = {name: column for name, column in columns.items() if column}
        levels = sorted({*coins, *exits})
        rows = ((k, *(figure(c.get(k)) for c in columns.values())) for k in levels)
        parts.append(_cut(("wealth", *columns), rows, len(levels), 0))
        if "trough_tail" in data:
            tails, bounds = data["trough_tail"], data["trough_bound"]
            rows = ((-n, figure(tails[n]), figure(bounds[n])) for n in tails)
            parts.append(
                _cut(("wealth", "P(lowest ≤ wealth)", "bound for any embedding"), rows, len(tails), 0)
            )
        effort = (
            f"Expected bets {figure(data['expected_bets'])}, "
            f"expected random choices {figure(data['expected_tosses'])}."
        )
        return "\n\n".join([*parts, "\n".join([effort, *data["notes"]])])


def embed(
    law: Distribution | None = None,
    scenario: str | Scenario | None = None,
    *,
    method: str = "coin",
    mirror: bool = False,
    redraw: bool = False,
) -> Embedding:
    """Turn a distribution into a stopping rule, and compute what that rule does.

    Args:
        law: The distribution that the exit wealth should have. By default it is the scenario's optimal one.
        scenario: A name in `SCENARIOS`, or a `Scenario`. By default a given distribution is played with no
            house rules.
        method: "coin" for the Markovian coin, "azema-yor", or "root", which needs a deadline.
        mirror: For Azéma–Yor, stop on a rise from the lowest wealth.
        redraw: For Azéma–Yor, decide anew after each return to the peak.

    Returns:
        An embedding, which prints as a table. It has the rule in `policy`, and the methods `to_dict`,
        `save(path)`, `draw(path, depth)` and `animate(path)`.

    Raises:
        CasinoError: If the arguments do not fit together, or no strategy reaches the distribution.
    """
    scenario = get_scenario(scenario or ("table-limit" if law is None else "open-ended"))
    if choice("method", method, METHODS) != "azema-yor" and (mirror or redraw):
        raise CasinoError("mirror and redraw are variants of Azéma–Yor; use the method azema-yor")
    if law is None:
        with progress_bar("solving") as advance:
            law = solve(scenario, progress=advance).exit_law
    p = scenario.rules.win_probability
    policy: MarkovianCoin | AzemaYor | PolicyTable
    if method == "azema-yor":
        policy = AzemaYor(law, win_probability=p, mirror=mirror, redraw=redraw)
    else:
        if method == "coin":
            policy = MarkovianCoin(law, win_probability=p)
        else:
            policy = root_rule(law, scenario)
    policy.problem = scenario
    return Embedding(
        method, law, scenario, policy, exact_outcome(exact_form(policy, scenario.rules), scenario.rules)
    )


def _cut(header: tuple[str, ...], rows: Iterable[Sequence[Any]], count: int, left: int) -> str:
    """The first of `count` rows. The others are never formatted."""
    if count > SHOWN:
        more = f"\n… and {count - SHOWN:,} more rows, which --json lists"
    else:
        more = ""
    return text_table(header, islice(rows, SHOWN), left) + more
