"""Taking a user's env apart into its core and its wrappers, and copying those."""

import inspect
import io
import pickle
import random
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import FunctionType
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.wrappers.common import TimeLimit

from casino_env import CasinoError
from casino_env.common.arrays import Array
from casino_env.common.checks import shown
from casino_env.common.libraries import BYSTANDERS, name_of
from casino_env.envs.single import CasinoEnv, CasinoInterface
from casino_env.finite.toy_text import holds_a_table
from casino_env.risk import Bookkeeper


def stack_batch(observations: Sequence[Any]) -> Any:
    return _combine(np.array, observations)


def join_batches(batches: Sequence[Any]) -> Any:
    return _combine(np.concatenate, batches)


def map_batch(function: Callable[[Array], Any], batch: Any) -> Any:
    return _combine(lambda parts: function(parts[0]), [batch])


def take_rows(batch: Any, rows: Any) -> Any:
    return map_batch(lambda array: array[rows], batch)


def flatten_batch(batch: Any) -> Array:
    """Return all the numbers of each observation, with shape (observations, numbers)."""
    arrays: list[Array] = []
    map_batch(arrays.append, batch)
    return np.hstack([np.reshape(array, (len(array), -1)) for array in arrays])


def _combine(combine: Callable[[Any], Any], parts: Sequence[Any]) -> Any:
    first = parts[0]
    if isinstance(first, np.ndarray):
        return combine(parts)
    if isinstance(first, Mapping):
        return {key: _combine(combine, [part[key] for part in parts]) for key in first}
    if isinstance(first, tuple):
        return tuple(_combine(combine, column) for column in zip(*parts, strict=True))
    return combine(parts)


_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_STOCK = {"numpy", "torch", "gymnasium", "stable_baselines3", "sb3_contrib", "casino_env", "policies"}


CLASS_ATTRIBUTES = "class_attributes"  # A `VecEnvWrapper` keeps these, and they cannot be pickled.


def attributes_of(layer: Any) -> dict[str, Any]:
    """Return the attributes of a wrapper that a copy needs."""
    attributes = dict(vars(layer))
    if CLASS_ATTRIBUTES in attributes:
        attributes[CLASS_ATTRIBUTES] = None
    return attributes


class _NeverReached(int):
    """A time limit that wrappers can still read, but that no count of steps reaches."""

    def __le__(self, steps: int) -> bool:
        return False


class Cloner:
    """Copies the `kept` ones of a chain of `layers` onto another `core`, with running statistics frozen.

    The new core gets copies of the attributes `additions`. Unlike `deepcopy`, cloudpickle follows closures,
    so a lambda that reads its env gets the copy.
    """

    def __init__(
        self, layers: Sequence[Any], core: Any, kept: Sequence[Any], additions: dict[str, Any]
    ) -> None:
        self._layers = layers
        self._kept = [layer for layer in layers if any(layer is other for other in kept)]
        self.copies_any = bool(self._kept)
        self._pickler = Pickler([core, *reversed(layers)])
        contents = [attributes_of(layer) for layer in self._kept]
        contents.append(additions if self._kept else {})
        names = ", ".join(type(layer).__name__ for layer in self._kept)
        self._pickled = self._pickler.dumps(contents, f"the env behind {names}")

    def around(self, core: Any, generator: Callable[[type], Any]) -> list[Any]:
        """Return the core and the copies, from the inside out."""
        chain, made = [core], [core]
        for layer in reversed(self._layers):
            if any(layer is other for other in self._kept):
                made.append(object.__new__(type(layer)))
            chain.append(made[-1])
        contents = self._pickler.loads(self._pickled, chain, generator)
        for wrapper, content in zip(reversed(made), contents, strict=True):
            vars(wrapper).update(content)
            if CLASS_ATTRIBUTES in content:
                wrapper.class_attributes = dict(inspect.getmembers(type(wrapper)))
            for switch in ("_update_running_mean", "training"):  # Gymnasium's, and stable-baselines3's
                if content.get(switch) is True:
                    setattr(wrapper, switch, False)
            if isinstance(wrapper, TimeLimit):
                wrapper._max_episode_steps = _NeverReached(wrapper._max_episode_steps)
        return made


