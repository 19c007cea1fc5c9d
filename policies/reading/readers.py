"""Readers: each gives an agent's probability of every action, for a batch of the agent's own observations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from casino_env import CasinoError
from casino_env.common.arrays import Array, mend_rounding, one_hot
from casino_env.common.checks import blame, shown
from casino_env.common.labels import by_action, by_state
from casino_env.common.libraries import loaded
from policies.reading.base import PROBLEM_ATTRIBUTE
from policies.reading.isolation import evaluation_mode
from policies.reading.wrappers import flatten_batch, map_batch, take_rows
from policies.tables.base import NotTabular

CHECKED_DRAWS = 2048  # At least this many of a model's own actions are compared with what was read.


class Reader(ABC):
    description: str  # How the actions were obtained, for a result's assumptions.

    @abstractmethod
    def chances(self, observations: Any, masks: Array | None, actions: int) -> Array:
        """Compute the probability of each action. `evaluate` calls this.

        Args:
            observations: A batch of the agent's own observations.
            masks: Which actions are allowed, with shape (observations, actions), or None.
            actions: The number of actions.

        Returns:
            An array with shape (observations, actions).
        """


class ActionProbabilities(Reader):
    """An agent from any library, given by its action probabilities so that `evaluate` can be exact.

    Args:
        function: It maps a batch of n observations to probabilities with shape (n, 2). Column 0 stops and
            column 1 bets. It may work on NumPy arrays or on torch tensors, and may be a torch module.
            It may also be an array of those probabilities, with a row for each state number.

    Raises:
        CasinoError: If `function` is neither.

    Example:
        >>> agent = ActionProbabilities(lambda batch: np.tile([1.0, 0.0], (len(batch), 1)))
        >>> evaluate(agent, env=CasinoEnv("barberis")).value
        0.0
    """

    description = "the function's answers are the probabilities of the actions"

    def __init__(self, function: Any) -> None:
        if not (callable(function) or isinstance(function, Mapping) or len(np.shape(function)) >= 2):
            raise CasinoError(f"ActionProbabilities got {shown(function)}; give a function of observations")
        self.function = function

    def chances(self, observations: Any, masks: Array | None, actions: int) -> Array:
        probabilities = mend_rounding(Greedy(self.function).scores(observations, masks, actions))
        totals = probabilities.sum(axis=1, keepdims=True)
        bad = (probabilities < 0).any(axis=1) | (np.abs(totals[:, 0] - 1) > 1e-3)
        if bad.any():
            raise CasinoError(
                f"the action probabilities {probabilities[bad][0]} are negative or do not sum to 1; "
                "pass logits through a softmax over the last axis, and Q-values to Greedy"
            )
        return probabilities / totals


class Greedy(Reader):
    """An agent that takes the action with the highest Q-value, and the first action on a tie.

    In a game, it chooses among the actions that the state has.

    Args:
        q: A function from a batch of n observations to Q-values with shape (n, 2). It may also be a table
            that is read as `q[observation]`: an array by state number, or a dict. The rows and columns of a
            DataFrame or Series are matched by their labels.

    Example:
        >>> env = CasinoEnv("barberis", encoding="discrete")
        >>> evaluate(Greedy(np.zeros((env.observation_space.n, 2))), env=env).value
        0.0
    """

    description = "the action is the one with the highest Q-value, and the first on a tie"

    def __init__(self, q: Any) -> None:
        self.q = q

    @property
    def is_array(self) -> bool:
        """Whether `q` is an array with a row for each state number."""
        return not callable(self.q) and not isinstance(self.q, Mapping)

    def chances(self, observations: Any, masks: Array | None, actions: int) -> Array:
        scores = self.scores(observations, masks, actions)
        if masks is not None:
            scores = np.where(masks, np.maximum(scores, np.finfo(float).min), -np.inf)
        return one_hot(scores.argmax(axis=1), actions)

    def scores(self, observations: Any, masks: Array | None, actions: int) -> Array:
        """Look up the Q-values. `evaluate` calls this.

        Args:
            observations: A batch of the agent's own observations.
            masks: They are ignored.
            actions: The number of actions.

        Returns:
            An array with shape (observations, actions).
        """
        if callable(self.q):
            return _checked(_call_with_batch(self.q, observations), observations, actions)
        with blame("looking up the Q-table", "pass the env that it was learned on as env="):
            if self.is_array:
                values = self._from_array(observations)
            else:
                values = self._from_dict(observations)
        return _checked(values, observations, actions)

    def lacks(self, observations: Any) -> Array:
        """Find the observations that a dict of Q-values does not hold. `evaluate` calls this.

        Args:
            observations: A batch of the agent's own observations.

        Returns:
            True for each observation that is not among the keys.
        """
        return np.array([key not in self.q for key in self._keys(observations)])

    def _keys(self, observations: Any) -> list[Any]:
        by_tuple = isinstance(next(iter(self.q), ()), tuple)
        return [tuple(row) if by_tuple else row[0] for row in flatten_batch(observations).tolist()]

    def _from_array(self, observations: Any) -> Array:
        index = flatten_batch(observations)
        if index.dtype.kind not in "iu":
            raise CasinoError(
                "a Q-table is read by state number, and these observations are not whole numbers; "
                "pass env= with discrete observations, or give Greedy a function of the observations"
            )
        return _as_array(by_state(self.q))[tuple(index.T)]

    def _from_dict(self, observations: Any) -> Array:
        keys = self._keys(observations)
        blank = getattr(self.q, "default_factory", None)
        # Indexing a defaultdict would add to it.
        return np.array([by_action(blank() if blank and key not in self.q else self.q[key]) for key in keys])


class Actor(Reader):
    """A stable-baselines3 agent that samples its actions from its network's probabilities."""

    description = "the actions have the probabilities of the network, which agree with predict()"

    def __init__(self, agent: Any) -> None:
        self._agent, self._network = agent, network_of(agent)
        self._owed_draws = CHECKED_DRAWS

    def chances(self, observations: Any, masks: Array | None, actions: int) -> Array:
        import torch

        with evaluation_mode(self._network):
            tensor = self._network.obs_to_tensor(observations)[0]
            distribution = self._network.get_distribution(tensor, **masking(masks)).distribution
            self._check_against_predict(distribution.probs, observations, masks)
        return torch.softmax(distribution.logits.double(), dim=1).cpu().numpy()

    def _check_against_predict(self, probabilities: Any, observations: Any, masks: Array | None) -> None:
        """From the same random numbers, `predict` must draw the very actions that `probabilities` give.

        That notices a far smaller difference than a comparison of frequencies would.
        """
        import torch

        rows = np.resize(np.arange(len(probabilities)), max(len(probabilities), self._owed_draws))
        self._owed_draws = 0
        with torch.random.fork_rng([] if probabilities.device.type == "cpu" else [probabilities.device]):
            expected = torch.multinomial(probabilities[rows], 1, True)[:, 0].cpu().numpy()
        played = _predict(
            self._agent, take_rows(observations, rows), None if masks is None else masks[rows], False
        )
        if not np.array_equal(played, expected):
            raise NotTabular("its predict() does not follow its network's probabilities")


