"""Torch's global modes, set for a while: evaluation mode, and a single thread."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from casino_env.common.loaded import loaded
from policies.reading.isolation.generators import GLOBAL_GENERATORS

_SWITCH: ContextVar[Callable[[Any], None] | None] = ContextVar("switch", default=None)


@contextmanager
def evaluating(network: Any = None, gradients: bool = False) -> Iterator[None]:
    """Meanwhile, torch modules that this thread calls run in evaluation mode. It is quick when nested."""
    if (torch := loaded("torch")) is None:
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
    if (torch := loaded("torch")) is None:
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
