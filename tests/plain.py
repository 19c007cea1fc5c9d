"""Slow, obvious versions of the maths, which share no code with the product."""

import math
import random
from collections import defaultdict
from fractions import Fraction
from itertools import product

import gymnasium as gym
import numpy as np

ENV = "casino_env/Casino-v1"
PRACTICE = "casino_env/Practice-v0"
BOUNDED = ("table-limit", "deadline-50", "barberis", "long-night", "house-edge")
SMALL_LAW = {k: Fraction(n, 8) for k, n in {-3: 1, -1: 3, 0: 1, 1: 1, 2: 1, 3: 1}.items()}


def weight(kind, delta, p):
    p = min(max(p, 0), 1)
    if p in (0, 1) or kind == "power":
        return p**delta
    if kind == "tk":
        return p**delta / (p**delta + (1 - p) ** delta) ** (1 / delta)
    return math.exp(-((-math.log(p)) ** delta))


def cpt(tastes, law):
    """By decision weights, as Tversky and Kahneman write it."""
    total, whole = 0.0, sum(map(Fraction, law.values()))
    for k in law:
        sign = 1 if k > 0 else -1
        alpha, delta = (
            (tastes.alpha_gain, tastes.delta_gain) if k > 0 else (tastes.alpha_loss, tastes.delta_loss)
        )
        beyond = sum(Fraction(mass) for x, mass in law.items() if sign * x > sign * k)
        outer, inner = (
            weight(tastes.weighting, delta, float(p / whole)) for p in (beyond, beyond + Fraction(law[k]))
        )
        total += (inner - outer) * abs(k) ** alpha * (1 if k > 0 else -tastes.loss_aversion)
    return total


def ended(rules, wealth, time):
    return time == rules.deadline or wealth == rules.max_win or -wealth == rules.max_loss


def play_out(stop, rules, start=0, first=0):
    """The exit law, the law of the peak and the expected bets of `stop(wealth, time, peak)`."""
    p, states = rules.win_probability, {(start, start): 1.0}
    law, peaks, bets, time = defaultdict(float), defaultdict(float), 0.0, first
    while states and (rules.deadline or sum(states.values()) > 1e-15):
        later = defaultdict(float)
        for (wealth, peak), mass in states.items():
            chance = 1 if ended(rules, wealth, time) else stop(wealth, time, peak)
            law[wealth] += mass * chance
            peaks[peak] += mass * chance
            if chance < 1:
                bets += mass * (1 - chance)
                later[wealth + 1, max(peak, wealth + 1)] += mass * (1 - chance) * p
                later[wealth - 1, peak] += mass * (1 - chance) * (1 - p)
        states, time = later, time + 1
    return {k: mass for k, mass in law.items() if mass}, dict(peaks), bets


def plans(rules, time=0, reached=(0,)):
    """Every plan without coins that reads time and wealth, as the set of states where it bets."""
    free = [wealth for wealth in reached if not ended(rules, wealth, time)]
    for choice in product((False, True), repeat=len(free)):
        betting = [wealth for wealth, bet in zip(free, choice, strict=True) if bet]
        onward = sorted({wealth + step for wealth in betting for step in (-1, 1)})
        for rest in plans(rules, time + 1, onward) if betting else [set()]:
            yield rest | {(time, wealth) for wealth in betting}


def law_of_plan(plan, rules, start=0, first=0):
    return play_out(lambda wealth, time, peak: (time, wealth) not in plan, rules, start, first)[0]


def backward_induction(payoff, rules):
    low, high = rules.wealth_range()
    values = {k: payoff(k) for k in range(low, high + 1)}
    p = rules.win_probability
    for _ in range(rules.deadline or 20_000):
        values |= {
            k: max(payoff(k), p * values[k + 1] + (1 - p) * values[k - 1]) for k in range(low + 1, high)
        }
    return values[0]


