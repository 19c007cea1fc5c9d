"""Copies of wrappers, made without running their constructors or touching the originals."""

import io
import pickle
import random
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
from gymnasium.wrappers.common import TimeLimit

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class Cloner:
    """Copies the `kept` ones of a chain of `layers` onto another `core`, with running statistics frozen.

    Unlike `deepcopy`, cloudpickle follows closures, so a lambda that reads its env gets the copy.
    """

    def __init__(self, layers: Sequence[Any], core: Any, kept: Sequence[Any]) -> None:
        self._layers = layers
        self._kept = [layer for layer in layers if any(layer is other for other in kept)]
        self.copies_any = bool(self._kept)
        self._pickler = Pickler([core, *reversed(layers)])
        self._pickled = self._pickler.dumps([vars(layer) for layer in self._kept])

    def around(self, core: Any, generator: Callable[[type], Any], copies: list[Any]) -> Any:
        """The outermost copy. All are added to `copies`."""
        chain, made = [core], []
        for layer in reversed(self._layers):
            if any(layer is other for other in self._kept):
                made.append(object.__new__(type(layer)))
            chain.append(made[-1] if made else core)
        contents = self._pickler.loads(self._pickled, chain, generator)
        for wrapper, content in zip(reversed(made), contents, strict=True):
            vars(wrapper).update(content)
            for switch in ("_update_running_mean", "training"):  # Gymnasium's, and stable-baselines3's
                if content.get(switch) is True:
                    setattr(wrapper, switch, False)
            if isinstance(wrapper, TimeLimit):  # A subclass may do more, so it is copied without its limit.
                wrapper._max_episode_steps = sys.maxsize
        copies += made
        return chain[-1]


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
        if id(thing) in self._shared or isinstance(thing, (type, io.IOBase, *_GENERATORS)):
            self._shared[id(thing)] = thing
            return "shared", id(thing)
        return None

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
        if isinstance(thing, io.IOBase):
            return io.StringIO() if isinstance(thing, io.TextIOBase) else io.BytesIO()
        return thing


class _Unpickler(pickle.Unpickler):
    resolve: Callable[[Any], Any]

    def persistent_load(self, reference: Any) -> Any:
        return self.resolve(reference)