class Deterministic(Reader):
    """A stable-baselines3 agent that plays what its own `predict` gives without exploration."""

    description = "the actions are those of predict(deterministic=True)"

    def __init__(self, agent: Any) -> None:
        self._agent = agent

    def chances(self, observations: Any, masks: Array | None, actions: int) -> Array:
        with evaluation_mode(network_of(self._agent)):
            return one_hot(_predict(self._agent, observations, masks, True), actions)


def source_of(agent: Any) -> Any:
    """Return what the user wrote or trained, without our reader around it."""
    if isinstance(agent, ActionProbabilities):
        return agent.function
    if isinstance(agent, Greedy):
        return agent.q
    return agent


def array_of(agent: Any) -> Any:
    """Return a reader's array with a row for each state number, or None if it has none."""
    if isinstance(agent, Reader) and Greedy(source_of(agent)).is_array:
        return source_of(agent)
    return None


def masking(masks: Array | None) -> dict[str, Array]:
    if masks is None:
        return {}
    return {"action_masks": masks}


def _predict(agent: Any, observations: Any, masks: Array | None, deterministic: bool) -> Array:
    with blame("the policy's predict()", "it must take a batch of observations, and deterministic"):
        actions, memory = agent.predict(observations, deterministic=deterministic, **masking(masks))
    if memory is not None:
        raise NotTabular("its predict() has a memory")
    return np.ravel(actions).astype(int)


