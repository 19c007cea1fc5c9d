"""The right answers here are worked out from the handouts alone, as a student would."""

import csv
import json
import re
import runpy
import statistics
import zipfile
from fractions import Fraction
from functools import cache
from pathlib import Path

import pytest
from plain import blackwell_dubins, cpt, ended, law_of_plan, plans, play_out, weight

from casino_env import get_scenario
from experiments import copy_assignment, grade
from policies import solve
from policies.learners import train

pytestmark = pytest.mark.usefixtures("here")
STATES = [(time, wealth) for time in range(5) for wealth in range(-time, time + 1, 2)]


def table(stop):
    return [{"time": t, "wealth": x, "stop_probability": int(stop(x, t))} for t, x in STATES]


@cache
def best_plan(scenario, wealth=0, time=0):
    def worth(plan):
        return cpt(scenario.preferences, law_of_plan(plan, scenario.rules, wealth, time))

    return max(plans(scenario.rules, time, [wealth]), key=worth)


def cpt_answers(parameters):
    scenario = get_scenario(**parameters["scenario"])
    tastes, best = scenario.preferences, best_plan(scenario)
    value = cpt(tastes, {int(k): mass for k, mass in parameters["lottery"].items()})
    size = (value if value > 0 else -value / tastes.loss_aversion) ** (1 / tastes.alpha_gain)
    answers = {
        "one_bet": cpt(tastes, {-1: 0.5, 1: 0.5}),
        "lottery": value,
        "certainty_equivalent": size if value > 0 else -size,
        "loss_exit": cpt(tastes, play_out(lambda x, t, peak: x < 0, scenario.rules)[0]),
        "plan": table(lambda x, t: (t, x) not in best),
    }
    assert answers["one_bet"] < 0 < answers["loss_exit"]  # As the handout promises.
    return answers


def markovian(law, x):
    centre = sum(k * mass for k, mass in law.items())
    visits = sum(mass * abs(k - x) for k, mass in law.items()) - abs(x - centre)
    return float(law.get(x, 0) / (law.get(x, 0) + visits)) if visits else 1.0


def embeddings_answers(parameters):
    law, levels, rows = {int(k): Fraction(mass) for k, mass in parameters["law"].items()}, {}, []
    above = {x: sum(mass for k, mass in law.items() if k >= x) for x in law}
    psi = {x: sum(k * mass for k, mass in law.items() if k >= x) / above[x] for x in law}
    for n in range(4):
        reach, lowest = blackwell_dubins(law, n) if n else 1, max(x for x in law if psi[x] <= n)
        floors = [x for x in law if x == lowest or n < psi[x] < n + 1]
        at_least = [1, *(above[x] * (n + 1 - psi[x]) / reach for x in floors[1:]), 0]
        chance = {x: at_least[at] - at_least[at + 1] for at, x in enumerate(floors)}
        levels[n] = [[x, float(chance[x] / (1 - at_least[at + 1]))] for at, x in enumerate(floors)][::-1]
        ends = {x: Fraction(mass) / (n + 1 - x) for x, mass in chance.items()}
        ends[n + 1] = 1 - sum(ends.values())
        rows += [{"wealth": x, "peak": n, "stop_probability": markovian(ends, x)} for x in range(-4, n + 1)]
    return {
        "expected_bets": float(sum(k * k * mass for k, mass in law.items())),
        "coin": {x: markovian(law, x) for x in range(-4, 5)},
        "levels": levels,
        "peak_tail": {n: float(blackwell_dubins(law, n)) for n in range(1, 5)},
        "drawdown_table": [*rows, {"wealth": 4, "peak": 4, "stop_probability": 1}],
    }


