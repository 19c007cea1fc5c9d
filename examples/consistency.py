"""The exact figures behind a table of CPT-QD-SPERL, whose casino has five bets of 10.

That manuscript simulates the values 8.07, 6.09 and 1.07, and the sums −24.15, −89.3 and −52.26.
"""

from casino_env import Preferences, get_scenario
from policies import consistency, evaluate, solve

gambler = Preferences(alpha_gain=0.88, alpha_loss=0.88, delta_gain=0.65, delta_loss=0.65, loss_aversion=2.25)
casino = get_scenario(preferences=gambler, deadline=5, win_probability=0.72)
scale = 10**0.88  # Our bets are of 1.

policies = {
    "sophisticated": solve(casino, gambler="sophisticated", coins=False).policy,
    "stop when behind": lambda wealth: wealth < 0,
    "stop when ahead": lambda wealth: wealth > 0,
}
for name, policy in policies.items():
    result = consistency(policy, casino)
    value, summed, gap = (scale * x for x in (result.values[0, 0], sum(result.values.values()), result.gap))
    print(f"{name:<17} value {value:5.2f}, summed over all states {summed:6.2f}, gap {gap:5.2f}")

print(evaluate(policies["sophisticated"]))
