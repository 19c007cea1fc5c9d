"""Other people's policies as ours: Python functions and stable-baselines3 models."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casino_env import CasinoError, HouseRules
from casino_env.arrays import Array
from casino_env.checks import shown
from casino_env.envs.game import observed
from policies.base import MemorylessPolicy, Policy


class FunctionPolicy(MemorylessPolicy):
    """A user's `f(wealth)`, which may also take `time` and `peak`, and returns the chance of stopping."""

    def __init__(self, function: Callable[..., Any], rules: HouseRules, seed: int | None) -> None:
        super().__init__(seed)
        parameters = list(inspect.signature(function).parameters.values())
        names = [p.name for p in parameters[1:] if p.name in ("time", "peak") or p.default is p.empty]
        if (
            not parameters
            or parameters[0].name in ("obs", "observation", "time", "peak")
            or {*names} - {"time", "peak"}
        ):
            raise CasinoError(
                f"the policy function takes {inspect.signature(function)}; it must take wealth first, "
                "may take time and peak, and returns the probability of stopping"
            )
        if "time" in names and not rules.deadline:
            if inspect.signature(function).parameters["time"].default is inspect.Parameter.empty:
                raise CasinoError("the policy function takes time but the scenario has no deadline; set one")
            names.remove("time")
        self._function, self._names = function, names
        self.columns = observed(rules, "drawdown" if "peak" in names else "wealth")

    def stop_probability(self, wealth: ArrayLike, time: ArrayLike = 0, peak: ArrayLike = 0) -> Array:
        return np.vectorize(self._call, otypes=[float])(wealth, time, peak)

    def _call(self, wealth: int, time: int, peak: int) -> float:
        known = {"time": int(time), "peak": int(peak)}
        extra = {name: known[name] for name in self._names}
        try:
            answer = self._function(int(wealth), **extra)
            # An undefined state is an error only if the policy can get there.
            return np.nan if answer is None else float(answer)
        except LookupError:
            return np.nan
        except (Exception, SystemExit) as error:
            state = ", ".join(f"{name} {value}" for name, value in {"wealth": wealth, **extra}.items())
            raise CasinoError(
                f"the policy function failed at {state}: {type(error).__name__}: {error}"
            ) from error


class ModelPolicy(MemorylessPolicy):
    """The action probabilities of an actor-critic model, or the greedy action of a DQN."""

    def __init__(self, model: Any, rules: HouseRules, seed: int | None, normalizer: Any = None) -> None:
        super().__init__(seed)
        self._model = model
        self._normalizer = normalizer or model.get_vec_normalize_env()
        layouts = {(len(names),): names for names in (observed(rules, "wealth"), observed(rules, "drawdown"))}
        if model.observation_space.shape not in layouts:
            raise CasinoError(
                f"the model reads observations of shape {model.observation_space.shape} "
                "and this scenario gives "
                f"{' or '.join(map(str, layouts))}; use the scenario that it was trained on"
            )
        self.columns = layouts[model.observation_space.shape]

    def stop_probability(self, wealth: ArrayLike, time: ArrayLike = 0, peak: ArrayLike = 0) -> Array:
        known = {"wealth": wealth, "time": time, "peak": peak}
        states = np.stack(np.broadcast_arrays(*(known[name] for name in self.columns)), axis=-1)
        rows = states.reshape(-1, len(self.columns)).astype(np.float32)
        parts = [self._ask(rows[start : start + 2**14]) for start in range(0, len(rows), 2**14)]
        return np.concatenate(parts).reshape(states.shape[:-1])

    def _ask(self, rows: Array) -> Array:
        import torch

        policy = self._model.policy
        if self._normalizer is not None:
            rows = self._normalizer.normalize_obs(rows)
        if not hasattr(policy, "get_distribution"):
            return 1.0 - policy.predict(rows, deterministic=True)[0]
        policy.set_training_mode(False)
        with torch.no_grad():
            logits = policy.get_distribution(policy.obs_to_tensor(rows)[0]).distribution.logits
        return torch.softmax(logits.double(), dim=1)[:, 0].cpu().numpy()


def adapt(policy: Any, rules: HouseRules, seed: int | None = None, normalizer: Any = None) -> Any:
    """One of our policies wherever its probabilities can be read; otherwise the object as it is."""
    if isinstance(policy, Policy):
        return policy
    if _is_readable_model(policy):
        return ModelPolicy(policy, rules, seed, normalizer)
    if hasattr(policy, "predict"):
        return policy
    if callable(policy):
        return FunctionPolicy(policy, rules, seed)
    raise CasinoError(
        f"{shown(policy)} is not a policy; pass a function of wealth, or an object with predict()"
    )


def _is_readable_model(model: Any) -> bool:
    library = sys.modules.get("stable_baselines3")  # Whoever holds a model has imported it.
    if library is None or not isinstance(model, library.common.base_class.BaseAlgorithm):
        return False
    recurrent = hasattr(model.policy, "lstm_actor")
    return not recurrent and (hasattr(model.policy, "get_distribution") or isinstance(model, library.DQN))
