"""Actions as agents pass them: Python and NumPy integers, arrays and torch tensors."""

from typing import Any

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.checks import CasinoError, shown


def checked_action(action: Any) -> int:
    """0 or 1, from an integer, or from an array or a tensor that holds one."""
    holds_one = hasattr(action, "item") and (not action.shape or set(action.shape) == {1})
    value = action.item() if holds_one else action
    if not isinstance(value, int) or value not in (0, 1):
        raise CasinoError(f"the action is {shown(action)}; use the integer 0 to stop or 1 to bet")
    return int(value)


def checked_actions(actions: Any, num_envs: int) -> Array:
    """An integer for each env, from shape (n,) or (n, 1). The caller checks that they are 0 or 1."""
    if type(actions) is not np.ndarray:
        actions = np.asarray(actions.cpu() if hasattr(actions, "cpu") else actions)
    if actions.shape not in ((num_envs,), (num_envs, 1)) and (actions.shape, num_envs) != ((), 1):
        raise CasinoError(f"got actions of shape {actions.shape}; give one for each of {num_envs} envs")
    if actions.dtype.kind not in "iub":
        raise CasinoError(f"the actions are {shown(actions)}; use the integers 0 to stop and 1 to bet")
    return actions.reshape(num_envs)
