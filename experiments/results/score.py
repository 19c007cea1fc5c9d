"""What became of one policy or one run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from experiments.files.records import evaluation_data
from policies import Evaluation


@dataclass(frozen=True)
class Score:
    """A policy and what it is worth. `seed` and `steps` are None for one that was not trained."""

    name: str
    scenario: Any  # A Scenario, or a Game.
    evaluation: Evaluation
    table: Any = field(default=None, repr=False)
    seed: int | None = None
    steps: int | None = None
    seconds: float = 0.0
    curve: tuple[tuple[int, float], ...] = field(default=(), repr=False)  # (steps, exact value)
    settings: Mapping[str, Any] = field(default_factory=dict, repr=False)  # The learner's.
    model: bytes | None = field(default=None, repr=False)  # A network's zip, on its way to the disk.
    versions: Mapping[str, str] = field(default_factory=dict, repr=False, compare=False)  # Of a stored run.

    @property
    def steps_to_90(self) -> int | None:
        """The first point of the curve with 90% of the optimal value."""
        result = self.evaluation
        if result.share is None or result.regret is None:
            return None
        enough = 0.9 * (result.value + result.regret)
        return next((steps for steps, value in self.curve if value >= enough), None)

    def to_dict(self) -> dict[str, Any]:
        training = {name: getattr(self, name) for name in ("name", "seed", "steps", "seconds", "steps_to_90")}
        return training | evaluation_data(self.evaluation) | {"curve": self.curve}


@dataclass(frozen=True)
class Failure:
    name: str
    seed: int
    error: str
    kind: str = ""  # The name of the error's class, if there was an error.

    def __str__(self) -> str:
        return f"{self.name}, seed {self.seed} failed: {self.error}"