def is_stock(thing: Any, known: Sequence[Any] = ()) -> bool:
    """Tell whether all that it holds, but for the `known` objects, is code of the libraries that we know.

    Such code keeps no memory outside the objects that we can see. A user's code may keep one anywhere.
    """
    passed = {*map(id, known)}

    def visit(part: Any) -> int | None:
        if id(part) in passed:
            return 0
        if isinstance(part, (type, FunctionType)):
            code = part
        else:
            code = type(part)
        library = str(code.__module__).partition(".")[0]
        if library not in _STOCK and library not in sys.stdlib_module_names:
            raise pickle.PicklingError
        if code is part or hasattr(code, "dtype") or isinstance(part, _GENERATORS):
            return 0
        return None

    pickler = pickle.Pickler(io.BytesIO())
    pickler.persistent_id = visit  # type: ignore[method-assign]
    try:
        pickler.dump(thing)
    except Exception:
        return False
    return True


class Pickler:
    """Pickles all but the `known` objects, for which loading puts in stand-ins."""

    def __init__(self, known: Sequence[Any]) -> None:
        self._places = {id(thing): place for place, thing in enumerate(known)}
        self._shared: dict[int, Any] = {}

    def dumps(self, thing: Any, owner: str) -> bytes:
        """Pickle the attributes of an env or a wrapper, which is called `owner` in an error."""
        buffer = io.BytesIO()
        pickler = cloudpickle.Pickler(buffer)
        pickler.persistent_id = self._reference
        try:
            pickler.dump(thing)
        except Exception as error:
            raise CasinoError(
                f"{owner} cannot be copied ({error}), and scoring must not step your own env; "
                "pass the env without what only keeps records as env="
            ) from None
        return buffer.getvalue()

    def _reference(self, thing: Any) -> tuple[str, int] | None:
        if id(thing) in self._places:
            return "known", self._places[id(thing)]
        if isinstance(thing, (type, *_GENERATORS)) or self._is_global(thing):
            self._shared[id(thing)] = thing
            return "shared", id(thing)
        return None

    def _is_global(self, thing: Any) -> bool:
        """A function that holds nothing and names no env is shared, as a class is, and so are its globals."""
        if not isinstance(thing, FunctionType) or thing.__closure__ or thing.__defaults__:
            return False
        return not any(
            id(thing.__globals__.get(name, thing)) in self._places for name in thing.__code__.co_names
        )

    def loads(self, data: bytes, stand_ins: Sequence[Any], generator: Callable[[type], Any]) -> Any:
        unpickler = _Unpickler(io.BytesIO(data))
        unpickler.resolve = partial(self._resolve, stand_ins, generator)
        return unpickler.load()

    def _resolve(self, stand_ins: Sequence[Any], generator: Callable[[type], Any], reference: Any) -> Any:
        kind, key = reference
        if kind == "known":
            return stand_ins[key]
        thing = self._shared[key]
        if isinstance(thing, _GENERATORS):
            return generator(type(thing))  # Or all the copies would draw the same numbers.
        return thing


class _Unpickler(pickle.Unpickler):
    resolve: Callable[[Any], Any]

    def persistent_load(self, reference: Any) -> Any:
        return self.resolve(reference)


COUNTERS = {"TimeLimit", "RecordEpisodeStatistics"}  # Bystanders that other wrappers may read.
REWARD_WRAPPERS = {"TransformReward", "ClipReward", "NormalizeReward", "InChips"}
DIFFERENT_WRAPPERS = "the vector env's sub-environments have different wrappers; pass one of its envs as env="


