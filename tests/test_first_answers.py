"""A tiny problem needs no compiled code, and gets the same bits without it."""

import copy
import subprocess
import sys

import numpy as np
import pytest

from casino_env import get_game
from casino_env.common.compiled import always_compiled, compiled
from casino_env.finite import rounded
from experiments.benchmarks.games import _random_game
from experiments.benchmarks.waiting import MACHINE
from policies import diagnose, evaluate, solve


def test_the_first_calls_do_not_load_the_compiler():
    code = "from casino_env.common.compiled import compiled; compiled.python_seconds = 60  # On any machine."
    code += MACHINE % "horizon=10"
    code += "evaluate(lambda wealth: wealth < 0, 'barberis'); import sys; print('numba' in sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout
    assert "10.8755" in printed and printed.split()[-1] == "False"


def test_python_and_machine_code_give_the_same_bits(monkeypatch):
    calls = {}
    call = compiled.__call__

    def record(kernel, *arguments):
        if kernel.small and len(calls.setdefault(kernel, [])) < 4:
            calls[kernel].append(copy.deepcopy(arguments))
        return call(kernel, *arguments)

    with monkeypatch.context() as patch, always_compiled():
        patch.setattr(compiled, "__call__", record)
        for preferences in ("evar(0.3)", "cvar(0.3)", "tversky-kahneman-1992"):
            game = get_game(_random_game(3, horizon=3), preferences=preferences)
            diagnose(lambda state: [0.2, 0.3, 0.5], game, optimum=solve(game))
        evaluate(lambda state: 0, _random_game(3, discount=0.5, preferences="mean-cvar(0.3,0.5)"))
        for scenario in ("barberis", "table-limit"):
            diagnose(lambda wealth: 0.3, scenario, optimum=solve(scenario, gap=1e-5))

    assert len(calls) >= 17
    for kernel, recorded in calls.items():
        for arguments in recorded:
            twins = copy.deepcopy(arguments)
            with np.errstate(all="ignore"):
                in_python = kernel.function(*arguments), arguments
            np.testing.assert_equal(in_python, (kernel.machine_code(*twins), twins), kernel.__name__)


def test_the_memory_of_a_score_follows_the_gap(monkeypatch):
    """The limits are scaled down, so that the default width is out of reach, as with 500 states."""
    game = _random_game(20, 0, discount=0.7, preferences="cvar(0.2)")
    best = solve(game, gap=1)
    monkeypatch.setattr(rounded, "USUAL_CELLS", 2e5)
    monkeypatch.setattr(rounded, "MAX_CELLS", 6e5)
    cells = []
    begin = rounded._BackwardPass.begin
    monkeypatch.setattr(
        rounded._BackwardPass, "begin", lambda own, unit: cells.append(len(own.chosen)) or begin(own, unit)
    )

    def score(**options):
        cells.clear()
        low, high = evaluate(lambda state: 0, game, optimum=best, **options).intervals["value"]
        return high - low, max(cells)

    width, usual = score()
    narrower, more = score(gap=width / 2)
    assert usual == pytest.approx(2e5, rel=0.05) and narrower <= width / 2 and more > 2 * usual
