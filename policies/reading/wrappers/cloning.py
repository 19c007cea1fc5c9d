"""Copies of wrappers, made without running their constructors or touching the originals."""

import csv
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

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_CSV_WRITER = type(csv.writer(io.StringIO()))
_STOCK = {"numpy", "torch", "gymnasium", "stable_baselines3", "sb3_contrib", "casino_env", "policies"}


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
        self._pickled = self._pickler.dumps(
            [*(vars(layer) for layer in self._kept), additions if self._kept else {}]
        )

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

    def dumps(self, contents: list[dict[str, Any]]) -> bytes:
        try:
            return self._dumps(contents)
        except Exception:  # Loggers, locks and the like cannot be copied, so the copies share them.
            for value in (value for content in contents for value in content.values()):
                try:
                    self._dumps(value)
                except Exception:
                    self._shared[id(value)] = value
            return self._dumps(contents)

    def _dumps(self, thing: Any) -> bytes:
        buffer = io.BytesIO()
        pickler = cloudpickle.Pickler(buffer)
        pickler.persistent_id = self._reference
        pickler.dump(thing)
        return buffer.getvalue()

    def _reference(self, thing: Any) -> tuple[str, int] | None:
        if id(thing) in self._places:
            return "known", self._places[id(thing)]
        is_shared = isinstance(thing, (type, io.IOBase, _CSV_WRITER, *_GENERATORS)) or self._is_global(thing)
        if is_shared or id(thing) in self._shared:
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
        if isinstance(thing, _CSV_WRITER):
            return csv.writer(io.StringIO())
        if isinstance(thing, io.IOBase):
            return io.StringIO() if isinstance(thing, io.TextIOBase) else io.BytesIO()
        return thing


class _Unpickler(pickle.Unpickler):
    resolve: Callable[[Any], Any]

    def persistent_load(self, reference: Any) -> Any:
        return self.resolve(reference)
