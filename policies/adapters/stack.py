"""A user's env, taken apart into the casino and the wrappers around it."""

import pickle
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym

from casino_env import CasinoError
from casino_env.checks import shown
from casino_env.envs.game import Game
from casino_env.envs.single import CasinoEnv

LIBRARIES = ("gymnasium", "stable_baselines3", "policies")
# These leave observations and actions alone, or are training aids. An evaluation passes them by.
BYSTANDERS = {
    *("Monitor", "VecMonitor", "RecordEpisodeStatistics", "DictInfoToList"),
    *("RecordVideo", "VecVideoRecorder", "HumanRendering", "RenderCollection"),
    *("OrderEnforcing", "PassiveEnvChecker", "VecCheckNan", "Autoreset", "TimeLimit", "ForcedEntry"),
}
REWARD_WRAPPERS = {"TransformReward", "ClipReward", "NormalizeReward", "InChips"}


class NotTheCasino(CasinoError):
    """The env under the wrappers is not ours."""


@dataclass(frozen=True)
class Stack:
    """From the outside in: `vector_wrappers`, `vector`, then the first env's `wrappers` and its `base`."""

    games: tuple[Game, ...]  # One for each separate env.
    vector_wrappers: tuple[Any, ...] = ()
    vector: Any = None
    wrappers: tuple[Any, ...] = ()
    base: CasinoEnv | None = None  # None where the lanes are not envs of this process.

    @property
    def game(self) -> Game:
        return self.games[0]

    @property
    def layers(self) -> tuple[Any, ...]:
        return self.vector_wrappers + self.wrappers

    @cached_property
    def normalizer(self) -> Any:
        """The `VecNormalize` that has the last word on the observations, if there is one."""
        acting = [layer for layer in self.layers if name_of(layer) not in BYSTANDERS]
        return acting[0] if acting and name_of(acting[0]) == "VecNormalize" else None

    @cached_property
    def inner_layers(self) -> tuple[Any, ...]:
        """The wrappers that act, below `normalizer`. Empty if none can change observations or actions."""
        acting = [layer for layer in self.layers if name_of(layer) not in BYSTANDERS]
        inner = tuple(layer for layer in acting if layer is not self.normalizer)
        return () if all(name_of(layer) in REWARD_WRAPPERS for layer in inner) else inner

    @property
    def statistics(self) -> list[Any]:
        """The layers that keep running statistics of the observations."""
        keeping = (layer for layer in self.layers if "obs_rms" in vars(layer))
        return [layer for layer in keeping if vars(layer).get("norm_obs", True)]

    @property
    def time_limit(self) -> int | None:
        specs = (layer.spec for layer in self.wrappers if name_of(layer) == "TimeLimit")
        limits = [spec and spec.max_episode_steps for spec in specs]
        return min(filter(None, [*limits, self.game.max_episode_steps]), default=None)


def name_of(layer: Any) -> str | None:
    """The name of a library's wrapper. None for a user's class, which could do anything."""
    kind = type(layer)
    return kind.__name__ if kind.__module__.split(".")[0] in LIBRARIES else None


def take_apart(env: Any) -> Stack:
    """`env` is a Gymnasium env, a Gymnasium vector env or a stable-baselines3 VecEnv."""
    if isinstance(env, gym.Env):
        wrappers, base = _single(env)
        return Stack((base.game,), wrappers=wrappers, base=base)
    vector_wrappers = []
    while (inner := _inside(env)) is not None:
        vector_wrappers.append(env)
        env = inner
    own = getattr(env, "__dict__", {})
    if isinstance(own.get("game"), Game):
        return Stack((env.game,), tuple(vector_wrappers), env)
    if "envs" in own:
        lanes = [_single(lane) for lane in env.envs]
        if len({tuple(map(type, wrappers)) for wrappers, _ in lanes}) > 1:
            lanes = _alike_but_for_bystanders(lanes)
        return Stack(tuple(base.game for _, base in lanes), tuple(vector_wrappers), env, *lanes[0])
    if "processes" in own:
        return _remote(env, tuple(vector_wrappers))
    raise NotTheCasino(
        f"env is {shown(env)}; pass the env that gym.make or a vector env gave, with its wrappers"
    )


def casinos_in(env: Any) -> list[Any]:
    """The casinos under any wrappers. Those of other processes are copies."""
    while (inner := _inside(env)) is not None:
        env = inner
    own = getattr(env, "__dict__", {})
    if "processes" in own:
        if not all("<CasinoEnv" in text for text in _caller(env)("__str__")):
            raise NotTheCasino(
                "the vector env does not hold this casino; pass the env that the agent was trained on"
            )
        return [pickle.loads(copy) for copy in _caller(env)("pickled")]
    if "envs" in own:
        return [_single(lane)[1] for lane in env.envs]
    stack = take_apart(env)
    return [stack.base or stack.vector]


def _caller(vector: Any) -> Any:
    return getattr(vector, "env_method", None) or vector.call


def _inside(env: Any) -> Any:
    if isinstance(env, gym.vector.VectorWrapper):
        return env.env
    return getattr(env, "__dict__", {}).get("venv")


def _single(env: gym.Env) -> tuple[tuple[Any, ...], CasinoEnv]:
    wrappers = []
    while isinstance(env, gym.Wrapper):
        wrappers.append(env)
        env = env.env
    if type(env) is not CasinoEnv:
        raise NotTheCasino(
            f"the env is a {type(env).__name__}, not this casino; "
            "build it from gym.make('casino_env/Casino-v0'), with your changes in wrappers"
        )
    return tuple(wrappers), env


def _alike_but_for_bystanders(lanes: list[Any]) -> list[Any]:
    kinds = {tuple(type(w) for w in wrappers if name_of(w) not in BYSTANDERS) for wrappers, _ in lanes}
    if len(kinds) > 1:
        raise CasinoError("the vector env's lanes have different wrappers; pass one of its envs as env=")
    return lanes


def _remote(vector: Any, vector_wrappers: tuple[Any, ...]) -> Stack:
    """Of envs in other processes we can fetch the casino, and only the names of its wrappers."""
    names = {
        name
        for text in _caller(vector)("__str__")
        for name in re.findall(r"<([A-Za-z_]\w*)(?=<| instance)", text)
    }
    casinos = casinos_in(vector)
    if acting := names - BYSTANDERS - REWARD_WRAPPERS - {"CasinoEnv"}:
        raise CasinoError(
            f"the wrapper {min(acting)} runs in another process, out of reach; "
            "build the same env in this process (DummyVecEnv, SyncVectorEnv) and pass it as env="
        )
    return Stack(tuple(casino.game for casino in casinos), vector_wrappers, vector)
