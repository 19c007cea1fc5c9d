"""The flags that choose a distribution, for `embed` and `value`."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cyclopts import Parameter

import experiments
from experiments.cli.options import Columns, Encoding, Real, chosen_columns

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
            laws = (
                experiments.read_lotteries(path, win_probability=win_probability, **options) if path else {}
            )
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
