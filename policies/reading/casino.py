"""A policy for the casino, made ready to be scored, or refused with advice."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from casino_env import CasinoEnv, CasinoError, Scenario
from casino_env.common.arrays import Array
from casino_env.common.checks import shown
from casino_env.common.libraries import name_of
from casino_env.envs.config import EnvConfig, read_action
from casino_env.problem import Position, world_of
from policies.reading import model_inputs
from policies.reading.agent_policy import (
    PASS_THE_ENV,
    AgentReading,
    Options,
    describe_wrappers,
    offers_masks,
    reads_observations,
    takes_masks,
)
from policies.reading.base import Recognised
from policies.reading.function import FunctionReading
from policies.reading.isolation import seed_globals
from policies.reading.model_inputs import check_inputs, check_plays_as_the_casino, check_table
from policies.reading.readers import array_of, is_ours, last_inputs, network_of, own_env_of
from policies.reading.replica import Scripted, View
from policies.reading.wrappers import Stack
from policies.tables.base import Policy


class ScriptedCasino(Scripted, CasinoEnv):
    def __init__(self, config: EnvConfig) -> None:
        self._set_up(config)
        self.begin_script()

    @property
    def position(self) -> Position:
        return self._wealth, self._time, self._peak

    def rig(self, odds: float, cap: int) -> None:
        self._p, self._cap = odds, min(cap, self.config.cap)

    def _number_of(self, action: Any) -> int:
        return read_action(action)

    def _jump(self, position: Position) -> tuple[Any, float, dict[str, Any]]:
        self._move_to(*position)
        return self._observe(), 0.0, {}


class CasinoView(View):
    def __init__(self, config: EnvConfig) -> None:
        self.config = config
        self.world = world_of(config.scenario)
        self.columns = config.columns
        self.observation_space = config.observation_space()
        if config.encoding == "discrete":
            self.reach = config.safety_cap
        else:
            self.reach = None

    def encode(self, positions: Array) -> Array:
        return self.config.encoder.encode(positions)

    @cached_property
    def _model(self) -> ScriptedCasino:
        return ScriptedCasino(self.config)

    def scripted(self, rng: np.random.Generator) -> Scripted:
        scripted = copy.copy(self._model)  # Its reward tables take long to make.
        scripted.begin_script()
        scripted.np_random = rng
        return scripted

    def reduced(self, positions: Array) -> Array:
        wealth, time, peak = positions
        timed = "time" in self.columns
        by_peak = "peak" in self.columns
        return np.stack([wealth, time * timed, np.maximum(peak * by_peak, np.maximum(wealth, 0))])


def read_for_casino(agent: Any, scenario: Scenario, stack: Stack | None, options: Options) -> Recognised:
    if stack is not None:
        casino = stack.casinos[0]
        stack.check_within_reach()
        if isinstance(casino, CasinoEnv):
            with seed_globals(0):
                check_plays_as_the_casino(casino)
    if not reads_observations(agent):
        return Recognised(_of_the_state(agent, scenario))
    if stack is None:
        return _with_no_env(agent, scenario, options)
    trained = stack.cores[0].config
    policy = _reading(agent, _transfer(trained, scenario), stack, options, describe_wrappers(stack))
    _check_record(policy, trained, options)
    return Recognised(policy, tuple(_notes(stack, scenario)))


def _of_the_state(agent: Any, scenario: Scenario) -> Policy | FunctionReading:
    if isinstance(agent, Policy):
        return agent
    if hasattr(agent, "to_csv"):
        raise CasinoError("got a DataFrame; make it a policy with experiments.read_policy(frame, scenario)")
    if hasattr(agent, "state_dict") or not callable(agent):
        raise CasinoError(
            f"{shown(agent).splitlines()[0]} is not a policy; pass a function of wealth, an object with "
            "predict(), ActionProbabilities(network) or Greedy(q_values)"
        )
    return FunctionReading(agent, world_of(scenario))


def _with_no_env(agent: Any, scenario: Scenario, options: Options) -> Recognised:
    """It plays in the unwrapped casino. No record of a model shows a wrapper that changes its actions."""
    normalizer = options.normalizer or getattr(agent, "get_vec_normalize_env", lambda: None)()
    if network_of(agent) is None:
        encoding = "discrete"
        if array_of(agent) is None:
            encoding = "raw"
        config = EnvConfig(scenario, "utility", options.observation or "wealth", encoding=encoding)
    else:
        config, is_certain = model_inputs.config_of(
            agent, scenario, options.observation, normalizer is not None
        )
        if not is_certain and not is_ours(agent) and options.normalizer is None:
            raise CasinoError(
                f"this model may have been trained on the plain observations of {scenario.name}, or behind a "
                f"wrapper, and its record does not show which; {PASS_THE_ENV}"
            )
    wrappers = (
        f"with no env given, it sees the {config.encoding} {' and '.join(config.columns)}, "
        "and no wrapper changes its actions (0 stops, 1 bets)"
    )
    policy = _reading(agent, config, Stack(), options._replace(normalizer=normalizer), wrappers)
    return Recognised(policy)


def _reading(agent: Any, config: EnvConfig, stack: Stack, options: Options, wrappers: str) -> AgentReading:
    policy = AgentReading(agent, CasinoView(config), stack, options, wrappers)
    array = array_of(agent)
    if array is not None:
        check_table(array, policy)
    is_own = bool(stack.cores) and _is_own(options.env, agent)
    if network_of(agent) is not None and takes_masks(agent) and not offers_masks(stack) and not is_own:
        raise CasinoError(f"the agent takes action masks and no env offers action_masks(); {PASS_THE_ENV}")
    return policy


def _check_record(policy: AgentReading, trained: EnvConfig, options: Options) -> None:
    """Refuse a model that cannot have been trained on this env."""
    agent = policy.agent
    if network_of(agent) is None:
        return
    if _is_own(options.env, agent) and last_inputs(agent) is not None:  # Or loaded with force_reset=False.
        model_inputs.last_plain_inputs(agent, bool(options.normalizer or agent.get_vec_normalize_env()))
        return
    with seed_globals(0):
        check_inputs(agent, policy, trained, bool(options.normalizer or policy.stack.statistics))


def _is_own(env: Any, agent: Any) -> bool:
    """Tell whether `env` is a model's own, perhaps inside the VecEnv and the Monitor that the library
    adds.
    """
    if env is None or env is (own_env := own_env_of(agent)):
        return True
    inside = getattr(own_env, "__dict__", {}).get("envs", ())[:1]
    return any(env is one or (name_of(one) == "Monitor" and env is one.env) for one in inside)


def _transfer(trained: EnvConfig, scenario: Scenario) -> EnvConfig:
    """Return the real game of `scenario`, with the observations that the agent was trained on."""
    config = trained.real(scenario)
    if config.columns != trained.columns:
        raise CasinoError(
            f"the agent reads {' and '.join(trained.columns)}, and {scenario.name} would give it "
            f"{' and '.join(config.columns)}; use the scenario that it was trained on, or one like it"
        )
    if config.encoding == "discrete" and _numbering(config) != _numbering(trained):
        raise CasinoError(
            f"{scenario.name} numbers its states differently; use the scenario that the agent was trained on"
        )
    return config


def _numbering(config: EnvConfig) -> list[int]:
    return [*config.numbering.lowest, *config.numbering.highest]


def _notes(stack: Stack, scenario: Scenario) -> list[str]:
    notes = []
    limits = filter(None, [stack.time_limit, stack.cores[0].config.max_episode_steps])
    limit = min(limits, default=np.inf)
    if limit < (scenario.rules.deadline or np.inf):
        notes.append(
            f"The env's limit of {limit:,} steps is no house rule, so it was lifted. "
            "To score play that ends there, set a deadline."
        )
    if len(stack.cores) > 1 and any(layer in stack.wrappers for layer in stack.statistics):
        notes.append("Each sub-environment keeps its own running statistics. Those of the first were used.")
    return notes
