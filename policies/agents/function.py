"""A user's function of the state, as a policy."""

import inspect
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casino_env import CasinoError, HouseRules
from casino_env.common.arrays import Array
from casino_env.envs.config import observed
from policies.base import MemorylessPolicy, NotTabular


class FunctionPolicy(MemorylessPolicy):
    """A user's `f(wealth)`, which may also take `time` and `peak`, and returns the stop probability."""

    assumptions = MappingProxyType({"actions": "the function's answer is the probability of stopping"})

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
                "may take time and peak, and returns the probability of stopping. "
                "A function of observations goes in ActionProbabilities or Greedy"
            )
        if "time" in names and not rules.deadline:
            if inspect.signature(function).parameters["time"].default is inspect.Parameter.empty:
                raise CasinoError("the policy function takes time but the scenario has no deadline; set one")
            names.remove("time")
        self._function, self._names = function, names
        self.columns = observed(rules, "drawdown" if "peak" in names else "wealth")

    def stop_probability(self, wealth: ArrayLike, time: ArrayLike = 0, peak: ArrayLike = 0) -> Array:
        return np.vectorize(self._call, otypes=[float])(wealth, time, peak)

    def check_is_steady(self, states: Mapping[str, Array], stop: Array) -> None:
        """A function that draws its own random numbers would be frozen into one arbitrary policy."""
        nearest = np.argsort(np.abs(states["wealth"]) + states["time"] + states["peak"], kind="stable")[:32]
        asked = np.append(np.tile(nearest, 64), np.arange(min(len(stop), 2**16)))
        again = self.stop_probability(**{name: values[asked] for name, values in states.items()})
        if not np.array_equal(again, stop[asked], equal_nan=True):
            raise NotTabular("its function gives different answers in one state, and not the probability")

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