class NotTheCasino(CasinoError):
    """The env under the wrappers is not ours."""


class ClosedEnv(CasinoError):
    """The processes that held the envs have ended."""


@dataclass(frozen=True)
class Stack:
    """From the outside in: `vector_wrappers`, `vector`, then the first env's `wrappers` and its `base`."""

    cores: tuple[Any, ...] = ()  # The envs below all wrappers, as far as they can be reached.
    vector_wrappers: tuple[Any, ...] = ()
    vector: Any = None
    wrappers: tuple[Any, ...] = ()
    base: Any = None  # None where the sub-environments are not envs of this process.
    remote: frozenset[str] = frozenset()  # The names of the wrappers that act in other processes.
    obstacle: str | None = None  # What else keeps the wrappers from being copied.

    @property
    def casinos(self) -> list[Any]:
        if not self.cores or not all(isinstance(core, CasinoInterface) for core in self.cores):
            raise NotTheCasino(
                f"the env is a {type((*self.cores, self.vector)[0]).__name__}, not this casino; "
                "build it from gym.make('casino_env/Casino-v1'), with your changes in wrappers, "
                "or score the policy on Game.from_env(env)"
            )
        return [*self.cores]

    def without(self, layers: tuple[Any, ...]) -> "Stack":
        """Return the stack less these layers, and less those in other processes."""
        outer, inner = (
            tuple(one for one in part if one not in layers) for part in (self.vector_wrappers, self.wrappers)
        )
        return replace(self, vector_wrappers=outer, wrappers=inner, remote=frozenset())

    def check_within_reach(self) -> None:
        acting = self.remote - REWARD_WRAPPERS
        if acting:
            raise CasinoError(
                f"the wrapper {min(acting)} runs in another process, out of reach; "
                "build the same env in this process (DummyVecEnv, SyncVectorEnv) and pass it as env="
            )
        if self.obstacle:
            raise CasinoError(self.obstacle)

    @property
    def layers(self) -> tuple[Any, ...]:
        return self.vector_wrappers + self.wrappers

    @cached_property
    def normalizer(self) -> Any:
        """The `VecNormalize` that has the last word on the observations, if there is one."""
        acting = [layer for layer in self.layers if name_of(layer) not in BYSTANDERS]
        if acting and name_of(acting[0]) == "VecNormalize":
            return acting[0]
        return None

    @cached_property
    def inner_layers(self) -> tuple[Any, ...]:
        """The wrappers that act, below `normalizer`. Empty if none can change observations or actions."""
        acting = [layer for layer in self.layers if name_of(layer) not in BYSTANDERS]
        inner = tuple(layer for layer in acting if layer is not self.normalizer)
        if all(name_of(layer) in REWARD_WRAPPERS for layer in inner):
            return ()
        return inner

    @property
    def copied_layers(self) -> tuple[Any, ...]:
        counters = [layer for layer in self.wrappers if name_of(layer) in COUNTERS]
        if self.inner_layers:
            return (*self.inner_layers, *counters)
        return ()

    @cached_property
    def is_stock(self) -> bool:
        """Whether copies of the wrappers are known to share no memory."""
        contents = [(type(layer), vars(layer)) for layer in self.inner_layers]
        return is_stock(contents, [*self.layers, self.vector, self.base])

    @property
    def passes_actions_on(self) -> bool:
        """Whether no wrapper can change an action."""
        keeping = (gym.ObservationWrapper.step, gym.RewardWrapper.step)
        return all(
            type(layer).step in keeping or isinstance(layer, Bookkeeper) or name_of(layer) == "VecNormalize"
            for layer in self.inner_layers
        )

    @property
    def may_change_rewards(self) -> bool:
        keeping = (gym.ObservationWrapper.step, gym.ActionWrapper.step)
        acting = [layer for layer in self.layers if name_of(layer) not in BYSTANDERS]
        is_subclass = isinstance(self.base, CasinoEnv) and type(self.base).step is not CasinoEnv.step
        return is_subclass or any(type(layer).step not in keeping for layer in acting)

    @property
    def statistics(self) -> list[Any]:
        """The layers that keep running statistics of the observations."""
        keeping = (layer for layer in self.layers if "obs_rms" in vars(layer))
        return [layer for layer in keeping if vars(layer).get("norm_obs", True)]

    @property
    def time_limit(self) -> int | None:
        limits = [layer._max_episode_steps for layer in self.wrappers if isinstance(layer, TimeLimit)]
        return min(limits, default=None)


