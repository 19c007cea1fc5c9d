"""The policy for nested CVaR, scored under the CVaR of the total beside that measure's own optimum.

Nested CVaR applies the measure at every step, so backward induction solves it. But it is another objective,
so its policy falls short of the best CVaR of the total.
"""

from casino_env import Game, Lottery, Preferences
from policies import evaluate, solve

HORIZON, CVAR = 10, Preferences.cvar(0.3)
P = {
    "new": {"run": [(0.7, "new", 2, False), (0.3, "worn", 2, False)]},
    "worn": {"run": [(0.9, "worn", 2, False), (0.1, "new", -10, False)], "replace": [(1, "new", -1, False)]},
}
values, actions = dict.fromkeys(P, 0), {}
for time in reversed(range(HORIZON)):
    later = dict(values)
    for state, choices in P.items():
        worth = {
            action: CVAR.value(Lottery((reward + later[onward], p) for p, onward, reward, _ in outcomes))
            for action, outcomes in choices.items()
        }
        actions[state, time] = max(worth, key=worth.get)
        values[state] = max(worth.values())

game = Game(P, start="new", horizon=HORIZON, preferences=CVAR)
print(f"Its nested value is {values['new']:.4f}, and the static optimum is {solve(game).value:.4f}.")
print(evaluate(lambda state, time: actions[state, time], game))
