import atexit
import gc
import json
import os
import shlex
import shutil
import tempfile
from dataclasses import dataclass

import pytest

# The tests already use every core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("LOKY_MAX_CPU_COUNT", "1")  # A test of several workers asks for them with `jobs`.
# With torch loaded a full collection takes half a second, and the default makes them often.
gc.set_threshold(100_000)
if "PYTEST_XDIST_WORKER" not in os.environ:  # The workers inherit it, and so share what they have solved.
    os.environ["CASINO_CACHE"] = tempfile.mkdtemp(prefix="casino-cache-")
    atexit.register(shutil.rmtree, os.environ["CASINO_CACHE"], ignore_errors=True)


@pytest.fixture(autouse=True, scope="session")
def quiet_compiler():
    """Its notice would come in whichever test happens to compile first."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("casino_env.common.compiled.QUIET_SECONDS", float("inf"))
        yield


def pytest_addoption(parser):
    parser.addoption(
        "--slow", action="store_true", help="Also run the tests and the cases that are marked slow."
    )


def pytest_collection_modifyitems(config, items):
    for item in items:
        mark = item.get_closest_marker("slow")
        if mark and not config.getoption("slow") and is_slow(item, mark):
            item.add_marker(pytest.mark.skip(reason="It is slow, and runs with --slow."))


def is_slow(item, mark):
    if "but" in mark.kwargs:
        return item.callspec.id not in mark.kwargs["but"]
    return not mark.args or item.callspec.id in map(str, mark.args)


@dataclass
class Output:
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        return json.loads(self.out, parse_constant=refuse)


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def casino(here, capsys):
    """Runs a command line, given as one text, and checks its exit status."""
    from experiments.cli import main

    def run(line, status=0):
        capsys.readouterr()
        output = Output(main(shlex.split(line)), *capsys.readouterr())
        assert output.status == status, output.err
        return output

    return run


@pytest.fixture(autouse=True)
def pictures(request, monkeypatch):
    """A report's plots are always built. Rendering them takes seconds, so only marked tests do that."""
    if "pictures" not in request.keywords and "casino_env" not in request.path.parent.name:
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *arguments, **options: None)


@pytest.fixture(autouse=True)
def confirmation(request, monkeypatch):
    """Each exact score is confirmed by real play. Only marked tests play as long as users' scores do."""
    if "full_confirmation" not in request.keywords and "casino_env" not in request.path.parent.name:
        monkeypatch.setattr("policies.evaluation.confirmation.FUNCTION_DECISIONS", 1000)
        monkeypatch.setattr("policies.evaluation.confirmation.AGENT_DECISIONS", 400)


@pytest.fixture
def few_restarts(monkeypatch):
    """The natural gradient ends with seconds of restarts, which only a test of its learning needs."""
    monkeypatch.setattr("policies.baselines.natural_gradient.THRESHOLDS", (2, float("inf")))
    monkeypatch.setattr("policies.baselines.natural_gradient.ROUNDS", ((2, 2), (10, 1)))


@pytest.fixture
def no_nodes(monkeypatch):
    """Even a tiny game is then rounded, and coarsely, so that a wrong allowance shows."""
    from casino_env.finite import nodes, rounded, world

    monkeypatch.setattr(nodes, "MAX_NODES", 0)
    monkeypatch.setattr(nodes, "MAX_OUTCOMES", 0)
    monkeypatch.setattr(rounded, "FIRST_POINTS", 64)
    monkeypatch.setattr("policies.solvers.finite.solve.SAMPLED_EPISODES", 100)
    world._unfolded.cache_clear()
    yield
    world._unfolded.cache_clear()