def random_law(seed, p=Fraction(1, 2), reach=6):
    """A mixture of the exit laws of random intervals, so it has gaps, and bets of odds `p` reach it."""
    rng, law, ratio = random.Random(seed), defaultdict(Fraction), (1 - p) / p
    weights = [rng.randint(1, 4) for _ in range(rng.randint(1, 4))]
    law[0] += (home := rng.choice([0, 0, 1]))
    for share in weights:
        low, high = -rng.randint(1, reach), rng.randint(1, reach)
        up = Fraction(-low, high - low) if ratio == 1 else (1 - ratio**low) / (ratio**high - ratio**low)
        law[high] += share * up
        law[low] += share * (1 - up)
    return {k: mass / (sum(weights) + home) for k, mass in sorted(law.items()) if mass}


def blackwell_dubins(law, n):
    excess = (sum(mass * max(x - k, 0) for x, mass in law.items()) / (n - k) for k in range(min(law) - 1, n))
    return min(1, *excess)


def distance(law, expected):
    """The largest error in any probability of a `Distribution`."""
    return max(abs(law[k] - float(expected.get(k, 0))) for k in {*law.to_dict(), *expected})


def fits(sample, law, episodes):
    """Whether each frequency of a sampled law is within five standard errors of a `Distribution`."""
    wealth = np.union1d(sample.support(), law.support(50))
    p = law.probability(wealth)
    allowed = 5 * np.sqrt(p * (1 - p) / episodes) + 3 * (p > 0) / episodes
    return bool((np.abs(sample.probability(wealth) - p) <= allowed).all())


def random_tastes(seed):
    rng = random.Random(seed)
    return {
        "alpha_gain": rng.uniform(0.3, 1),
        "alpha_loss": rng.uniform(0.3, 1),
        "delta_gain": rng.uniform(0.3, 1),
        "delta_loss": rng.uniform(0.3, 1),
        "loss_aversion": rng.uniform(0.8, 2),
        "weighting": ("power", "tk", "prelec")[seed % 3],
    }


def some_policy(wealth, time=0, peak=0):
    return 0.1 + 0.5 * (wealth < 0) + 0.05 * (wealth % 3) + 0.2 * (peak - wealth == 1)


def play(env, steps, policy=some_policy, seed=0):
    """Play a vector env. Returns the sum of the rewards and the number of exits."""
    observations, rng, total, exits = env.reset(seed=seed)[0], np.random.default_rng(0), 0, 0
    for _ in range(steps):
        chances = policy(**env.unwrapped.decode(observations))
        observations, rewards, terminated, *_ = env.step(rng.random(env.num_envs) >= chances)
        total, exits = total + rewards.sum(), exits + terminated.sum()
    return total, exits


def random_table(seed, states=4):
    """Every state can be reached. Each of the three actions has two outcomes, with different rewards."""
    rng = random.Random(seed)

    def outcomes(state):
        p, rewards = rng.uniform(0.2, 0.8), rng.sample(range(-3, 6), 2)
        onward = (p, (state + 1) % states, rewards[0], False)
        return [onward, (1 - p, rng.randrange(states), rewards[1], rng.random() < 0.1)]

    return {state: {action: outcomes(state) for action in range(3)} for state in range(states)}


class TableEnv(gym.Env):
    def __init__(self, table):
        self.table = table
        self.observation_space = gym.spaces.Discrete(len(table))
        self.action_space = gym.spaces.Discrete(len(table[0]))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        left = self.np_random.random()
        for p, self.state, reward, ends in self.table[self.state][action]:  # noqa: B007, B020
            if (left := left - p) < 0:
                break
        return self.state, reward, ends, False, {}


def returns_of_play(env, choose, episodes, total_in=None):
    """`choose` takes the observation, the time and the total. `total_in` reads the total from an info."""
    totals = []
    env.reset(seed=0)
    for _ in range(episodes):
        observation, time, total, is_over = env.reset()[0], 0, 0, False
        while not is_over:
            observation, reward, terminated, truncated, info = env.step(choose(observation, time, total))
            time, total = time + 1, total_in(info) if total_in else total + reward
            is_over = terminated or truncated
        totals.append(total)
    return np.array(totals)


