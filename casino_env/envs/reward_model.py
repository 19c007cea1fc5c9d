"""The part of an env that follows the agent's play: an estimator, the training aids and the reward tables."""

from collections.abc import Mapping

from casino_env.common.arrays import Array
from casino_env.envs.aids.base import Aid, aids_of
from casino_env.envs.config import STATIONARY, EnvConfig
from casino_env.envs.estimators.base import Estimator
from casino_env.envs.estimators.exits import ExitCounts
from casino_env.envs.estimators.tally import Tally, tallied_states
from casino_env.envs.rewards import RewardTables, expanded_tables, unweighted_tables
from casino_env.envs.starts import StartPool


class RewardModel:
    """Envs record play in `tally` or in `exits`, whichever is there, and call `refresh` when that is due.

    They pay from `tables`, and start their episodes from `starts` if it is there.
    """

    estimator: Estimator
    exits: ExitCounts | None = None
    tally: Tally | None = None
    starts: StartPool | None = None
    first_seed: int | None = None  # Of a run in which every episode so far has had a seed of its own.
    _last_seed: int | None = None

    def __init__(self, config: EnvConfig, num_envs: int) -> None:
        self._config, self._num_envs = config, num_envs
        self._begin()

    def _begin(self) -> None:
        self.tables = unweighted_tables(self._config)
        self._aids: list[Aid] = []
        if self._config.estimate == "exits":
            self.estimator = self.exits = ExitCounts(self._config, self._num_envs)
            return
        grid, free = tallied_states(self._config)
        self._aids = aids_of(self._config, grid, free)
        self.estimator = self.tally = Tally(self._config, grid, free, self._num_envs, self._aids)
        if any(aid.moves_starts for aid in self._aids):
            # An agent that cannot see the peak could not know one that it had not reached itself.
            self.starts = StartPool(grid, free if "peak" in self._config.columns else grid.free, self._aids)

    def reseed(self, seed: int) -> bool:
        """Take note of a seeded reset. Returns whether it begins a new run, for which all play is forgotten.

        A seed must repeat a run, but tutorials give each episode a new one. So a run goes on for as long as
        each seed serves one episode, and is neither the run's first seed nor the last one.
        """
        goes_on = self.first_seed is not None and seed not in (self.first_seed, self._last_seed)
        self._last_seed = seed
        if goes_on and self.estimator.has_records:
            return False
        self.first_seed = seed
        self._begin()
        return True

    def refresh(self) -> None:
        self.estimator.update()
        if self._config.reward not in STATIONARY:
            self.tables = expanded_tables(self._config, self.estimator.estimate(), self._adjusted)
        if self.starts:
            self.starts.renew(self._steps)

    def _adjusted(self, payoff: Array) -> Array:
        for aid in self._aids:
            payoff = aid.payoff(payoff, self._steps)
        return payoff

    @property
    def _steps(self) -> int:
        return self.tally.steps if self.tally else 0

    def state(self) -> dict[str, Array]:
        state = {"payout/per_bet": self.tables.per_bet, "payout/per_exit": self.tables.per_exit}
        state |= {
            "payout/at_peak": self.tables.per_bet_at_peak,
            "payout/by_peak": self.tables.per_exit_by_peak,
        }
        for part in filter(None, (self.estimator, *self._aids, self.starts)):
            state |= part.state()
        return state

    def restore(self, state: Mapping[str, Array]) -> None:
        by_wealth = state["payout/per_bet"], state["payout/per_exit"]
        self.tables = RewardTables(
            *by_wealth, self.tables.stake, state["payout/at_peak"], state["payout/by_peak"]
        )
        self.estimator.restore(state)
        for aid in self._aids:
            aid.restore(state)
        if self.starts:
            self.starts.restore(state, self._steps)
