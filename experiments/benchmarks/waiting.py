"""The measurements of work for which a user waits: hard optima, large files, a class, and two cores."""

import json
import math
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from casino_env import Scenario, get_scenario
from experiments.benchmarks.timing import Measurement
from experiments.files.laws import read_law
from experiments.teaching.grading import grade
from policies import solve

LOSS_RIDER = "gloeckner-pachur-2012"
RANDOM_CASINOS = 200
MACHINE = """
from casino_env import Game
from policies import evaluate, solve

new = {"run": [(0.7, "new", 2, False), (0.3, "worn", 2, False)]}
worn = {"run": [(0.9, "worn", 2, False), (0.1, "new", -10, False)], "replace": [(1, "new", -1, False)]}
game = Game({"new": new, "worn": worn}, start="new", preferences="cvar(0.3)", %s)
print(evaluate(lambda state: "run", game), solve(game))
"""


def seconds_of(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def in_a_new_process(code: str, **variables: str) -> float:
    """Return the seconds that `code` takes with nothing cached in memory."""
    command = [sys.executable, "-P", "-c", code]
    run = partial(subprocess.run, command, env=os.environ | variables, check=True, capture_output=True)
    return seconds_of(run)


def random_casino(seed: int) -> Scenario:
    rng = random.Random(seed)
    family = ("power", "tk", "prelec", "log-odds", "wang", "cvar", "points")[seed % 7]
    parameters = {
        "log-odds": f"(elevation={rng.uniform(0.6, 1.2):.2f})",
        "wang": f"({rng.uniform(-0.8, 0.5):.2f})",
        "cvar": f"({rng.uniform(0.1, 0.6):.2f})",
        "points": f"(0.1:{rng.uniform(0.1, 0.3):.2f}, 0.9:{rng.uniform(0.6, 0.9):.2f})",
    }
    ranges = dict.fromkeys(("alpha_gain", "alpha_loss"), (0.5, 1.0)) | {"loss_aversion": (1.0, 2.5)}
    ranges |= dict.fromkeys(("delta_gain", "delta_loss"), (0.4, 0.9))
    if family in ("wang", "cvar"):
        ranges["win_probability"] = (0.55, 0.75)
    else:
        ranges["win_probability"] = (0.47, 0.55)
    limits = {"max_win": rng.randint(2, 30), "max_loss": rng.randint(2, 30)}
    if rng.random() < 0.3:
        rules = limits
    else:
        rules = {"deadline": rng.randint(3, 40)}
    settings = {name: round(rng.uniform(*ends), 2) for name, ends in ranges.items()}
    return get_scenario("open-ended", weighting=family + parameters.get(family, ""), **settings, **rules)


def seconds_to_close(scenario: Scenario, share: float, most: float) -> float:
    """Until the gap is that share of the value, or 1e-6. It is infinite if that takes longer than `most`."""
    started = time.perf_counter()
    gap = max(share * solve(scenario, gap=0.05, time_limit=most).value, 1e-6)
    left = max(most - (time.perf_counter() - started), 0.01)
    is_closed = (solve(scenario, gap=gap, time_limit=left).gap or 0) <= 1.001 * gap
    if is_closed:
        return time.perf_counter() - started
    return math.inf


def loss_riders(turns: int) -> Iterator[Measurement]:
    solve(get_scenario("barberis", preferences=LOSS_RIDER))
    for deadline, share, target in ((26, 1e-5, 20), (100, 2e-3, 30)):
        seconds = seconds_to_close(
            get_scenario("barberis", preferences=LOSS_RIDER, deadline=deadline), share, target
        )
        yield Measurement(
            f"solve {LOSS_RIDER}, {deadline} bets, to {share:g} of its value", "s", seconds, None, target
        )
    call = "from casino_env import *; from policies import *; evaluate(lambda w: w > 0, get_scenario({}))"
    ours, peer = (
        in_a_new_process(call.format(one))
        for one in (f"'long-night', preferences='{LOSS_RIDER}'", "'deadline-50'")
    )
    yield Measurement(f"evaluate with {LOSS_RIDER}, on deadline-50", "s", ours, peer, 2)


def random_casinos(turns: int) -> Iterator[Measurement]:
    still_open = sum(
        math.isinf(seconds_to_close(random_casino(seed), 1e-4, 10)) for seed in range(RANDOM_CASINOS)
    )
    name = f"{RANDOM_CASINOS} random casinos not solved to 1e-4 in 10 s"
    yield Measurement(name, "%", 100 * still_open / RANDOM_CASINOS, None, 3)


def large_inputs(turns: int) -> Iterator[Measurement]:
    with tempfile.TemporaryDirectory() as folder:
        for number in range(1000):
            answers = {
                "assignment": "embeddings",
                "student": f"s{number}",
                "course": "bench",
                "answers": {"expected_bets": 1},
            }
            Path(folder, f"s{number}.json").write_text(json.dumps(answers))
        yield Measurement(
            "grading 1,000 submissions", "s", seconds_of(partial(grade, folder, progress=False)), None, 30
        )
        if find_spec("openpyxl") and find_spec("python_calamine"):
            path = Path(folder, "law.xlsx")
            _write_workbook(path, 10**6)
            yield Measurement(
                "reading a workbook of 1e6 rows", "s", seconds_of(partial(read_law, path)), None, 10
            )


def _write_workbook(path: Path, rows: int) -> None:
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(["wealth", "probability"])
    for wealth in range(rows):
        sheet.append([wealth - rows // 2, 1 / rows])
    book.save(path)


def two_cores(turns: int) -> Iterator[Measurement]:
    """Measure whole commands, with their imports. The default has three runs of unequal lengths."""
    cases = (("compare", "", 3, 1.5), ("four equal runs", "agents=['ppo'], seeds=4", 4, 1.7))
    for name, arguments, runs, target in cases:
        code = "import experiments; experiments.compare(jobs={}, " + arguments + ")"
        one = in_a_new_process(code.format(1))
        two = in_a_new_process(code.format(2))
        yield Measurement(f"{name} on 2 cores, on 1", "runs/s", runs / two, runs / one, target)


def first_answers(turns: int) -> Iterator[Measurement]:
    """Measure a newcomer's first calls with empty caches, beside the same calls a second time."""
    scripts = {
        "the README's game and a score in barberis": (
            MACHINE % "horizon=10" + "print(evaluate(lambda wealth: wealth < 0, 'barberis'))",
            2,
        ),
        "that game with a discount": (MACHINE % "discount=0.9", 3),
    }
    for name, (code, target) in scripts.items():
        with tempfile.TemporaryDirectory() as folder:
            cold = in_a_new_process(code, NUMBA_CACHE_DIR=folder, CASINO_CACHE=folder)
            warm = in_a_new_process(code, NUMBA_CACHE_DIR=folder, CASINO_CACHE=folder)
        yield Measurement(f"{name}, cold and warm", "s", cold, warm, target)
