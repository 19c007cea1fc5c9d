"""A stored run is reused only for the same code, and the result says so."""

import json
import sys
from pathlib import Path

import pytest

from casino_env import CasinoError, get_scenario
from experiments import sweep
from policies.learners import train

pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture(autouse=True)
def own_import_path(monkeypatch):
    monkeypatch.setattr("sys.path", sys.path.copy())


def share(**options):
    result = sweep("sweep.toml", "out", jobs=1, **options)
    return round(result.comparisons[0].policies[-1].evaluation.share, 3), result.assumptions["runs"]


@pytest.mark.parametrize(
    ("learner", "edited"),
    [
        ("from first_rule import rule\ndef learner(job): return rule\n", "first_rule.py"),
        ("def learner(job):\n    import go_between\n    return go_between.rule\n", "my_rules/inner.py"),
    ],
)
def test_an_edit_to_an_imported_module_is_noticed(learner, edited):
    Path("sweep.toml").write_text('agents = ["own.py"]\nscenarios = "barberis"\nseeds = 1')
    Path("own.py").write_text(learner)
    Path("my_rules").mkdir()
    Path("go_between.py").write_text("from my_rules.inner import rule\n")
    Path(edited).write_text("def rule(wealth): return wealth < 0\n")
    assert share() == (0.886, f"0 of 1 runs were reused from {Path('out/runs')}")
    assert share(resume=True)[1].startswith("1 of 1 runs were reused")
    Path(edited).write_text("def rule(wealth): return 1\n")
    assert share(resume=True) == (0, f"0 of 1 runs were reused from {Path('out/runs')}")
    assert len([*Path("out/runs").iterdir()]) == 2


@pytest.mark.usefixtures("few_restarts")
def test_another_release_is_named_and_fresh_keeps_the_old_runs(casino):
    Path("sweep.toml").write_text(
        'agents = ["natural-gradient"]\nscenarios = "barberis"\nseeds = 1\nsteps = 99'
    )
    share()
    [record] = Path("out").glob("runs/*/run.json")
    data = json.loads(record.read_text())
    data["versions"]["casino-env"] = "0.9"
    record.write_text(json.dumps(data))
    assert "some trained with casino-env 0.9 (now" in casino("sweep sweep.toml --out out --jobs 1").out
    result = casino("sweep sweep.toml --out out --jobs 1 --fresh --json").json
    assert "1 were moved to" in result["assumptions"]["runs"] and "trained with" not in share()[1]
    assert json.loads(Path("out/earlier-runs", record.parent.name, "run.json").read_text()) == data


@pytest.mark.usefixtures("few_restarts")
def test_two_weightings_of_one_name_share_no_checkpoint():
    def run(delta):
        scenario = get_scenario("barberis", weighting=lambda p: p**delta)
        return train("natural-gradient", scenario, steps=50, checkpoint="run.npz").curve

    assert run(0.5) == run(0.5)
    with pytest.raises(CasinoError, match="another utility or weighting function"):
        run(0.9)