def inconsistency_answers(parameters):
    scenario = get_scenario(**parameters["scenario"])
    tastes, rules, best = scenario.preferences, scenario.rules, best_plan(scenario)

    @cache
    def naive(x, t, peak=None):
        return (t, x) not in best_plan(scenario, x, t)

    @cache
    def wise(x, t):
        onward = play_out(lambda y, s, _: s > t and wise(y, s), rules, x, t)[0]
        return ended(rules, x, t) or cpt(tastes, onward) <= cpt(tastes, {x: 1})

    value = cpt(tastes, play_out(lambda x, t, peak: naive(x, t), rules)[0])
    if "course" in parameters:
        assert (0, 0) in best and not naive(0, 0) and not wise(0, 0)  # Staying out is never the answer.
    else:
        assert value < 0 and wise(0, 0) and not naive(-1, 1)  # As the handout promises.
    plan = table(lambda x, t: (t, x) not in best)
    return {"precommitted": plan, "naive": table(naive), "naive_value": value, "sophisticated": table(wise)}


@cache
def learned(scenario):
    return train("natural-gradient", scenario, steps=300_000).policy


def learning_answers(parameters):
    scenario, law = get_scenario(**parameters["scenario"]), {int(k): m for k, m in parameters["law"].items()}
    tastes, limit = scenario.preferences, scenario.rules.max_win
    worth = {k: cpt(tastes, {k: 1}) for k in range(-limit, limit + 1)}
    values, inner = dict(worth), range(1 - limit, limit)
    for _ in range(3000):
        values |= {k: max(worth[k], (values[k - 1] + values[k + 1]) / 2) for k in inner}
    if "course" in parameters:
        assert values[0] > 0  # Staying out is never the answer.
    else:
        assert cpt(tastes, play_out(lambda x, t, peak: values[x] == worth[x], scenario.rules)[0]) < 0

    def phi(k):
        sign = 1 if k > 0 else -1
        tails = {n: sum(mass for x, mass in law.items() if sign * x >= n) for n in range(1, abs(k) + 1)}
        slopes = {n: tastes.delta_gain * tail ** (tastes.delta_gain - 1) for n, tail in tails.items()}
        return sum((worth[sign * n] - worth[sign * (n - 1)]) * slope for n, slope in slopes.items())

    return {
        "utility_policy": {k: int(values[k] == worth[k]) for k in inner},
        "gradient": {k: phi(k) for k in law},
        "policy": learned(scenario).to_columns(),
    }


ANSWERS = {
    "cpt": cpt_answers,
    "embeddings": embeddings_answers,
    "inconsistency": inconsistency_answers,
    "learning": learning_answers,
}


def handed_out(name, student="s1", course=None):
    folder = copy_assignment(
        name, f"handouts/{len([*Path().glob('handouts/*')])}", student=student, course=course
    )
    return json.loads((folder / "parameters.json").read_text())


