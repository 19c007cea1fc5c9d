"""Copies of wrappers, made without running their constructors or touching the originals."""

import inspect
import io
import pickle
import random
import sys
from collections.abc import Callable, Sequence
from functools import partial
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np
from gymnasium.wrappers.common import TimeLimit

from casino_env import CasinoError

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
        """The core and the copies, from the inside out."""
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
    """Whether all that it holds, but for the `known` objects, is code of the libraries that we know.

    Such code keeps no memory outside the objects that we can see. A user's code may keep one anywhere.
    """
    passed = {*map(id, known)}

    def visit(part: Any) -> int | None:
        if id(part) in passed:
            return 0
        code = part if isinstance(part, (type, FunctionType)) else type(part)
        library = str(code.__module__).partition(".")[0]
        if library not in _STOCK and library not in sys.stdlib_module_names:
            raise pickle.PicklingError
        return 0 if code is part or hasattr(code, "dtype") or isinstance(part, _GENERATORS) else None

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
