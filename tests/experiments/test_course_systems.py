"""A class from its roster to the upload, in the layouts of three course systems, and fair marks."""

import csv
import json
import zipfile
from pathlib import Path

import pytest

from casino_env import CasinoError
from experiments import check_assignment, copy_assignment, grade
from experiments.teaching.roster import Roster

pytestmark = pytest.mark.usefixtures("here")
DUE, BEFORE, AFTER = "2026-10-31 12:00", (2026, 10, 30, 8, 0, 0), (2026, 11, 2, 8, 0, 0)
TOML = """
name = "walk"
game = "game.csv"
[draw]
p = { low = 0.2, high = 0.45, step = 0.001 }
[settings]
start = "far"
horizon = 3
preferences = "risk-neutral"
[questions.cost]
kind = "value"
policy = "slow"
points = 60
[questions.best]
kind = "share"
zero_at = 0.5
points = 40
"""
GAME = """state,action,next_state,probability,reward
far,slow,far,{1-p},-3
far,slow,near,{p},-1
far,fast,near,1,-2
near,slow,near,1,-1
near,fast,near,1,-1.5
"""


@pytest.fixture(autouse=True)
def walk(here):
    Path("walk").mkdir()
    for name, text in (("assignment.toml", TOML), ("game.csv", GAME), ("handout.md", "The chance is {p}.")):
        Path("walk", name).write_text(text)


def cost(p):
    return sum(-3 * (1 - p) ** step - (1 - (1 - p) ** step) for step in (1, 2, 3))


BEST = [{"state": "far", "action": "fast"}, {"state": "near", "action": "slow"}]


def handed_in(folder, **changes):
    given = json.loads(Path(folder, "parameters.json").read_text())
    answers = {"cost": cost(given["drawn"]["p"]), "best": BEST} | changes
    return json.dumps({"assignment": "walk", "student": given["student"], "answers": answers})


def rows_of(path):
    return [*csv.reader(Path(path).read_text("utf-8-sig").splitlines())]


def family(n):
    return "Sum" if n == 7 else f"Family{chr(97 + n // 26)}{chr(97 + n % 26)}"