def submit(name, answers, student="s1", path="submission.json"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(json.dumps({"assignment": name, "student": student, "answers": answers}))
    return path


def marked(name, key, answer):
    [test] = [test for test in grade(submit(name, {key: answer}))[0].tests if test["name"] == key]
    assert test["score"] < test["max_score"]
    return test["output"]


@pytest.mark.parametrize("student", ["s1", "s2", "s3"])
@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.slow("inconsistency-s2", "inconsistency-s3", "learning-s2", "learning-s3")
def test_right_answers_get_full_marks(name, student):
    [result] = grade(submit(name, ANSWERS[name](handed_out(name, student)), student))
    assert result.score == 100, result


@pytest.mark.parametrize("name", ANSWERS)
def test_the_untouched_starter_runs_and_scores_0(casino, name):
    casino(f"assignment {name} --student s1")
    runpy.run_path(f"{name}/starter.py", run_name="__main__")
    [result] = casino(f"grade {name}/submission.json --json").json["grades"]
    assert result["score"] == 0
    handout = Path(name, "handout.md").read_text(encoding="utf-8")
    assert all(f"| `{test['name']}` | {test['max_score']} |" in handout for test in result["tests"])
    assert "already exists" in casino(f"assignment {name}", 2).err


def test_another_students_answers_lose_marks():
    assert grade(submit("cpt", cpt_answers(handed_out("cpt", "s2")), "s1"))[0].score <= 20
    assert grade(submit("cpt", cpt_answers(handed_out("cpt", " S2")), "s2"))[0].score == 100


def test_weighting_single_probabilities():
    parameters = handed_out("cpt")
    tastes = get_scenario(**parameters["scenario"]).preferences
    terms = (
        weight("tk", tastes.delta_gain, m) * cpt(tastes, {int(k): 1})
        for k, m in parameters["lottery"].items()
    )
    assert "CPT weights tails" in marked("cpt", "lottery", sum(terms))


def test_azema_yor_coins_tossed_on_every_visit():
    levels = embeddings_answers(handed_out("embeddings"))["levels"] | {4: [[4, 1]]}
    rows = [
        {"wealth": x, "peak": n, "stop_probability": dict(pairs).get(x, 0)}
        for n, pairs in levels.items()
        for x in range(-4, n + 1)
    ]
    assert "uses them on every visit" in marked("embeddings", "drawdown_table", rows)


def test_a_wrong_embedding_is_told_where_it_is_off():
    right = embeddings_answers(handed_out("embeddings"))
    assert "off at wealth 2." in marked("embeddings", "coin", right["coin"] | {2: 0.9})
    assert "bets on at wealth -4" in marked("embeddings", "coin", right["coin"] | {-4: 0.5})
    missing = marked("embeddings", "coin", {0: 0.5})
    assert "wealth -1" in missing and "limit" not in missing and "max_win" not in missing
    rows = [
        row | {"stop_probability": 0.5} if (row["wealth"], row["peak"]) == (1, 2) else row
        for row in right["drawdown_table"]
    ]
    assert "off at wealth 1, peak 2." in marked("embeddings", "drawdown_table", rows)


def test_the_handout_of_inconsistency_opens_with_the_classic_case():
    folder = copy_assignment("inconsistency", course="autumn")
    opening = (folder / "handout.md").read_text("utf-8").split("## Your case")[0].replace("−", "-")
    three_bets = get_scenario("barberis", deadline=3, alpha_gain=1, alpha_loss=1)
    for gambler in ("precommitted", "naive"):
        assert f"worth {solve(three_bets, gambler=gambler, coins=False).value:.4f}" in opening
    assert "(three-gamblers.png)" in opening and (folder / "three-gamblers.png").is_file()


@pytest.mark.parametrize("steps", ["4096", "4_000_000"])
@pytest.mark.slow("4_000_000")
def test_the_recipe_of_learning_fits_its_starter(steps):
    folder = copy_assignment("learning", student="s1", course="autumn")
    handout = (folder / "handout.md").read_text("utf-8")
    recipe = re.search(r"    from stable_baselines3.*4_000_000\)\n", handout, re.S)[0].replace(
        "4_000_000", steps
    )
    starter = (folder / "starter.py").read_text("utf-8")
    starter = starter.replace("    return None  # Your code here.", f"{recipe}    return model")
    (folder / "starter.py").write_text(starter, "utf-8")
    runpy.run_path(folder / "starter.py", run_name="__main__")
    hint = grade(folder / "submission.json")[0].tests[2]["output"]
    assert "seed=0" in recipe and "of the optimal value" in hint
    assert hint.startswith("Right") == (steps == "4_000_000")


def test_greedy_policies():
    tastes = get_scenario(**handed_out("inconsistency")["scenario"]).preferences
    one_step = table(lambda x, t: cpt(tastes, {x - 1: 0.5, x + 1: 0.5}) <= cpt(tastes, {x: 1}))
    assert "greedy" in marked("inconsistency", "precommitted", one_step)
    answers = learning_answers(handed_out("learning"))
    argmax = answers["policy"] | {"stop_probability": [*map(round, answers["policy"]["stop_probability"])]}
    assert "greedy" in marked("learning", "policy", argmax)
    assert "maximises expected utility" in marked("learning", "policy", answers["utility_policy"])
    assert "stays out" in marked("learning", "policy", {0: 1})


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.parametrize(
    "junk", ["x", [], {}, [1], {"a": {}}, [{"wealth": 10**400}], {"0": [[1]]}, True, 1e308]
)
def test_junk_in_an_answer_costs_only_that_answer(name, junk):
    keys = [test["name"] for test in grade(submit(name, {}))[0].tests]
    [result] = grade(submit(name, dict.fromkeys(keys, junk)))
    assert (result.error, result.score) == (None, 0)


def test_a_folder_becomes_a_gradebook(casino):
    names = ["=1+1", "<b>x</b>", "Zoë"]
    for number, student in enumerate(names):
        submit("cpt", cpt_answers(handed_out("cpt", student)), student, f"class/{number}/submission.json")
    Path("class/broken.json").write_text('{"answers": ')
    Path("class/code.py").write_text("open('ran', 'w')")
    assert "could not be assigned to a student:\n  code.py" in casino("grade class --out marks").out
    with Path("marks/gradebook.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = [*csv.DictReader(file)]
    assert [row["student"] for row in rows] == ["'=1+1", "<b>x</b>", "Zoë", ""]
    assert [float(row["score"]) for row in rows] == [100, 100, 100, 0]
    assert "not valid JSON" in rows[3]["error"] and not Path("ran").exists()
    results = json.loads(Path("marks", rows[1]["results"]).read_text())
    assert (results["score"], results["test_output_format"], len(results["tests"])) == (100, "text", 5)


def test_one_submission_for_gradescope(casino):
    submit("cpt", cpt_answers(handed_out("cpt")))
    casino("grade submission.json --assignment cpt --student s1 --out results")
    assert json.loads(Path("results/results.json").read_text())["score"] == 100
    casino("grade submission.json --student s2 --out other", 1)
    assert json.loads(Path("other/results.json").read_text())["score"] == 0


def marks_for_copies(name, count, course="autumn"):
    students = [f"s{number}" for number in range(count)]
    answers = {student: ANSWERS[name](handed_out(name, student, course)) for student in students}
    for student in students:
        for source in students:
            submit(name, answers[source], student, f"{name}-{course}/{student}-{source}.json")
    marks = {tuple(g.file[:-5].split("-")): g.score for g in grade(f"{name}-{course}", course=course)}
    assert [marks.pop((student, student)) for student in students] == [100] * count
    return list(marks.values())


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.slow("inconsistency", "learning")
def test_with_a_course_key_copying_does_not_pay(name):
    marks = marks_for_copies(name, 5)
    assert statistics.median(marks) <= 25 and max(marks) <= 60


@pytest.mark.parametrize("name", ANSWERS)
def test_a_course_key_goes_from_the_handout_to_the_grader(casino, name):
    casino(f"assignment {name} --student s1 --course autumn")
    runpy.run_path(f"{name}/starter.py", run_name="__main__")
    [result] = casino(f"grade {name}/submission.json --json").json["grades"]
    handout = Path(name, "handout.md").read_text(encoding="utf-8")
    assert all(f"| `{test['name']}` | {test['max_score']} |" in handout for test in result["tests"])
    assert (result["course"], sum(test["max_score"] for test in result["tests"])) == ("autumn", 100)
    assert "| expect |" not in handout
    assert "not 'spring'" in casino(f"grade {name}/submission.json --course spring", 2).err


def answer_file(student):
    return json.dumps(
        {"assignment": "cpt", "student": student, "answers": cpt_answers(handed_out("cpt", student))}
    )


EXPORTS = {
    "gradescope": "export/submission_metadata.yml export/submission_1/submission_(1).json=a "
    "export/submission_1/starter.py export/submission_1/parameters.json "
    "export/submission_2/submission.json.txt=b "
    "export/submission_3/starter.py export/submission_3/parameters.json __MACOSX/export/._x.json",
    "moodle": "A_11_assignsubmission_file_/submission.json=a "
    "A_11_assignsubmission_onlinetext_/onlinetext.html "
    "B_12_assignsubmission_file_/mine.json=b C_13_assignsubmission_onlinetext_/onlinetext.html "
    "C_13_assignsubmission_file_/essay.pdf",
    "canvas": "a_11_901_submission.json=a a_11_902_starter.py b_LATE_12_903_submission-1.json=b "
    "b_LATE_12_904_parameters.json c_13_905_starter.py c_13_906_parameters.json",
    "flat": "a.json=a a.py b.json=b c.docx "
    "starter.py parameters.json submission_metadata.yml onlinetext.html",
    "nested": "a/work/submission.json=a a/timestamp.txt b/submission.json=b b/notes.json b/data/x.csv c/",
}


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("system", EXPORTS)
def test_a_course_systems_export_gives_one_row_for_each_student(casino, system, packed):
    with zipfile.ZipFile("export.zip", "w") as archive:
        for name, _, student in (entry.partition("=") for entry in EXPORTS[system].split()):
            archive.writestr(name, answer_file(student) if student else "" if name[-1] == "/" else "{}")
        archive.extractall("folder")
    source = "export.zip" if packed else "folder"
    grades = casino(f"grade {source} --out marks --json").json["grades"]
    assert [(row["student"], row["score"]) for row in grades] == [("a", 100), ("b", 100), (None, 0)]
    assert "no answer file" in grades[2]["error"]
    casino(f"grade {source} --strict", 1)


def test_a_zip_is_never_unpacked_and_has_limits(casino, here, monkeypatch):
    with zipfile.ZipFile("inner.zip", "w") as archive:
        archive.writestr("cpt/submission.json", answer_file("b"))
    with zipfile.ZipFile("export.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("../outside.json", answer_file("a"))
        archive.write("inner.zip", "b/upload.zip")
        archive.writestr("c/submission.json", " " * 2 * 10**6)
    grades = casino("grade export.zip --out marks --json").json["grades"]
    assert [row["score"] for row in grades] == [100, 100, 0] and "limit of 1 MB" in grades[2]["error"]
    assert not (here.parent / "outside.json").exists()
    monkeypatch.setattr("experiments.teaching.exports.MAX_FILES", 2)
    assert "more than 2 files" in casino("grade export.zip", 2).err
    Path("broken.zip").write_text("x")
    assert "pack it again" in casino("grade broken.zip", 2).err


@pytest.mark.parametrize(
    ("uploads", "score", "message"),
    [
        ({"submission (1).json": "a", "parameters.json": None}, 100, ""),
        ({"cpt/submission.json": "a", "cpt/starter.py": None}, 100, ""),
        ({"starter.py": None}, 0, "no answer file"),
        ({}, 0, "no answer file"),
        ({"one.json": "a", "two.json": "b"}, 0, "upload only one"),
    ],
)
def test_gradescope_always_gets_its_results(casino, uploads, score, message):
    Path("upload/cpt").mkdir(parents=True)
    for name, student in uploads.items():
        Path("upload", name).write_text(answer_file(student) if student else "{}")
    casino("grade upload/submission.json --assignment cpt --out results", int(not score))
    results = json.loads(Path("results/results.json").read_text())
    assert results["score"] == score and message in results["output"]


def exported(entries):
    for name, student in entries.items():
        Path("class", name).parent.mkdir(parents=True, exist_ok=True)
        Path("class", name).write_text(answer_file(student) if student else "x")
    return grade("class")


def test_two_students_of_one_name_in_canvas():
    grades = exported({"demosam_201_9001_submission.json": "a", "demosam_202_9002_starter.py": None})
    assert [(g.file, g.score) for g in grades] == [
        ("demosam_201_9001_submission.json", 100),
        ("demosam_202", 0),
    ]
    assert "Canvas" in grades.assumptions["layout"] and not grades.unassigned


@pytest.mark.parametrize(
    ("answers", "others"),
    [
        ("1-7 - Ann - Dec 1/submission.json", ["1-7 - Ann - Dec 2/starter.py", "index.html"]),
        ("1-7 - Ann - Dec 1 - submission.json", ["1-7 - Ann - Dec 1 - starter.py", "2-7 - Bo - notes.json"]),
        ("1001_file1_submission2", ["1001_file2_submission2", "info.txt"]),
    ],
)
def test_an_unknown_layout_lists_its_files_and_invents_no_row(casino, answers, others):
    grades = exported({answers: "s1"} | dict.fromkeys(others))
    assert ([g.score for g in grades], list(grades.unassigned)) == ([100], others)
    assert casino("grade class --out marks --json").json["unassigned"] == others
    assert others[0] in Path("marks/unassigned.csv").read_text()


def test_an_inner_zip_past_the_limit_says_so_and_is_graded_once_unpacked(monkeypatch):
    exported({"a/submission.json": "a", "b/notes.txt": None})
    with zipfile.ZipFile("class/b/work.zip", "w") as archive:
        archive.writestr("submission.json", answer_file("b"))
    monkeypatch.setattr("experiments.teaching.exports.MAX_INNER_ARCHIVE", 100)
    assert "was not opened" in grade("class")[1].error
    with zipfile.ZipFile("class/b/work.zip") as archive:
        archive.extractall("class/b")
    assert [result.score for result in grade("class")] == [100, 100]


@pytest.mark.parametrize(
    ("student", "score"), [("S1024", 100), ("ann@example.edu", 100), ("ann", 100), ("s7", 0)]
)
def test_gradescope_accepts_only_the_uploaders_own_file(casino, student, score):
    Path("autograder/submission").mkdir(parents=True)
    Path("autograder/submission/submission.json").write_text(answer_file(student))
    users = [{"email": "ann@example.edu", "id": 1, "name": "Ann", "sid": "s1024"}]
    Path("autograder/submission_metadata.json").write_text(json.dumps({"users": users}))
    line = "grade autograder/submission/submission.json --assignment cpt --out"
    casino(f"{line} results", int(not score))
    results = json.loads(Path("results/results.json").read_text())
    assert results["score"] == score and ("was uploaded by 's1024'" in results["output"]) == (not score)
    assert casino(f"{line} again --ignore-metadata --json").json["grades"][0]["score"] == 100


def test_ids_in_a_code_page_are_not_merged():
    text = answer_file("zoé").replace("\\u00e9", "é")
    Path("submission.json").write_bytes(text.encode("cp1252"))
    assert "save it as UTF-8" in grade("submission.json")[0].error
    Path("submission.json").write_bytes(text.encode())
    assert grade("submission.json")[0].score == 100


def test_a_large_class_gets_the_same_marks_on_several_cores(monkeypatch):
    alone = exported({f"{student}.json": student for student in "abc"})
    monkeypatch.setattr("experiments.teaching.grading.PARALLEL_FROM", 2)
    monkeypatch.delenv("LOKY_MAX_CPU_COUNT")
    assert grade("class") == alone


@pytest.mark.parametrize("shift", [1e-6, -1e-6, 9e-5])
@pytest.mark.slow("1e-06", "-1e-06")
def test_a_probability_may_be_off_by_the_tolerance(shift):
    def off(stop):
        return min(stop + shift, 1 + 1e-6) if stop < 1 else stop - shift

    policy = learning_answers(handed_out("learning"))["utility_policy"]
    answers = {"utility_policy": {wealth: off(stop) for wealth, stop in policy.items()}}
    assert grade(submit("learning", answers))[0].score == 25
    for name, keys, points in (("inconsistency", ["naive"], 30), ("embeddings", ["drawdown_table"], 20)):
        right = ANSWERS[name](handed_out(name))
        rows = {
            key: [row | {"stop_probability": off(row["stop_probability"])} for row in right[key]]
            for key in keys
        }
        assert grade(submit(name, rows))[0].score == points


def test_partial_credit_and_probabilities_of_betting():
    answers = learning_answers(handed_out("learning"))
    path = submit(
        "learning", {"gradient": {k: phi + (k == 3) for k, phi in answers["gradient"].items() if k}}
    )
    assert [grade(path, partial_credit=given)[0].score for given in (False, True)] == [0, 20]
    bets = {wealth: 1 - stop for wealth, stop in answers["utility_policy"].items()}
    assert "probabilities of betting" in marked("learning", "utility_policy", bets)
    bets = answers["policy"] | {
        "stop_probability": [1 - stop for stop in answers["policy"]["stop_probability"]]
    }
    assert "probabilities of betting" in marked("learning", "policy", bets)


def test_an_empty_submission_needs_no_solving(monkeypatch):
    monkeypatch.delattr("experiments.teaching.learning.solve")
    [result] = grade(submit("learning", {"policy": None}, "nobody"), course="autumn")
    assert not result.error and [test["max_score"] for test in result.tests] == [15, 45, 40]
