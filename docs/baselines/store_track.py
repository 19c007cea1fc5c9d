"""Turn the results of a whole track on draw 0 into the baselines that ship with the package.

Run `python docs/baselines/store_track.py suite-shaped-0/results.json`.
"""

import json
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[2] / "experiments/studies"


def rounded(text):
    return round(float(text), 4)


def brief(task):
    """A task's shares, one for each budget. A failed run has none."""
    return {
        "name": task["name"],
        "score": task["score"],
        "shares": [run.get("share") for run in task["runs"]],
    }


if __name__ == "__main__":
    results = json.loads(Path(sys.argv[1]).read_text("utf-8"), parse_float=rounded)
    flags = " ".join(f"--agent {agent['name']}" for agent in results["agents"])
    stored = {key: results[key] for key in ("format_version", "suite_version", "draw", "casinos_digest")}
    stored["release"] = results["versions"]["casino-env"]
    stored["command"] = f"casino suite --track {results['track']} {flags}"
    stored["agents"] = [agent | {"tasks": [*map(brief, agent["tasks"])]} for agent in results["agents"]]
    (PACKAGE / f"suite_{results['track']}_baselines.json").write_text(json.dumps(stored) + "\n", "utf-8")