# The roster's header, its rows, how many columns identify a student, her id, and a file's name. A
# participant's number in Moodle is the next student's id.
SYSTEMS = {
    "Canvas": (
        ["Student", "ID", "SIS User ID", "SIS Login ID", "Section", "Quiz (77)"],
        lambda n: [f"{family(n)}, Given", f"{500 + n}", f"{1000 + n}", f"login{n}", "A", "3"],
        lambda n, late, file: f"{family(n).lower()}given_{'LATE_' * late}{500 + n}_{9000 + n}_{file}",
    ),
    "Moodle": (
        ["First name", "Last name", "ID number", "Email address", "Groups"],
        lambda n: ["Given", family(n), f"{1000 + n}", f"login{n}@example.org", "A"],
        lambda n, late, file: f"Given {family(n)}_{1001 + n}_assignsubmission_file/{file}",
    ),
    "Blackboard": (
        ["Last Name", "First Name", "Username", "Student ID", "Last Access"],
        lambda n: [family(n), "Given", f"log_in{n}", f"{1000 + n}", "2026-10-01"],
        lambda n, late, file: (
            f"HW_1003_log_in{n}_attempt_2026-{'11-02' if late else '10-30'}-08-00-00_{file}"
        ),
    ),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_class_of_30_from_roster_to_upload(system, casino):
    header, row, name = SYSTEMS[system]
    points = [["    Points Possible", "", "", "", "", "5"]] * (system == "Canvas")
    with Path("roster.csv").open("w", newline="") as file:
        csv.writer(file).writerows([header, *points, *map(row, range(30))])
    casino("assignment walk --roster roster.csv --out class")
    right = [handed_in(f"class/{1000 + n}") for n in range(30)]
    key = {(student, question): answer for student, question, answer, _ in rows_of("class/answer-key.csv")}
    assert float(key["1005", "cost"]) == pytest.approx(json.loads(right[5])["answers"]["cost"])
    files = {(n, False, "submission.json"): right[n] for n in (0, 6, *range(7, 30))} | {
        (1, True, "submission.json"): right[1],
        (2, False, "1000.json"): right[0],  # A classmate's file, under the classmate's id.
        (3, False, "submission.json"): right[0].replace('"1000"', '"1003"'),
        (4, False, "starter.py"): "print(1)",
        (6, True, "again.json"): handed_in("class/1006", cost=None, best=None),
    }
    with zipfile.ZipFile("all.zip", "w") as archive:
        for place, text in files.items():
            archive.writestr(zipfile.ZipInfo(name(*place), AFTER), text)
    casino(f"grade all.zip --assignment walk --roster roster.csv --due '{DUE}' --out marks")
    marks = [100, 100, 0, 40, 0, 0, *[100] * 24]
    expected = [[*row(n)[:-1], str(mark)] for n, mark in enumerate(marks)]
    assert rows_of("marks/upload.csv") == [
        [*header[:-1], "walk"],
        *([*p[:-1], "100"] for p in points),
        *expected,
    ]
    book = [*csv.DictReader(Path("marks/gradebook.csv").read_text("utf-8-sig").splitlines())]
    assert [one["status"] for one in book[:7]] == [
        "marked",
        "marked",
        "wrong id",
        "marked",
        "broken",
        "missing",
        "marked",
    ]
    assert [one["late"] for one in book[:2]] == (["", ""] if system == "Moodle" else ["False", "True"])
    assert (
        "same as those of '1000'" in book[3]["warning"] and "starter.py holds no answers" in book[4]["error"]
    )
    assert system == "Moodle" or "it is blank" in book[6]["warning"]
    assert "cost: 0 of 60" in (Path("marks") / book[3]["results"]).with_name("feedback.txt").read_text()
    assert rows_of("marks/answer-key.csv") == rows_of("class/answer-key.csv")


def graded(roster, files, **options):
    Path("roster.csv").write_text(roster)
    with zipfile.ZipFile("all.zip", "w") as archive:
        for name, (student, time) in files.items():
            archive.writestr(zipfile.ZipInfo(name, time), handed_in(copy_assignment("walk", student=student)))
    return grade("all.zip", assignment="walk", roster="roster.csv", due=DUE, **options)


def test_a_run_in_which_no_file_matches_is_no_success():
    with pytest.raises(CasinoError, match="no answer file belongs"):
        graded("student\nx\ny\n", {"a/s.json": ("s1", BEFORE), "b/s.json": ("s2", BEFORE)})


def test_anonymous_names_and_a_deadline_of_ones_own():
    files = {"anon_LATE_aB3x9_91_s.json": ("s1", AFTER), "LATE_anon_c7Qp2_92_s.json": ("s2", AFTER)}
    files |= {"anon_Zk4m1_93_s.json": ("s3", AFTER), "anon_LATE_Yk4m1_94_s.json": ("s4", AFTER)}
    rows = graded("student,due\ns1,\ns2,2026-11-05\ns3,\ns4,2026-11-01\n", files)
    assert [(row.score, row.late) for row in rows] == [(100, True), (100, False), (100, False), (100, None)]


def test_the_column_of_the_ids_can_be_chosen(casino):
    Path("roster.csv").write_text("Username,Student ID,Code\nab,11,x1\n")
    casino("assignment walk --roster roster.csv --column student=Code --out class")
    Path("class/x1/submission.json").write_text(handed_in("class/x1"))
    out = casino("grade class --assignment walk --roster roster.csv --column student=Code --out marks --json")
    assert [(row["student"], row["score"]) for row in out.json["grades"]] == [("x1", 100)]


def mark(question, answer):
    """`answer` may be a function of the right one."""
    folder = Path("own") if Path("own").exists() else copy_assignment("walk", "own")
    right = json.loads(handed_in(folder))["answers"][question]
    Path("one.json").write_text(
        handed_in(folder, **{question: answer(right) if callable(answer) else answer})
    )
    [test] = [test for test in grade("one.json", assignment=folder)[0].tests if test["name"] == question]
    return test["score"], test["output"]


def test_a_game_with_only_costs_has_its_straight_line():
    """Going fast costs 5, and the optimum 4. So the share is 75%."""
    score, _ = mark("best", [{"state": state, "action": "fast"} for state in ("far", "near")])
    assert score == pytest.approx(40 * (0.75 - 0.5) / (0.99 - 0.5), abs=0.01)


def test_hints_tell_rounding_and_a_sign_from_a_wrong_method():
    assert "rounded" in mark("cost", lambda right: round(right, 2))[1]
    assert "sign" in mark("cost", lambda right: -right)[1]
    assert "distribution" in mark("cost", lambda right: right + 1)[1]
    Path("own/assignment.toml").write_text("tolerance = 0.01\n" + TOML)
    assert mark("cost", lambda right: round(right, 2))[0] == 60


def test_a_missing_row_costs_only_what_it_must():
    rows = [{"state": "far", "time": 0, "action": "fast"}, {"state": "near", "time": 1, "action": "slow"}]
    score, hint = mark("best", rows)
    assert score == 40 and "state near, time 2" in hint
    assert 0 < mark("best", [rows[0], rows[1] | {"action": "fast"}])[0] < 40


def test_the_check_shows_what_a_student_gets_and_refuses_a_misspelt_name():
    Path("walk/handout.md").write_text(r"It is {p}, or $\frac{a}{b}$, as `f'{x}'` shows.")
    Path("walk/assignment.toml").write_text(TOML.replace('preferences = "risk-neutral"', ""))
    text = str(check_assignment("walk", students=2))
    assert "loss_aversion 2.25" in text and "answer to cost: -" in text
    Path("walk/handout.md").write_text("The level is {levle}.")
    with pytest.raises(CasinoError, match="levle"):
        check_assignment("walk", students=2)


def test_the_handout_of_a_game_speaks_of_that_game():
    folder = copy_assignment("walk")
    handout, p = (
        (folder / "handout.md").read_text(),
        json.loads((folder / "parameters.json").read_text())["drawn"]["p"],
    )
    assert (
        '{"state": "far", "time": 0, "action": "slow"}' in handout
        and "casino," not in handout
        and "wealth" not in handout
    )
    assert f"far,slow,near,{p},-1" in (folder / "your-game.csv").read_text()


def test_canvas_columns_in_another_order(here):
    (here / "roster.csv").write_text("ID,SIS User ID,Student\n,,    Points Possible\n7,s1,First Student\n")
    Roster("roster.csv").write_upload(here / "upload.csv", "cpt", [80])
    assert (here / "upload.csv").read_text().splitlines()[1:] == [
        ",,    Points Possible,100",
        "7,s1,First Student,80",
    ]
