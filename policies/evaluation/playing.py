"""The value of an agent in an env that has no table, from its own episodes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from inspect import signature
from typing import Any

import gymnasium as gym
import numpy as np

from casino_env import CasinoError, Preferences, get_game, get_scenario
from casino_env.common.arrays import Array, draw_from_rows
from casino_env.common.checks import blame, number, shown, whole
from casino_env.common.seeding import stream
from casino_env.cpt.published import chosen_preferences
from casino_env.envs.single import CasinoInterface
from casino_env.finite.envs import GameInterface
from casino_env.finite.judge import key_of
from casino_env.finite.world import Finite
from casino_env.problem import world_of
from casino_env.risk import Bookkeeper
from policies.evaluation.evaluate import evaluate
from policies.evaluation.sampling import Estimate, estimate
from policies.evaluation.simulation import play_episodes
from policies.progress import progress_bar
from policies.reading.agent_policy import reads_observations, takes_masks
from policies.reading.base import reset_of
from policies.reading.function import Binding
from policies.reading.isolation import evaluation_mode, seed_globals
from policies.reading.readers import Reader, is_value_based, masking, network_of, source_of
from policies.reading.wrappers import REWARD_WRAPPERS, Stack, stack_batch, take_apart, take_rows, unwrap
from policies.solvers.solution import NoOptimum
from policies.tables.base import OwnPolicy

LONGEST_EPISODE = 1_000_000
# The switches of Gymnasium's and stable-baselines3's running statistics.
LEARNING = ("_update_running_mean", "training")


def estimate_agent(
    agent: Any,
    env: Any,
    preferences: Preferences | str,
    bounds: Sequence[float | None] | None = None,
    *,
    episodes: int = 1000,
    deterministic: bool | None = None,
    seed: int | None = 0,
    discount: float | None = None,
) -> Estimate:
    """Play an agent in any env, and estimate the CPT value of its raw returns as `estimate` does.

    A raw return is the sum of the rewards below all wrappers, and in our casino it is the exit wealth. The
    env itself is stepped, so its monitors record these episodes. Risk rewards and running statistics are
    frozen meanwhile, and torch modules run in evaluation mode.

    Args:
        agent: Any policy that `evaluate` takes, or a function from an observation to an action.
        env: A single Gymnasium env or a stable-baselines3 `VecEnv`, with the wrappers of training.
        preferences: A `Preferences`, or the name of published ones.
        bounds: The lowest and the highest possible return, as for `estimate`.
        episodes: The number of episodes to play.
        deterministic: It is passed to `predict`. By default it is True for a DQN, and False for other agents.
        seed: Seeds the env, the agent and the interval.
        discount: A return is the sum of discountᵗ · reward. By default it is that of the env's risk reward
            or of our `Game-v0`, and otherwise 1.

    Returns:
        The value, with its 95% interval.

    Raises:
        CasinoError: If the agent cannot play in the env, or an episode does not end.

    Example:
        >>> import gymnasium as gym
        >>> lake = gym.make("FrozenLake-v1")
        >>> estimate_agent(lambda state: 0, lake, "risk-neutral", (0, 1), episodes=20).value
        0.0
    """
    episodes = whole("episodes", episodes, 1, 10**9)
    preferences = chosen_preferences(preferences)
    if not isinstance(env, gym.Env) and not hasattr(env, "env_is_wrapped"):
        raise CasinoError(f"env is {shown(env)}; pass a single Gymnasium env, or a stable-baselines3 VecEnv")
    if deterministic is None:
        deterministic = is_value_based(agent)
    stack = take_apart(env)
    if discount is None:
        discount = _own_discount(stack)
    else:
        discount = number("discount", discount, 0, 1)
    problem = _problem_for_evaluate(agent, stack, preferences, discount)
    if problem:
        if _maps_observations(agent):
            policy = _Predicting(agent)
        else:
            policy = agent
        options: dict[str, Any] = {"env": env, "deterministic": deterministic, "optimum": NoOptimum("")}
        result = evaluate(policy, problem, episodes=episodes, seed=seed, **options)
        returns, masses = result.exit_law.atoms()
        if bounds is None:
            bounds = world_of(problem).bounds()
        return estimate(returns, preferences, bounds, counts=(masses * episodes).round(), seed=seed)

    blamed = blame("playing the agent", "pass the env on which it was trained")
    in_evaluation_mode = evaluation_mode(source_of(agent), gradients=True)
    with blamed, _raw_and_frozen(stack) as raw, seed_globals(seed), in_evaluation_mode:
        played = _play_for_returns(agent, env, raw, episodes, deterministic, seed, discount)
    # Long episodes end last, which is no drift.
    found = estimate(sorted(played), preferences, bounds, seed=seed)
    notes = [*found.notes]
    if hasattr(agent, "predict"):
        notes.append(f"The agent played with deterministic={deterministic}.")
    if stack.may_change_rewards:
        notes.append("The returns are those of the env below its wrappers, which may change rewards.")
    return replace(found, notes=tuple(notes))


def _own_discount(stack: Stack) -> float:
    if "RiskReward" in stack.remote:
        return stack.vector.get_attr("_discount")[0]
    own = [layer._discount for layer in stack.layers if isinstance(layer, Bookkeeper)]
    return [*own, *(getattr(core, "game_discount", 1) for core in stack.cores), 1][0]


def _maps_observations(agent: Any) -> bool:
    """Tell whether it is a function of nothing but the observation.

    In the casino, `wealth` marks a stop rule.
    """
    if reads_observations(agent) or isinstance(agent, OwnPolicy) or not callable(agent):
        return False
    parameters = signature(agent).parameters
    required = [name for name, parameter in parameters.items() if parameter.default is parameter.empty]
    return (
        bool(parameters)
        and len(required) <= 1
        and not parameters.keys() & {"wealth", "time", "peak", "total"}
    )


class _Predicting:
    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = Binding(function, Finite.coordinates)
        self.reset = reset_of(function) or (lambda: None)

    def predict(self, observations: Any, **_: Any) -> tuple[Array, None]:
        return np.array([self._function(take_rows(observations, 0), 0, 0.0)]), None


def _problem_for_evaluate(agent: Any, stack: Stack, preferences: Preferences, discount: float) -> Any:
    """Return the problem of one of our envs, if its rewards are not raw or the policy reads its true
    state.
    """
    core = stack.cores[0] if stack.cores else None
    reads_the_state = not (reads_observations(agent) or _maps_observations(agent))
    if isinstance(core, CasinoInterface):
        is_raw = core.reward == "wealth" and not core.config.practice
        if reads_the_state or not is_raw:
            if discount < 1:
                raise CasinoError("the casino's exit wealth has no discount; leave that out")
            return get_scenario(core.config.scenario, preferences=preferences)
    is_q_table = isinstance(agent, Reader) and not callable(source_of(agent))
    if isinstance(core, GameInterface) and (reads_the_state or is_q_table):
        horizon = min(core.time_limit, stack.time_limit or core.time_limit)
        return get_game(core.game, preferences=preferences, horizon=horizon, discount=discount)
    return None


@contextmanager
def _raw_and_frozen(stack: Stack) -> Iterator[Array]:
    """Meanwhile no wrapper learns, and the array holds the last raw reward of each sub-environment."""
    members = [(stack.wrappers, stack.base)]
    if stack.vector:
        members = [unwrap(one) for one in vars(stack.vector).get("envs", ())]
    hidden = stack.remote & {*REWARD_WRAPPERS, "NormalizeObservation"}
    if hidden:
        raise CasinoError(
            f"the wrapper {min(hidden)} runs in another process; build the env in this one, with DummyVecEnv"
        )
    raw = np.zeros(len(members) or stack.vector.num_envs)

    def set_meanwhile(attributes: dict[str, Any], name: str, value: Any) -> None:
        if name in attributes:
            undo.callback(attributes.update, {name: attributes[name]})
        else:
            undo.callback(attributes.pop, name)
        attributes[name] = value

    def recording(step: Callable[..., Any], envs: Any) -> Callable[..., Any]:
        def recorded(*action: Any) -> Any:
            result = step(*action)
            raw[envs] += (
                [info["raw_reward"] for info in result[3]] if "RiskReward" in stack.remote else result[1]
            )
            return result

        return recorded

    with ExitStack() as undo:
        for at, (_, core) in enumerate(members):
            set_meanwhile(vars(core), "step", recording(core.step, at))
        if not members:
            set_meanwhile(vars(stack.vector), "step_wait", recording(stack.vector.step_wait, slice(None)))
        for layer in (*stack.vector_wrappers, *(layer for wrappers, _ in members for layer in wrappers)):
            for name in vars(layer).keys() & LEARNING:
                set_meanwhile(vars(layer), name, False)
            if isinstance(layer, Bookkeeper):
                undo.callback(layer._freeze, layer._freeze(True))
        if "RiskReward" in stack.remote:
            undo.callback(stack.vector.env_method, "_freeze", stack.vector.env_method("_freeze", True)[0])
        yield raw


class OwnEnvs:
    """A user's own env, as `Envs`. A position holds 0, the time and the raw total.

    `raw` receives the raw rewards of each step. Only the first `count` sub-environments are followed.
    """

    def __init__(self, env: Any, raw: Array, count: int, discount: float, seed: int | None) -> None:
        self.count = count
        self.positions = np.zeros((3, len(raw)))
        self.is_masked = False
        self._env = env
        self._raw = raw
        self._discount = discount
        self._seed = int(stream(seed, "env").integers(2**31))
        self._observations: Any = None

    def reset(self) -> None:
        if isinstance(self._env, gym.Env):
            self._observations = self._env.reset(seed=self._seed)[0]
        else:
            self._env.seed(self._seed)
            self._observations = self._env.reset()

    def observe(self) -> Any:
        return self._observations

    def masks(self) -> Any:
        if not self.is_masked:
            return None
        if isinstance(self._env, gym.Env):
            return self._env.get_wrapper_attr("action_masks")()
        return np.stack(self._env.env_method("action_masks"))

    def starts(self) -> Array:
        return self.positions[1] == 0

    def step(self, actions: Any) -> None:
        self._raw[:] = 0
        if isinstance(self._env, gym.Env):
            self._observations, self._done = _step_single(self._env, actions)
        else:
            self._observations, _, self._done, _ = self._env.step(actions)
        _, lengths, totals = self.positions
        totals += self._raw * self._discount**lengths
        lengths += 1
        if lengths[: self.count].max() > LONGEST_EPISODE:
            raise CasinoError(f"an episode passed {LONGEST_EPISODE:,} steps; give the env a TimeLimit")

    def finished(self) -> tuple[Array, Array, Array]:
        ended = np.flatnonzero(self._done[: self.count])
        last = self.positions[:, ended]
        self.positions[:, self._done] = 0
        return ended, last, np.zeros(len(ended), dtype=bool)


def _play_for_returns(
    agent: Any, env: Any, raw: Array, episodes: int, deterministic: bool, seed: int | None, discount: float
) -> list[float]:
    """Return the raw total of each episode."""
    begin = reset_of(source_of(agent))
    is_batched = hasattr(agent, "predict") and reads_observations(agent) and (network_of(agent) or not begin)
    # Any other policy may keep one memory, so it plays only in the first sub-environment.
    envs = OwnEnvs(env, raw, len(raw) if is_batched else 1, discount, seed)
    envs.is_masked = bool(is_batched) and takes_masks(agent)
    choose = _chooser(agent, env.action_space, seed)

    def act_in_all(observations: Any, masks: Any, memory: Any, starts: Array) -> tuple[Any, Any]:
        options = {"state": memory, "episode_start": starts, "deterministic": deterministic}
        return agent.predict(observations, **options, **masking(masks))

    def act_in_first(observations: Any, masks: Any, memory: Any, starts: Array) -> tuple[Any, Any]:
        if begin and starts[0]:
            begin()
        _, time, total = envs.positions[:, 0].tolist()
        if isinstance(env, gym.Env):
            return choose(observations, int(time), total), None
        return np.array([choose(take_rows(observations, 0), int(time), total)] * len(raw)), None

    act = act_in_all if is_batched else act_in_first
    with progress_bar("playing") as progress:
        return [
            total for last, _ in play_episodes(act, envs, episodes, progress) for total in last[2].tolist()
        ]


def _chooser(agent: Any, space: Any, seed: int | None) -> Callable[[Any, int, float], Any]:
    """Return a function from one observation, the time and the total to an action."""
    rng = stream(seed, "coins")
    count = int(getattr(space, "n", 0))
    memory = [None]

    def predicted(observation: Any, time: int, total: float) -> Any:
        action, memory[0] = agent.predict(observation, state=memory[0], episode_start=np.array([not time]))
        return action

    def looked_up(observation: Any, time: int, total: float) -> Any:
        if isinstance(agent, Reader):
            return agent.chances(stack_batch([observation]), None, count)[0]
        if hasattr(agent, "iloc"):
            return agent.loc[key_of(observation)]
        return agent[key_of(observation)]

    def choose(*position: Any) -> Any:
        answer = ask(*position)
        if count and isinstance(answer, Mapping):
            answer = [answer.get(space.start + action, 0) for action in range(count)]
        is_random = count > 1 and np.shape(answer) == (count,)
        if is_random:
            return space.start + draw_from_rows(np.asarray(answer, dtype=float), rng)
        return answer

    ask: Callable[..., Any] = looked_up
    if callable(agent) and not reads_observations(agent):
        ask = Binding(agent, Finite.coordinates)
    elif hasattr(agent, "predict"):
        ask = predicted
    return choose


def _step_single(env: gym.Env, action: Any) -> tuple[Any, Array]:
    is_number = isinstance(env.action_space, gym.spaces.Discrete)
    observation, _, terminated, truncated, _ = env.step(np.asarray(action).item() if is_number else action)
    done = bool(terminated or truncated)
    return env.reset()[0] if done else observation, np.array([done])
