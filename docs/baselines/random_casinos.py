"""Train two of our agents on 60 random bounded casinos, and write their shares to random_casinos.csv.

Run `python docs/baselines/random_casinos.py`. It takes about ten minutes on one core.
The agents were tuned on casinos with seeds below 4000, so these begin there.
"""

import csv
from itertools import count, islice
from pathlib import Path

from experiments.benchmarks.waiting import random_casino
from policies import evaluate, solve
from policies.learners import train

AGENTS, STEPS = ("natural-gradient", "ppo"), 2_000_000
FIRST_SEED, CASINOS = 4000, 60
LEAST_OPTIMUM = 0.02  # A share of an optimum near 0 says little.


def casinos():
    for seed in count(FIRST_SEED):
        scenario = random_casino(seed)
        optimum = solve(scenario, gap=1e-4, time_limit=20)
        if optimum.value >= LEAST_OPTIMUM:
            yield seed, scenario, optimum


if __name__ == "__main__":
    with Path(__file__).with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["seed", "weighting", "optimum", "gap", *AGENTS])
        for seed, scenario, optimum in islice(casinos(), CASINOS):
            row = [seed, scenario.preferences.weighting, f"{optimum.value:.6f}", f"{optimum.gap:.1e}"]
            for agent in AGENTS:
                policy = train(agent, scenario, steps=STEPS, seed=seed).policy
                row.append(f"{100 * evaluate(policy, scenario, optimum=optimum).share:.2f}")
            table.writerow(row)
            print(*row, flush=True)
