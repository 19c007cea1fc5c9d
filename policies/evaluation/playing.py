"""The value of an agent in an env that has no table, from its own episodes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from inspect import signature
from typing import Any

import gymnasium as gym
import numpy as np

from casino_env import CasinoError, Preferences, get_game, get_scenario
from casino_env.common.arrays import Array, drawn_rows
from casino_env.common.checks import blamed_on, number, shown, whole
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
from policies.progress import progress_bar
from policies.reading.agent_policy import reads_observations, takes_masks
from policies.reading.base import reset_of
from policies.reading.function import Binding
from policies.reading.isolation import evaluating, seeded_globals
from policies.reading.readers import Reader, is_value_based, masking, network_of, source_of
from policies.reading.wrappers import REWARD_WRAPPERS, Stack, single_apart, stacked, take_apart, taken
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
    deterministic = is_value_based(agent) if deterministic is None else deterministic
    stack = take_apart(env)
    discount = _own_discount(stack) if discount is None else number("discount", discount, 0, 1)
    if problem := _problem_for_evaluate(agent, stack, preferences, discount):
        policy = _Predicting(agent) if _maps_observations(agent) else agent
        options: dict[str, Any] = {"env": env, "deterministic": deterministic, "optimum": NoOptimum("")}
        result = evaluate(policy, problem, episodes=episodes, seed=seed, **options)
        returns, masses = result.exit_law.atoms()
        if bounds is None:
            bounds = world_of(problem).bounds()
        return estimate(returns, preferences, bounds, counts=(masses * episodes).round(), seed=seed)

    blamed = blamed_on("playing the agent", "pass the env on which it was trained")
    in_evaluation_mode = evaluating(source_of(agent), gradients=True)
    with blamed, _raw_and_frozen(stack) as raw, seeded_globals(seed), in_evaluation_mode:
        played = _returns(agent, env, raw, episodes, deterministic, seed, discount)
    found = estimate(
        sorted(played), preferences, bounds, seed=seed
    )  # Long episodes end last, which is no drift.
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
    """Whether it is a function of nothing but the observation. In the casino, `wealth` marks a stop rule."""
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
        return np.array([self._function(taken(observations, 0), 0, 0.0)]), None


def _problem_for_evaluate(agent: Any, stack: Stack, preferences: Preferences, discount: float) -> Any:
    """The problem of one of our envs, if its rewards are not raw or the policy reads its true state."""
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
        members = [single_apart(one) for one in vars(stack.vector).get("envs", ())]
    if hidden := stack.remote & {*REWARD_WRAPPERS, "NormalizeObservation"}:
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


def _returns(
    agent: Any, env: Any, raw: Array, episodes: int, deterministic: bool, seed: int | None, discount: float
) -> list[float]:
    """Each sub-environment plays a set number of episodes, since the first to finish would be short ones."""
    is_single, begin = isinstance(env, gym.Env), reset_of(source_of(agent))
    is_batched = hasattr(agent, "predict") and reads_observations(agent) and (network_of(agent) or not begin)
    # Any other policy may keep one memory, so it plays only in the first sub-environment.
    places, lengths = np.arange(len(raw)), np.zeros(len(raw), dtype=int)
    owed = (episodes + places) // len(raw) if is_batched else episodes * (places == 0)
    choose = None if is_batched else _chooser(agent, env.action_space, seed)
    env_seed = int(stream(seed, "env").integers(2**31))
    observations = env.reset(seed=env_seed)[0] if is_single else (env.seed(env_seed), env.reset())[1]
    returns, totals = list[float](), np.zeros(len(raw))
    memory = None
    with progress_bar("playing") as progress:
        while owed.any():
            if begin and not lengths[0] and not is_batched:
                begin()
            if choose:
                first = observations if is_single else taken(observations, 0)
                action = choose(first, int(lengths[0]), float(totals[0]))
                actions = action if is_single else np.array([action] * len(raw))
            else:
                masks = _masks(env) if takes_masks(agent) else None
                options = {"state": memory, "episode_start": lengths == 0, "deterministic": deterministic}
                actions, memory = agent.predict(observations, **options, **masking(masks))
            raw[:] = 0
            observations, done = _step_single(env, actions) if is_single else env.step(actions)[::2]
            totals += raw * discount**lengths
            lengths += 1
            if lengths[owed > 0].max() > LONGEST_EPISODE:
                raise CasinoError(f"an episode passed {LONGEST_EPISODE:,} steps; give the env a TimeLimit")
            for at in np.flatnonzero(done & (owed > 0)):
                returns.append(float(totals[at]))
                owed[at] -= 1
                progress(len(returns) / episodes, f"{len(returns):,} episodes")
            totals[done] = lengths[done] = 0
    return returns


def _chooser(agent: Any, space: Any, seed: int | None) -> Callable[[Any, int, float], Any]:
    """A function from one observation, the time and the total to an action."""
    rng, count, memory = stream(seed, "coins"), int(getattr(space, "n", 0)), [None]

    def predicted(observation: Any, time: int, total: float) -> Any:
        action, memory[0] = agent.predict(observation, state=memory[0], episode_start=np.array([not time]))
        return action

    def looked_up(observation: Any, time: int, total: float) -> Any:
        if isinstance(agent, Reader):
            return agent.chances(stacked([observation]), None, count)[0]
        return agent.loc[key_of(observation)] if hasattr(agent, "iloc") else agent[key_of(observation)]

    def choose(*position: Any) -> Any:
        answer = ask(*position)
        if count and isinstance(answer, Mapping):
            answer = [answer.get(space.start + action, 0) for action in range(count)]
        is_random = count > 1 and np.shape(answer) == (count,)
        return space.start + drawn_rows(np.asarray(answer, dtype=float), rng) if is_random else answer

    ask: Callable[..., Any] = looked_up
    if callable(agent):
        ask = Binding(agent, Finite.coordinates)
    elif hasattr(agent, "predict"):
        ask = predicted
    return choose


def _masks(env: Any) -> Any:
    if isinstance(env, gym.Env):
        return env.get_wrapper_attr("action_masks")()
    return np.stack(env.env_method("action_masks"))


def _step_single(env: gym.Env, action: Any) -> tuple[Any, Array]:
    is_number = isinstance(env.action_space, gym.spaces.Discrete)
    observation, _, terminated, truncated, _ = env.step(np.asarray(action).item() if is_number else action)
    done = bool(terminated or truncated)
    return env.reset()[0] if done else observation, np.array([done])
