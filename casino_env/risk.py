"""The risk reward, which makes any episodic env pay for the gambler's preferences."""

import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from casino_env.common.arrays import Array
from casino_env.common.checks import CasinoError, number, whole
from casino_env.common.libraries import loaded
from casino_env.cpt.preferences import Preferences, check_gradient, expansion_of, value_of
from casino_env.cpt.published import chosen_preferences
from casino_env.distributions.distribution import MAX_WEALTH

FORMAT_VERSION = 6
MEMORY = 4000  # Progress is judged over at least so many episodes, since fewer would hide it in their noise.
FIRST_UPDATE, UPDATES_PER_MEMORY = 32, 16
FIRST_WEIGHT, MOST_WEIGHT = 0.5, 0.9  # Of the mean.
NEWEST_SHARE, NOISE = 1 / 8, 4.0  # Of the recent totals, and the standard errors that progress must exceed.
LEAST_SCALE = 0.05  # Of the largest scale so far. An agent whose totals no longer vary must not be shaken.


class RiskEstimate:
    """What a risk reward remembers: the recent totals, the steps so far, and the φ that they give.

    Attributes:
        frozen: While it is True, play changes nothing here, so the reward is a fixed function of the total.
        steps: The number of steps that were recorded.
    """

    is_above_a_normalizer = False  # Whether a `VecNormalize` lies below its wrapper.
    _memory = 0  # An estimate of an earlier release takes φ from its whole ring.

    def __init__(self, preferences: Preferences | str, memory: int, warm_up: int | None) -> None:
        self.preferences = chosen_preferences(preferences)
        if self.preferences.peak_weight:
            raise CasinoError("a risk reward values the total alone; set peak_weight to 0")
        check_gradient(self.preferences)
        # A warm-up of one step is over before the first update, so only progress brings the mean in.
        self.warm_up = 1 if warm_up is None else whole("warm_up", warm_up, 0)
        self.frozen = False
        self._memory = whole("memory", memory, 2, 10**8)
        self._totals = np.zeros(max(self._memory, MEMORY))  # A ring.
        self.steps = self._episodes = 0
        self._due, self._largest_scale = min(FIRST_UPDATE, memory), 0.0
        # φ is linear in the value function between these knots, and goes on with the two `_end_slopes`.
        self._knots = np.zeros(1)
        self._payoffs = np.zeros(1)
        self._end_slopes = np.zeros(2)

    def payoff(self, totals: Any) -> Array:
        """φ of each total, in units of its standard deviation over the recent totals."""
        worth = self.preferences.sure_value(totals)
        below = np.minimum(worth - self._knots[0], 0)
        above = np.maximum(worth - self._knots[-1], 0)
        return (
            np.interp(worth, self._knots, self._payoffs)
            + self._end_slopes[0] * below
            + self._end_slopes[1] * above
        )

    def has_seen(self, total: float, among: int) -> bool:
        """Tell whether one of so many latest episodes had this total. A frozen estimate cannot tell."""
        return self.frozen or among > len(self._totals) or total in self._latest(among)

    def pay(self, before: Array, rewards: Any, ended: Array, steps: int) -> tuple[Array, Array]:
        """Return the risk rewards and the new totals, for one step of some envs. It records that step."""
        after = before + rewards
        if not np.abs(after).max() <= MAX_WEALTH:
            bad = np.ravel(rewards)[np.argmax(~(np.abs(after) <= MAX_WEALTH))]
            raise CasinoError(
                f"the env paid the reward {bad}, and a total must be finite; correct the env's reward"
            )
        paid = self.payoff(np.stack([before, after]))
        if not self.frozen:
            self._record(after[ended], steps)
        return paid[1] - paid[0], after

    def _record(self, totals: Array, steps: int) -> None:
        self.steps += steps
        if totals.size:
            self._totals[(self._episodes + np.arange(len(totals))) % len(self._totals)] = totals
            self._episodes += len(totals)
        if self._episodes >= self._due:
            interval = min(self._episodes // 2, (self._memory or len(self._totals)) // UPDATES_PER_MEMORY)
            self._due = self._episodes + max(interval, 1)
            self._update()

    def _update(self) -> None:
        remembered = self._totals[: self._episodes]
        recent = self._latest(min(self._memory or len(remembered), len(remembered)))
        values, counts = np.unique(recent, return_counts=True)
        kink = self.preferences.reference
        grid = np.union1d(values, [min(values[0], kink) - 1, kink, max(values[-1], kink) + 1])
        masses = np.zeros(len(grid))
        masses[grid.searchsorted(values)] = counts / len(recent)
        self._knots = self.preferences.sure_value(grid)
        rises = np.diff(expansion_of(self.preferences, grid, masses, 1 / len(recent))[1])
        widths = np.diff(self._knots)
        slopes = np.divide(rises, widths, out=np.zeros(len(widths)), where=widths > 0)
        slopes += self._weight_of_the_mean(remembered) * (_without_caution(slopes) - slopes)
        payoffs = np.append(0, np.cumsum(slopes * widths))
        spread = float(np.sqrt(masses @ (payoffs - masses @ payoffs) ** 2))
        self._largest_scale = max(self._largest_scale, spread)
        scale = max(spread, LEAST_SCALE * self._largest_scale) or 1.0
        self._payoffs = payoffs / scale
        self._end_slopes = slopes[[0, -1]] / scale

    def _weight_of_the_mean(self, recent: Array) -> float:
        """Return how far φ is moved towards the payoff of a gambler with no caution. Under CVaR that is the
        mean.

        A beginner's totals are poor, and φ around them rewards only caution. So this weight starts high, and
        fades over `warm_up` steps. But φ also comes from older episodes, and does not pay for outgrowing
        them. So the weight stays, or returns, for as long as the newest episodes are worth more than all
        recent ones.
        """
        if not self.warm_up:
            return 0.0
        newest = self._latest(int(len(recent) * NEWEST_SHARE) + 1)
        gain = self._value(newest) - self._value(recent)
        progress = gain / (self.preferences.sure_value(recent).std() or 1) - NOISE / len(newest) ** 0.5
        return float(np.clip(max(FIRST_WEIGHT * (1 - self.steps / self.warm_up), progress), 0, MOST_WEIGHT))

    def _latest(self, count: int) -> Array:
        return self._totals[(self._episodes - 1 - np.arange(count)) % len(self._totals)]

    def _value(self, totals: Array) -> float:
        return float(value_of(self.preferences, np.sort(totals), np.full(len(totals), 1 / len(totals))))

    def save(self, path: str | Path) -> None:
        """Write plain arrays to a new file."""
        state = {name.strip("_"): getattr(self, name) for name in _SAVED}
        try:
            with Path(path).open("xb") as file:
                np.savez_compressed(file, format_version=FORMAT_VERSION, **state)
        except FileExistsError:
            raise CasinoError(f"{path} already exists; move it away or choose another name") from None

    def load(self, path: str | Path) -> None:
        """Go on from what `save` wrote. The preferences stay those of this wrapper."""
        try:
            with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as saved:
                version = int(saved["format_version"])
                arrays = {"memory": np.array(0), **saved}
                state = {name: arrays[name.strip("_")] for name in _SAVED if version <= FORMAT_VERSION}
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise CasinoError(
                f"{path} is not a saved estimate; give the file that estimate.save wrote"
            ) from None
        if version > FORMAT_VERSION:
            raise CasinoError(f"{path} has format version {version}; upgrade casino-env to read it")
        for name, value in state.items():
            setattr(self, name, value if value.ndim else value.item())


def _without_caution(slopes: Array) -> Array:
    """Return the slopes of φ with every total weighted evenly, but for the extra weight on the best ones.

    That weight is the only reason to play a long shot. An agent that starts without it unlearns the bets that
    it needs later.
    """
    least_from_here_up = np.minimum.accumulate(slopes[::-1])[::-1]
    return np.maximum(least_from_here_up, 1)


_SAVED = (
    "steps",
    "warm_up",
    "_memory",
    "_totals",
    "_episodes",
    "_due",
    "_largest_scale",
    "_knots",
    "_payoffs",
    "_end_slopes",
)


LARGEST = 20.0  # No feature of a time or a total is larger.
KEY = "time_and_total"
TOTALS = "totals"  # The key in an info for the totals before and after the step.


class Augmented:
    """Vectors and one-hot states get three more entries. A `Dict`, or an image, gets one more key.

    The entries are ln(1 + time) / 2, the share of the horizon that has passed as −1 to 1, and asinh(total) /
    2. The upper bound of the second is the horizon, so that a saved model records it.
    """

    def __init__(self, inner: spaces.Space, horizon: int | None) -> None:
        self._inner, self._horizon = inner, horizon
        low, high = np.array([[0, -1, -LARGEST], [LARGEST, horizon or 0, LARGEST]], dtype=np.float32)
        self._is_flat = isinstance(inner, spaces.Discrete) or (
            isinstance(inner, spaces.Box) and len(inner.shape) < 2
        )
        self.space: spaces.Space
        if self._is_flat:
            flat: Any = spaces.flatten_space(inner)
            self.space = spaces.Box(
                np.append(flat.low, low).astype("f"), np.append(flat.high, high).astype("f")
            )
        elif isinstance(inner, spaces.Box):
            self.space = spaces.Dict({"observation": inner, KEY: spaces.Box(low, high)})
        elif isinstance(inner, spaces.Dict) and KEY not in inner.spaces:
            self.space = spaces.Dict({**inner.spaces, KEY: spaces.Box(low, high)})
        else:
            raise CasinoError(
                f"a risk reward takes Box, Discrete and Dict observations, not {inner}; "
                "put gymnasium.wrappers.FlattenObservation below it"
            )

    def __call__(self, observations: Any, time: Array, total: Array) -> Any:
        """For a batch."""
        if self._horizon:
            passed = np.minimum(2 * time / self._horizon - 1, 1)
        else:
            passed = 0 * time
        added = np.column_stack([np.log1p(time) / 2, passed, np.arcsinh(total) / 2]).astype(np.float32)
        if not self._is_flat:
            return (
                dict(observations) if isinstance(observations, dict) else {"observation": observations}
            ) | {KEY: added}
        if not isinstance(self._inner, spaces.Discrete):
            return np.hstack([np.reshape(observations, (len(added), -1)), added], dtype=np.float32)
        joined = np.zeros((len(added), self._inner.n + 3), dtype=np.float32)
        joined[np.arange(len(added)), np.ravel(observations).astype(int) - self._inner.start] = 1
        joined[:, -3:] = added
        return joined

    def each(self, observations: Sequence[Any], time: Array, total: Array) -> list[Any]:
        """For a list of single observations."""
        batch: Any = observations
        if isinstance(observations[0], dict):
            batch = {key: [one[key] for one in observations] for key in observations[0]}
        joined = self(batch, time, total)
        if self._is_flat:
            return list(joined)
        return [{key: part[row] for key, part in joined.items()} for row in range(len(observations))]

    def one(self, observation: Any, time: float, total: float) -> Any:
        return self.each([observation], np.array([time]), np.array([total]))[0]


def behind_a_risk_reward(space: spaces.Space, states: int) -> Augmented | None:
    """Return what gave this space to a `Discrete` one, if a risk reward did."""
    if not isinstance(space, spaces.Box) or space.shape != (states + 3,) or not 0 <= space.high[-2] < 2**31:
        return None
    augmented = Augmented(spaces.Discrete(states), int(space.high[-2]) or None)
    if augmented.space != space:
        return None
    return augmented


def positions_shown(observations: Array) -> Array:
    """Return the state numbers, times and totals in a batch of a `Discrete` space's augmented
    observations.
    """
    time = np.expm1(2.0 * observations[:, -3]).round()
    return np.stack([observations[:, :-3].argmax(axis=1), time, totals_shown(observations)])


def totals_shown(observations: Array) -> Array:
    return np.sinh(2 * observations[..., -1].astype(float))


class Bookkeeper:
    _discount = 1.0
    _ended: Any = False  # The envs whose next step only restarts them.

    def _open_books(
        self,
        estimate: RiskEstimate,
        discount: Any,
        space: spaces.Space,
        count: int,
        of_env: Callable[[str], Any],
    ) -> None:
        """`of_env` gives an attribute or None. The horizon is the lower of a time limit and a game's."""
        limits = getattr(of_env("spec"), "max_episode_steps", None), of_env("horizon")
        self._discount = number(
            "discount", of_env("game_discount") or 1 if discount is None else discount, 0, 1
        )
        self.estimate = estimate
        self._augmented = Augmented(
            space, min((limit for limit in limits if isinstance(limit, int)), default=None)
        )
        self._time, self._total = np.zeros((2, count))

    def _pay(self, rewards: Any, ended: Array) -> Array:
        """Return the risk rewards of one step.

        A step that only restarts an env pays nothing, and counts for nothing.
        """
        is_playing = ~np.broadcast_to(self._ended, len(ended))
        gains = np.where(is_playing, rewards, 0) * self._discount**self._time
        paid, self._total = self.estimate.pay(self._total * is_playing, gains, ended, int(is_playing.sum()))
        self._time, self._ended = (self._time + 1) * is_playing, ended
        return paid

    def _restart(self, envs: Any = True) -> None:
        goes_on = ~np.broadcast_to(envs, len(self._total))
        self._time, self._total = self._time * goes_on, self._total * goes_on
        self._ended = self._ended & goes_on

    def _set_back(self, time: Array) -> None:
        """Go on from these times with totals of 0, so that the next step can stand for a whole path."""
        self._restart()
        self._time = time

    def _freeze(self, frozen: bool) -> bool:
        """Returns whether the estimate was frozen. It can be called in another process."""
        was_frozen, self.estimate.frozen = self.estimate.frozen, frozen
        return was_frozen


class RiskReward(Bookkeeper, gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Makes any episodic env pay for the preferences, so that a stock agent learns to be sensitive to risk.

    A step pays φ(total after) − φ(total before). Here φ is the gradient of the CPT value at the distribution
    of the agent's own recent totals, scaled to a standard deviation of 1. Under CVaR this caps the return.
    Train with a discount of 1. The observation gains the time and the total so far, and `info["raw_return"]`
    holds that total. A truncated episode is reported as terminated. The logs and the `EvalCallback` of
    stable-baselines3 get raw returns.

    Args:
        env: An env with `Box`, `Discrete` or `Dict` observations. A Gymnasium vector env gives a vector
            wrapper, whose sub-environments share one estimate.
        preferences: A `Preferences`, or the name of published ones.
        memory: The number of recent episodes from which φ is estimated.
        warm_up: By default, the mean counts in the reward only while the agent improves. With a number, it
            also fades out over so many steps, which helps on hard tasks. Use about three quarters of the
            training. With 0, the mean never counts.
        discount: The total is the sum of discountᵗ · reward. By default it is that of our `Game-v0`, or 1.

    Attributes:
        estimate: It has `save(path)`, `load(path)`, and the switch `frozen`.

    Raises:
        CasinoError: If an argument is wrong. A step raises it if the env's reward is not finite.

    Example:
        >>> import gymnasium as gym
        >>> RiskReward(gym.make("FrozenLake-v1"), "tversky-kahneman-1992").observation_space.shape
        (19,)
    """

    def __new__(
        cls,
        env: Any = None,
        preferences: Any = None,
        *,
        memory: int = MEMORY,
        warm_up: int | None = None,
        discount: float | None = None,
    ) -> Any:
        if isinstance(env, gym.vector.VectorEnv):
            return VectorRiskReward(env, preferences, memory=memory, warm_up=warm_up, discount=discount)
        return super().__new__(cls)

    def __init__(
        self,
        env: gym.Env,
        preferences: Preferences | str,
        *,
        memory: int = MEMORY,
        warm_up: int | None = None,
        discount: float | None = None,
    ) -> None:
        RecordConstructorArgs.__init__(
            self, preferences=preferences, memory=memory, warm_up=warm_up, discount=discount
        )
        if loaded("stable_baselines3"):  # Its logs and its EvalCallback then get raw returns.
            from casino_env.common.monitor import monitor

            env = monitor(env)
        gym.Wrapper.__init__(self, env)
        estimate = RiskEstimate(preferences, memory, warm_up)
        known = {"spec": env.spec}
        self._open_books(
            estimate,
            discount,
            env.observation_space,
            1,
            lambda name: known.get(name) or getattr(env.unwrapped, name, None),
        )
        self.observation_space = self._augmented.space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode. The estimate is kept, with or without a seed.

        Args:
            seed: It is passed on to the env.
            options: They are passed on too.

        Returns:
            The observation, and the env's info.
        """
        observation, info = self.env.reset(seed=seed, options=options)
        self._restart()
        return self._augmented.one(observation, 0, 0), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take a step in the env.

        Args:
            action: It is passed on to the env.

        Returns:
            The observation, the risk reward, whether the episode ended, False, and the info.
        """
        observation, reward, terminated, truncated, info = self.env.step(action)
        ended = bool(terminated or truncated)
        before = self._total.item() * (not np.any(self._ended))
        paid = self._pay(float(reward), np.array([ended])).item()
        total = self._total.item()
        shown = self._augmented.one(observation, self._time.item(), total)
        return (
            shown,
            paid,
            ended,
            False,
            info | {"raw_return": total, "raw_reward": reward, TOTALS: (before, total)},
        )


class VectorRiskReward(Bookkeeper, gym.vector.VectorWrapper):
    """`RiskReward` for a Gymnasium vector env, in any autoreset mode."""

    def __init__(
        self,
        env: Any,
        preferences: Any,
        *,
        memory: int = MEMORY,
        warm_up: int | None = None,
        discount: Any = None,
    ) -> None:
        super().__init__(env)
        base = env.unwrapped
        estimate = RiskEstimate(preferences, memory, warm_up)

        def of_env(name: str) -> Any:
            if not hasattr(base, "call"):
                return getattr(base, name, None)
            if all(base.call("has_wrapper_attr", name)):
                return base.call(name)[0]
            return None

        self._open_books(estimate, discount, env.single_observation_space, self.num_envs, of_env)
        self.single_observation_space = self._augmented.space
        self.observation_space = batch_space(self._augmented.space, self.num_envs)
        self._mode = getattr(base, "autoreset_mode", None) or env.metadata.get("autoreset_mode")

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        restarted = (options or {}).get("reset_mask", True)
        observations, info = self.env.reset(seed=seed, options=options)
        self._restart(restarted)
        return self._augmented(observations, self._time, self._total), info

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        paid = self._pay(rewards, terminated | truncated)
        ended = self._ended.copy()
        info = info | {"raw_return": self._total.copy(), "_raw_return": self._time > 0}
        if self._mode is AutoresetMode.SAME_STEP:
            for at in np.flatnonzero(ended):
                info["final_obs"][at] = self._augmented.one(
                    info["final_obs"][at], self._time[at], self._total[at]
                )
            self._restart(ended)
        return self._augmented(observations, self._time, self._total), paid, ended, np.zeros_like(ended), info
