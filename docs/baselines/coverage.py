"""How often the 95% interval of a simulated value holds the exact one, and how wide it is.

It simulates each of five policies 200 times, with 200 and with 10,000 episodes.
"""

import numpy as np

from policies import evaluate, solve, tabulate

SEEDS = 200
CASES = {
    "the optimum of `long-night`": ("long-night", None),
    "the optimum of `barberis`": ("barberis", None),
    "the optimum of `table-limit`": ("table-limit", None),
    "stop 2 below the peak, on `long-night`": ("long-night", lambda wealth, peak: wealth <= peak - 2),
    "stop with probability 0.2, on `house-edge`": ("house-edge", lambda wealth: 0.2),
}

for name, (scenario, rule) in CASES.items():
    best = solve(scenario)
    policy = tabulate(rule or best.policy, scenario)
    value = evaluate(policy, scenario, optimum=best).value
    cells = [name, f"{value:.3f}"]
    for episodes in (200, 10_000):
        results = (
            evaluate(policy, scenario, episodes=episodes, seed=seed, optimum=best) for seed in range(SEEDS)
        )
        low, high = np.array([result.intervals["value"] for result in results]).T
        cells += [f"{np.mean((low <= value) & (value <= high)):.1%}", f"{np.mean(high - low):.3f}"]
    print("|", " | ".join(cells), "|")