def network_of(policy: Any) -> Any:
    """Return the stable-baselines3 policy that `policy` is or holds, else None."""
    library = loaded("stable_baselines3")  # Whoever holds a model has imported it.
    if library is None:
        return None
    if isinstance(policy, library.common.base_class.BaseAlgorithm):
        return policy.policy
    if isinstance(policy, library.common.policies.BasePolicy):
        return policy
    return None


def is_ours(model: Any) -> bool:
    """Tell whether we trained a model, or made its network.

    It then reads the env with no wrapper of a user.
    """
    extractor = getattr(network_of(model), "features_extractor_class", object)
    return hasattr(model, PROBLEM_ATTRIBUTE) or extractor.__module__.startswith("policies.")


def is_value_based(agent: Any) -> bool:
    """Tell whether its random actions are only exploration, as in any DQN built on stable-baselines3."""
    network = network_of(agent)
    has_q_values = any(hasattr(network, name) for name in ("q_net", "quantile_net", "qf_state"))
    return (
        network is not None
        and not hasattr(network, "get_distribution")
        and (hasattr(agent, "exploration_rate") or (network is agent and has_q_values))
    )


def reader_of(agent: Any, deterministic: bool) -> Reader | None:
    """None where the probabilities cannot be read: only playing `predict` then shows what the agent does."""
    if isinstance(agent, Reader):
        return agent
    network = network_of(agent)
    if network is None or hasattr(network, "lstm_actor") or not hasattr(network.action_space, "n"):
        return None
    if deterministic:
        return Deterministic(agent)
    if hasattr(network, "get_distribution"):
        return Actor(agent)
    return None


def _call_with_batch(function: Callable[[Any], Any], observations: Any) -> Any:
    """Return the function's answer to the first form of the observations that it takes."""
    owner = getattr(function, "__self__", function)
    errors = []
    with blame("the agent's function", "it must take a batch of observations"), evaluation_mode(owner):
        for convert in _input_forms(owner):
            try:
                return function(map_batch(convert, observations))
            except Exception as error:
                errors.append(error)
        # These two mostly say that the form was wrong, and so hide the real cause.
        raise next(
            (error for error in errors if not isinstance(error, (TypeError, AttributeError))), errors[0]
        )


def _input_forms(owner: Any) -> list[Callable[[Array], Any]]:
    """Arrays, and tensors of both precisions. A torch module is first given tensors like its weights."""
    torch = loaded("torch")
    if torch is None:
        return [np.array]

    def tensors(dtype: Any, device: Any = None) -> Callable[[Array], Any]:
        return lambda array: torch.tensor(
            array, dtype=dtype if array.dtype.kind == "f" else None, device=device
        )

    forms: list[Callable[[Array], Any]] = [np.array, tensors(torch.float32), tensors(torch.float64)]
    if isinstance(owner, torch.nn.Module) and (weights := next(owner.parameters(), None)) is not None:
        forms.insert(0, tensors(weights.dtype, weights.device))
    return forms


def _as_array(answer: Any) -> Array:
    answer = getattr(answer, "probs", answer)  # Of a torch distribution.
    if hasattr(answer, "detach"):
        answer = answer.detach().cpu().double().numpy()
    return np.asarray(by_action(answer), dtype=float)


def _checked(answer: Any, observations: Any, actions: int) -> Array:
    shape = (len(flatten_batch(observations)), actions)
    fix = f"return an array of shape {shape}, with a row for each observation and a column for each action"
    with blame("reading the agent's answer", fix):
        table = _as_array(answer)
    if table.shape != shape:
        raise CasinoError(f"the agent's answer has shape {table.shape}; {fix}")
    if np.isnan(table).any():
        raise CasinoError("the agent's answer holds nan; check that its training did not diverge")
    return table


def last_inputs(model: Any) -> Any:
    """Return the last batch that the network saw, or None."""
    return getattr(model, "_last_obs", None)


def last_original_inputs(model: Any) -> Any:
    """That batch as it was before any `VecNormalize`, or None."""
    return getattr(model, "_last_original_obs", None)


def own_env_of(agent: Any) -> Any:
    """Return a live model's env, or None."""
    if network_of(agent) not in (None, agent):
        return agent.get_env()
    return None
