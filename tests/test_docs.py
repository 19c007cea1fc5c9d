import ast
import inspect
import re
import runpy
from pathlib import Path

import pytest
from test_docstrings import PUBLIC

import policies
from experiments.studies.sweep import read_sweep
from policies.learners.catalog import Agent

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(python|sh|csv|toml) ?(\S*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def brief(code):
    return re.sub(r"\b\d_000_000\b", "20_000", code)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_the_examples_end_with_an_exact_score(script, capsys):
    exec(compile(brief(script.read_text("utf-8")), script, "exec"), {})
    assert re.search(r"^exact\n.*\nObjective: .*\nvalue .*\nregret .*\nshare ", capsys.readouterr().out, re.M)


def test_the_readme_shows_the_first_example():
    code = next(text for _, _, text in blocks(ROOT / "README.md") if "PPO" in text)
    assert (ROOT / "examples/stock_ppo.py").read_text("utf-8").endswith(code) and code.count("\n") <= 10


@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.name)
@pytest.mark.usefixtures("few_restarts")
def test_the_samples_run(page, casino, monkeypatch):
    monkeypatch.setattr(Agent, "budget", lambda *_: 1000)
    names = {}
    for language, file, text in blocks(page):
        if file:
            Path(file).write_text(text, "utf-8")
            if language == "python":
                compile(text, file, "exec")
        elif language == "python":
            exec(compile(brief(text), page, "exec"), names)
        elif language == "toml":  # An assignment.
            Path("assignment.toml").write_text(text, "utf-8")
            Path("handout.md").write_text("A handout.")
            casino("assignment . --check --students 2")
        else:
            for program, rest in (line.split(" ", 1) for line in text.splitlines()):
                {"casino": casino, "python": lambda path: runpy.run_path(path, run_name="__main__")}[program](
                    rest
                )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_baselines_sweeps_are_valid():
    runs = {path.stem: len(read_sweep(path)) for path in ROOT.glob("docs/baselines/*.toml")}
    assert runs == {
        "main": 125,
        "carry-over": 60,
        "rewards": 10,
        "wide-table": 5,
        "peak": 20,
        "peak-unseen": 6,
    }


def test_the_tutorial_runs(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path)
    printed = "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", []))
    assert "AzemaYor: 100% of the optimum" in printed


PRIVATE_WORDS = re.compile(
    r"\b(laws?|lanes?|doors?|plans?|nights?|tastes?|mends?|hat features?|(?<!Markovian )coins?"
    r"|in practice(?! mode)|practice play)\b",
    re.I,
)


def prose(text):
    """The text without code, link targets, quoted values, and names with a hyphen or an underscore."""
    text = re.sub(r"^```.*?^```|`[^`]*`|\"\w+\"|\]\([^)]*\)|>>> [^\n]*", "", text, flags=re.M | re.S)
    return " ".join(re.sub(r"\w*[-_][\w-]+", "", text).split())


def test_the_manual_the_handouts_and_the_public_docstrings_use_the_fields_words():
    files = [*PAGES, ROOT / "CHANGELOG.md", *ROOT.glob("experiments/teaching/assignments/*/handout.md")]
    texts = {str(file): file.read_text("utf-8") for file in files}
    for name, thing in PUBLIC.items():
        texts[name] = re.sub(r"^    \w+: ", "", inspect.getdoc(thing), flags=re.M)  # Argument names stay.
    found = {name: words for name, text in texts.items() if (words := PRIVATE_WORDS.findall(prose(text)))}
    assert found == {}


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("examples/other_libraries/*.py")), ids=lambda script: script.name
)
def test_the_recipes_for_other_libraries_import_only_names_that_we_have(script):
    imports = [node for node in ast.parse(script.read_text("utf-8")).body if isinstance(node, ast.ImportFrom)]
    [ours] = [node for node in imports if node.module == "policies"]
    assert {alias.name for alias in ours.names} <= {*policies.__all__}