def take_apart(env: Any) -> Stack:
    """`env` is a Gymnasium env, a Gymnasium vector env or a stable-baselines3 VecEnv."""
    if isinstance(env, gym.Env):
        wrappers, base = unwrap(env)
        return Stack((base,), wrappers=wrappers, base=base)
    outer = []
    while (inner := _inside(env)) is not None:
        outer.append(env)
        env = inner
    if _holds_envs(env):
        members = [unwrap(member) for member in env.envs]
        kinds = {tuple(type(w) for w in wrappers if name_of(w) not in BYSTANDERS) for wrappers, _ in members}
        obstacle = None
        if len(kinds) > 1:
            obstacle = DIFFERENT_WRAPPERS
        return Stack(tuple(base for _, base in members), tuple(outer), env, *members[0], obstacle=obstacle)
    if _runs_processes(env):
        return _remote(env, tuple(outer))
    if _is_vector_env(env):
        return Stack((vars(env).get("vector", env),), tuple(outer), env)
    library = type(env).__module__.split(".")[0]
    if library == "builtins" or inspect.isroutine(env):
        raise NotTheCasino(
            f"env is {shown(env)}; pass the env itself, as gym.make returns it, with its wrappers"
        )
    raise NotTheCasino(
        f"env is a {type(env).__name__} from {library}; pass the Gymnasium env inside it, or make that again "
        f"with gym.make and the same wrappers. If {library} transforms the observations, "
        "do the same in the function that you give to ActionProbabilities or Greedy"
    )


def casinos_in(env: Any) -> list[Any]:
    """Return the casinos under any wrappers. Those of other processes are copies."""
    return take_apart(env).casinos


def _is_vector_env(env: Any) -> bool:
    return isinstance(env, gym.vector.VectorEnv) or hasattr(type(env), "env_is_wrapped")


def _holds_envs(env: Any) -> bool:
    return _is_vector_env(env) and "envs" in vars(env)


def _runs_processes(env: Any) -> bool:
    return _is_vector_env(env) and "processes" in vars(env)


def _inside(env: Any) -> Any:
    if isinstance(env, gym.vector.VectorWrapper):
        return env.env
    if _is_vector_env(env):
        return vars(env).get("venv")
    return None


def unwrap(env: gym.Env) -> tuple[tuple[Any, ...], gym.Env]:
    wrappers = []
    while isinstance(env, gym.Wrapper) and (not holds_a_table(env) or isinstance(env.unwrapped, CasinoEnv)):
        wrappers.append(env)
        env = env.env
    return tuple(wrappers), env


def _remote(vector: Any, vector_wrappers: tuple[Any, ...]) -> Stack:
    """Of envs in other processes we can fetch a casino, and only the names of any wrappers."""
    if vector.closed:
        raise ClosedEnv("the vector env was closed; build the same env again and pass it as env=")
    call = getattr(vector, "env_method", None) or vector.call
    names = {
        name for text in call("__str__") for name in re.findall(r"<([A-Za-z_]\w*)(?=<| instance)", text)[:-1]
    }
    if all(call("has_wrapper_attr", "pickled")):
        copies = call("pickled")
    else:
        copies = ()
    cores = tuple(unwrap(pickle.loads(copy))[1] for copy in copies)
    return Stack(cores, vector_wrappers, vector, remote=frozenset(names - BYSTANDERS))
