import importlib
import subprocess
import sys
from importlib.resources import files

import pytest
from plain import ENV

LAYERS = ["casino_env", "policies", "experiments"]
PROMISED = {
    "casino_env": "SCENARIOS CasinoEnv CasinoError CasinoVectorEnv Distribution Game GeometricTail "
    "HouseRules Lottery PowerTail PracticeOptions Preferences RiskReward Scenario betting_game get_game "
    "get_scenario mixed_geometric",
    "casino_env.sb3": "CasinoVecEnv RiskReplayBuffer VecRiskReward",
    "policies": "ActionProbabilities AzemaYor Consistency Diagnosis Estimate Evaluation GameTable Greedy "
    "MarkovianCoin NoOptimum PolicyTable Solution average_policy can_reach consistency diagnose estimate "
    "estimate_agent evaluate peak_bound root_rule solve tabulate",
    "policies.learners": "AGENTS Job LinearLogits Run TrackJob train",
    "policies.learners.sb3": "Annealing HatFeatures RegretCallback settings training_env",
    "experiments": "Comparison Suite bench check_assignment compare compare_policies copy_assignment embed "
    "entry_map grade load_run play plot_preferences plot_tree read_game read_law read_lotteries read_policy "
    "read_scenario suite sweep train_and_save write_policy",
}


def loaded_by(code, folder):
    listing = "; import sys; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code + listing], cwd=folder, capture_output=True, check=True)
    return set(done.stdout.decode(errors="replace").splitlines()[-1].split())


@pytest.mark.parametrize("layer", LAYERS)
def test_each_package_ships_its_types(layer):
    assert (files(layer) / "py.typed").is_file()


@pytest.mark.parametrize("name", PROMISED)
def test_the_public_names(name):
    module = importlib.import_module(name)
    assert module.__all__ == PROMISED[name].split()
    assert all(hasattr(module, public) for public in module.__all__)


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import casino_env", "torch matplotlib numba scipy"),
        ("import policies, policies.learners", "torch matplotlib"),
        ("from experiments.cli import main; main(['--help'])", "numpy gymnasium"),
        ("from experiments.cli import main; assert not main(['embed'])", "torch matplotlib"),
        (
            "from experiments.cli import main; assert not main(['value', '--example', 'geometric'])",
            "torch matplotlib",
        ),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, absent, tmp_path):
    assert not loaded_by(code, tmp_path) & set(absent.split())


def test_the_env_works_beside_a_users_own_policies_file(tmp_path):
    (tmp_path / "policies.py").write_text("raise SystemExit(1)")
    code = f"import gymnasium as gym; gym.make('casino_env:{ENV}'); gym.make_vec('{ENV}', 2)"
    assert "policies" not in loaded_by(code, tmp_path)


def test_it_runs_where_no_cache_can_be_written(tmp_path):
    code = (
        "import tempfile, unittest.mock as mock; "
        "tempfile.TemporaryFile = mock.Mock(side_effect=PermissionError); "
        "import policies; from casino_env.walk import grid; "
        "assert type(grid.timed_arrivals.machine_code._cache).__name__ == 'NullCache'; "
        "assert policies.evaluate(lambda wealth: 1, 'barberis', optimum=policies.NoOptimum('')).value == 0"
    )
    assert "policies" in loaded_by(code, tmp_path)
