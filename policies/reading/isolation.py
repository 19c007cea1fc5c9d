"""Running other people's code so that it leaves their generators, networks and files as they were."""

import inspect
import os
import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np

from casino_env import CasinoError
from casino_env.common.libraries import loaded
from casino_env.common.seeding import stream

GLOBAL_GENERATORS = threading.RLock()  # Two users in one process would draw each other's numbers.


def global_states() -> tuple[Any, Any, Any]:
    torch = loaded("torch")
    numpy_state = np.random.get_state()  # noqa: NPY002
    return random.getstate(), numpy_state, torch and torch.get_rng_state().numpy()


@contextmanager
def seed_globals(seed: int | None) -> Iterator[None]:
    """Seed all three, and put them back afterwards, so that a training run goes on undisturbed."""
    torch = loaded("torch")
    python_seed, numpy_seed, torch_seed = stream(seed, "globals").integers(2**32, size=3).tolist()
    with GLOBAL_GENERATORS:
        python_state, numpy_state, torch_state = global_states()
        random.seed(python_seed)
        np.random.seed(numpy_seed)  # noqa: NPY002
        if torch:
            torch.default_generator.manual_seed(torch_seed)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002
            if torch:
                torch.set_rng_state(torch.from_numpy(torch_state))


_SWITCH: ContextVar[Callable[[Any], None] | None] = ContextVar("switch", default=None)


@contextmanager
def evaluation_mode(network: Any = None, gradients: bool = False) -> Iterator[None]:
    """Meanwhile, torch modules that this thread calls run in evaluation mode. It is quick when nested."""
    torch = loaded("torch")
    if torch is None:
        yield
        return
    outer = _SWITCH.get()
    with nullcontext(outer) if outer else _switching(torch) as switch:
        # stable-baselines3 switches its mode before any call, and a direct call of `forward` passes no hook.
        for part in [network] if outer else _list_parts(network):
            switch(getattr(part, "__self__", part))
        with torch.set_grad_enabled(gradients and torch.is_grad_enabled()):
            yield


def _list_parts(source: Any) -> list[Any]:
    """Return a policy and its network or, for a function, the objects that it names."""
    if not inspect.isfunction(source):
        return [source, getattr(source, "policy", None)]
    named = inspect.getclosurevars(source)
    return [*named.nonlocals.values(), *named.globals.values(), *(source.__defaults__ or ())]


@contextmanager
def _switching(torch: Any) -> Iterator[Callable[[Any], None]]:
    """A hook finds the modules, which a user's function may hide. Their modes are restored at the end."""
    modes: dict[int, tuple[Any, bool]] = {}

    def switch(module: Any) -> None:
        if isinstance(module, torch.nn.Module) and id(module) not in modes:
            for part in module.modules():
                modes.setdefault(id(part), (part, part.training))
                part.training = False

    def before_call(module: Any, inputs: Any) -> None:
        if id(module) not in modes and _SWITCH.get() is switch:
            switch(module)

    token = _SWITCH.set(switch)
    try:
        with torch.nn.modules.module.register_module_forward_pre_hook(before_call):
            yield switch
    finally:
        _SWITCH.reset(token)
        for part, mode in modes.values():
            part.training = mode


@contextmanager
def alone_with_torch() -> Iterator[None]:
    """One thread and no argument checks: faster at this size, and the same sums on any number of cores."""
    torch = loaded("torch")
    if torch is None:
        yield
        return
    with GLOBAL_GENERATORS:
        threads = torch.get_num_threads()
        checks = torch.distributions.Distribution._validate_args
        torch.set_num_threads(1)
        torch.distributions.Distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            torch.distributions.Distribution.set_default_validate_args(checks)


_FORBIDS_WRITES = ContextVar("forbids_writes", default=False)


class _Write(BaseException):
    """No `except Exception` in a user's code may swallow it."""


@contextmanager
def forbid_writes() -> Iterator[None]:
    """Refuse code that opens a file for writing meanwhile, before it has changed that file."""
    _listen_to_open()
    token = _FORBIDS_WRITES.set(True)
    try:
        yield
    except _Write as file:
        raise CasinoError(
            f"a wrapper writes to {file}, and scoring must not change that file; "
            "pass the env without that wrapper as env="
        ) from None
    finally:
        _FORBIDS_WRITES.reset(token)


@cache
def _listen_to_open() -> None:
    def stop_write(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _FORBIDS_WRITES.get():
            file, mode, _ = arguments
            if {*(mode or "")} & {*"wax+"} and file != os.devnull and not isinstance(file, int):
                raise _Write(file)

    sys.addaudithook(stop_write)
