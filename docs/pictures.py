"""Draw the pictures of the README and the manual again. It takes a few minutes, since it trains agents."""

import shlex
from pathlib import Path

from casino_env import Game, Preferences
from experiments import compare, compare_policies, plot_preferences
from experiments.cli import main
from experiments.report.page import plots_of

HERE = Path(__file__).parent
HANDOUT = "../experiments/teaching/assignments/inconsistency"
THREE_BETS = (
    "--deadline 3 --weighting tk --alpha-gain 1 --alpha-loss 1 --delta-gain 0.5 --delta-loss 0.5 "
    "--loss-aversion 1.5 --no-coins"
)
COMMANDS = {
    f"{HANDOUT}/three-gamblers.png": f"solve {THREE_BETS} --gambler all --tree",
    "tree.png": "embed --example open-ended --method azema-yor --tree",
    "embeddings.gif": "embed --animate",
}

if __name__ == "__main__":
    for name, command in COMMANDS.items():
        (HERE / name).unlink(missing_ok=True)
        main([*shlex.split(command), str(HERE / name)])
    plot_preferences(Preferences(1, 1, 0.5, 0.5, 1.5)).savefig(HERE / "preferences.png", dpi=110)

    new = {"run": [(0.7, "new", 2, False), (0.3, "worn", 2, False)]}
    worn = {"run": [(0.9, "worn", 2, False), (0.1, "new", -10, False)], "replace": [(1, "new", -1, False)]}
    machine = Game({"new": new, "worn": worn}, start="new", horizon=10, preferences="cvar(0.3)")
    plots_of(compare_policies({}, machine))["actions"].figure.savefig(HERE / "machine-policy.png", dpi=140)

    result = compare()
    print(result)
    result.plot("exits").figure.savefig(HERE / "exits.png", dpi=170)
