"""Readers: each gives an agent's chance of every action, for a batch of the agent's own observations."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from casino_env import CasinoError
from casino_env.arrays import Array
from casino_env.checks import blamed_on, shown
from policies.adapters.batches import flattened, mapped


class Reader(ABC):
    @abstractmethod
    def chances(self, observations: Any, masks: Array | None, actions: int) -> Array:
        """Shape (observations, actions). `masks` has that shape too, and says which actions are allowed."""

    def scores(self, observations: Any, masks: Array | None, actions: int) -> Array:
        """The numbers behind the chances. Unlike a greedy choice, they do not jump with rounding."""
        return self.chances(observations, masks, actions)


class ActionProbabilities(Reader):
    """An agent from any library, as a function from a batch of observations to (n, 2) chances.

    Column 0 stops and column 1 bets. The function may work on NumPy arrays or on torch tensors.
    """

    def __init__(self, function: Callable[[Any], Any]) -> None:
        if not callable(function):
            raise CasinoError(f"ActionProbabilities got {shown(function)}; give a function of observations")
        self.function = function

    def chances(self, observations: Any, masks: Array | None, actions: int) -> Array:
        chances = _checked(_called(self.function, observations), observations, actions)
        totals = chances.sum(axis=1, keepdims=True)
        if (bad := (chances < 0).any(axis=1) | (np.abs(totals[:, 0] - 1) > 1e-3)).any():
            raise CasinoError(
                f"the action probabilities {chances[bad][0]} are negative or do not sum to 1; "
                "pass logits through a softmax over the last axis, and Q-values to Greedy"
            )
        return chances / totals


class Greedy(Reader):
    """An agent that takes the action with the highest Q-value, and the first on a tie.

    `q` is a function from a batch of observations to (n, 2) values, or a table that is read as
    `q[observation]`: an array by state number, or a dict.
    """

    def __init__(self, q: Any) -> None:
        self.q = q

    @property
    def is_array(self) -> bool:
        return not callable(self.q) and not isinstance(self.q, Mapping)

    def chances(self, observations: Any, masks: Array | None, actions: int) -> Array:
        return np.eye(actions)[self.scores(observations, masks, actions).argmax(axis=1)]

    def scores(self, observations: Any, masks: Array | None, actions: int) -> Array:
        if callable(self.q):
            return _checked(_called(self.q, observations), observations, actions)
        with blamed_on("looking up the Q-table", "pass the env that it was learned on as env="):
            values = self._from_array(observations) if self.is_array else self._from_dict(observations)
        return _checked(values, observations, actions)

    def _from_array(self, observations: Any) -> Array:
        index = flattened(observations)
        if index.dtype.kind not in "iu":
            raise CasinoError(
                "a Q-table is read by state number, and these observations are not whole numbers; "
                "pass env= with discrete observations, or give Greedy a function of the observations"
            )
        return _as_array(self.q)[tuple(index.T)]

    def _from_dict(self, observations: Any) -> Array:
        rows = flattened(observations).tolist()
        by_tuple = isinstance(next(iter(self.q), ()), tuple)
        keys = [tuple(row) if by_tuple else row[0] for row in rows]
        blank = getattr(self.q, "default_factory", None)
        if blank and self.q and not any(key in self.q for key in keys):
            raise KeyError(keys[0])
        # Indexing a defaultdict would add to it.
        return np.array([blank() if blank and key not in self.q else self.q[key] for key in keys])


class Network(Reader):
    """A stable-baselines3 policy: an actor's probabilities, or a value-based agent's greedy action."""

    def __init__(self, network: Any) -> None:
        self._network = network

    def chances(self, observations: Any, masks: Array | None, actions: int) -> Array:
        import torch

        network = self._network
        with evaluating(network):
            if not hasattr(network, "get_distribution"):
                return np.eye(actions)[network.predict(observations, deterministic=True)[0]]
            masking = {} if masks is None else {"action_masks": masks}
            tensor = network.obs_to_tensor(observations)[0]
            logits = network.get_distribution(tensor, **masking).distribution.logits
        return torch.softmax(logits.double(), dim=1).cpu().numpy()


def network_of(policy: Any) -> Any:
    """The stable-baselines3 policy that `policy` is or holds, else None."""
    library = sys.modules.get("stable_baselines3")  # Whoever holds a model has imported it.
    if library is None:
        return None
    if isinstance(policy, library.common.base_class.BaseAlgorithm):
        return policy.policy
    return policy if isinstance(policy, library.common.policies.BasePolicy) else None


def reader_of(policy: Any) -> Reader | None:
    """None where the chances cannot be read: only `predict` then says what the agent does."""
    if isinstance(policy, Reader):
        return policy
    network = network_of(policy)
    if network is None or hasattr(network, "lstm_actor") or not hasattr(network.action_space, "n"):
        return None
    library = policy.predict.__module__.split(".")[0]
    if library not in ("stable_baselines3", "sb3_contrib"):
        return None
    readable = any(hasattr(network, name) for name in ("get_distribution", "q_net", "quantile_net"))
    return Network(network) if readable else None


@contextmanager
def evaluating(module: Any) -> Iterator[None]:
    """No gradients and, for a torch module, no dropout. Its mode is put back afterwards."""
    torch = sys.modules.get("torch")
    if torch is None:
        yield
        return
    parts = list(module.modules()) if isinstance(module, torch.nn.Module) else []
    modes = [part.training for part in parts]
    for part in parts:
        part.training = False
    try:
        with torch.no_grad():
            yield
    finally:
        for part, mode in zip(parts, modes, strict=True):
            part.training = mode


def _called(function: Callable[[Any], Any], observations: Any) -> Any:
    """The function's answer to arrays or, if it takes none, to tensors."""
    module = getattr(function, "__self__", function)
    torch = sys.modules.get("torch")
    with blamed_on("the agent's function", "it must take a batch of observations"), evaluating(module):
        try:
            return function(mapped(np.array, observations))
        except (TypeError, AttributeError):
            if torch is None:
                raise
        weights = next(module.parameters(), None) if isinstance(module, torch.nn.Module) else None

        def tensor(array: Array) -> Any:
            dtype = getattr(weights, "dtype", torch.float32) if array.dtype.kind == "f" else None
            return torch.tensor(array, dtype=dtype, device=getattr(weights, "device", None))

        return function(mapped(tensor, observations))


def _as_array(answer: Any) -> Array:
    answer = getattr(answer, "probs", answer)  # Of a torch distribution.
    if hasattr(answer, "detach"):
        answer = answer.detach().cpu().double().numpy()
    return np.asarray(answer, dtype=float)


def _checked(answer: Any, observations: Any, actions: int) -> Array:
    shape = (len(flattened(observations)), actions)
    mend = f"return an array of shape {shape}, with a row for each observation and a column for each action"
    with blamed_on("reading the agent's answer", mend):
        table = _as_array(answer)
    if table.shape != shape:
        raise CasinoError(f"the agent's answer has shape {table.shape}; {mend}")
    if np.isnan(table).any():
        raise CasinoError("the agent's answer holds nan; check that its training did not diverge")
    return table