def agrees_with_play(result, env, choose, episodes=2000, total_in=None):
    """Whether the result's mean is within four standard errors of that of play."""
    totals = returns_of_play(env, choose, episodes, total_in)
    error = totals.std() * math.sqrt(1 / episodes + 1 / (getattr(result, "episodes", None) or math.inf))
    return abs(result.exit_law.mean - totals.mean()) <= 4 * error + 1e-9


MEASURES = ("cvar(0.25)", "var(0.25)", "mean-cvar(0.25, 0.5)", "wang(-0.5)", "entropic(0.4)", "evar(0.25)")


def by_definition(text, law):
    """The value of a risk measure, or of "risk-neutral", for a dict of probabilities."""
    from statistics import NormalDist

    name, _, inside = text.partition("(")
    level, *more = [Fraction(part) for part in inside.strip(")").split(",") if part] or [1]
    law = dict(sorted((x, p) for x, p in law.items() if p))
    below = {x: sum(p for y, p in law.items() if y < x) for x in law}
    mean, worst = sum(x * p for x, p in law.items()), min(law)

    def entropic(b):
        return worst - math.log(sum(p * math.exp(-b * (x - worst)) for x, p in law.items())) / b

    def distorted(p):
        normal = NormalDist()
        return round(p) if not 1e-15 < p < 1 - 1e-15 else normal.cdf(normal.inv_cdf(p) + level)

    if name == "evar":
        low, high = -8, 30
        for _ in range(70):
            one, other = (2 * low + high) / 3, (low + 2 * high) / 3
            values = [entropic(math.exp(t)) + math.log(level) / math.exp(t) for t in (one, other)]
            low, high = (one, high) if values[0] < values[1] else (low, other)
        return max(values)
    cvar = sum(x * max(min(p, level - below[x]), 0) for x, p in law.items()) / level
    return {
        "risk-neutral": lambda: mean,
        "cvar": lambda: cvar,
        "var": lambda: max(x for x in law if below[x] <= level),
        "mean-cvar": lambda: more[0] * mean + (1 - more[0]) * cvar,
        "wang": lambda: sum(
            x * (distorted(1 - below[x]) - distorted(1 - below[x] - p)) for x, p in law.items()
        ),
        "entropic": lambda: entropic(level),
    }[name]()


def tiny_mdp(seed):
    """Two actions with two outcomes each, in exact fractions, and a horizon."""
    rng, states = random.Random(seed), random.Random(seed).randint(1, 3)

    def outcomes():
        p = Fraction(rng.randint(1, 7), 8)
        return [
            (q, rng.randrange(states), Fraction(rng.randint(-20, 30), 10), rng.random() < 0.15)
            for q in (p, 1 - p)
        ]

    return {state: {0: outcomes(), 1: outcomes()} for state in range(states)}, rng.choice([1, 2, 2, 3])


def laws_of_all_policies(table, horizon, discount=1, state=0, choose=None, time=0, total=0):
    """Of every deterministic policy that may read the whole past, or only of `choose(state, time, total)`."""
    laws = []
    for action in [choose(state, time, total)] if choose else table[state]:
        branches = []
        for _, onward, reward, ends in table[state][action]:
            after = total + discount**time * reward
            is_over = ends or time + 1 == horizon
            branches.append(
                [{after: 1}]
                if is_over
                else laws_of_all_policies(table, horizon, discount, onward, choose, time + 1, after)
            )
        for parts in product(*branches):
            laws.append(law := defaultdict(Fraction))
            for (p, *_), part in zip(table[state][action], parts, strict=True):
                for x, mass in part.items():
                    law[x] += p * mass
    return laws
