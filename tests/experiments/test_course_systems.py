"""A class from its roster to the upload, in the layouts of three course systems, and fair marks."""

import csv
import json
import os
import runpy
import shutil
import subprocess
import sys
import zipfile
from collections import defaultdict
from datetime import datetime
from pathlib import Path

import pytest

from casino_env import CasinoError
from experiments import check_assignment, copy_assignment, grade
from experiments.teaching.deadlines import deadline_of
from experiments.teaching.handout import source_of
from policies import tabulate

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
    header = {
        key: given[key] for key in ("assignment", "student", "course", "partial_credit") if key in given
    }
    return json.dumps(header | {"answers": {"cost": cost(given["drawn"]["p"]), "best": BEST} | changes})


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
    student_view = [["Student, Test", "999", "", "8f3a", "A", ""]] * (system == "Canvas")
    with Path("roster.csv").open("w", newline="") as file:
        csv.writer(file).writerows([header, *points, *map(row, range(30)), *student_view])
    casino("assignment walk --roster roster.csv --course autumn --partial-credit --out class")
    Path("roster.csv").unlink()
    shutil.rmtree("walk")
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
    casino(f"grade all.zip --class class --due '{DUE}' --out marks")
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
    out = casino("grade class --class class --json")
    assert [(row["student"], row["score"]) for row in out.json["grades"]] == [("x1", 100)]
    assert not out.json["unassigned"]
    assert (
        "handed out with the ids in 'Code'"
        in casino("grade class --class class --column student=Username", 2).err
    )


def test_a_newer_roster_keeps_the_columns_that_were_chosen(casino):
    a_class(casino, "--column student=Code --column marks=Note", "Code,Note\nx1,\n")
    Path("newer.csv").write_text("Code,Note\nx1,\nx2,\n")
    casino("grade in --class class --roster newer.csv --out marks")
    assert rows_of("marks/upload.csv") == [["Code", "Note"], ["x1", "100"], ["x2", "0"]]


def test_without_the_record_another_column_of_ids_is_refused(casino):
    Path("roster.csv").write_text("Username,Student ID\nab,11\n")
    casino("assignment walk --roster roster.csv --column student=Username --out class")
    Path("class/ab/submission.json").write_text(handed_in("class/ab"))
    line = "grade class --assignment walk --roster roster.csv"
    assert "--column student=" in casino(line, 2).err
    casino(f"{line} --column student=Username --out marks")
    assert rows_of("marks/answer-key.csv") == rows_of("class/answer-key.csv")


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


def a_class(casino, flags="--course autumn", roster="student\ns1\ns2\ns3\n"):
    """Each student hands in right answers, in the folder `in`."""
    Path("roster.csv").write_text(roster, "utf-8")
    casino(f"assignment walk --roster roster.csv --out class {flags}")
    for folder in Path("class").glob("*/parameters.json"):
        put(f"in/{folder.parent.name}/submission.json", handed_in(folder.parent))


def put(name, text, when=BEFORE):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)
    os.utime(name, (datetime(*when).timestamp(),) * 2)


def marks_of(*arguments, **options):
    return [(row.status, row.score) for row in grade(*arguments, **options)]


@pytest.mark.parametrize(("key", "cause"), [(None, "no course key"), ("last-year", "not 'autumn'")])
def test_a_file_with_another_key_is_not_marked(casino, key, cause):
    a_class(casino)
    put("in/s2/submission.json", handed_in(copy_assignment("walk", "own", student="s2", course=key)))
    own_check = casino("grade in/s2/submission.json --assignment own").out
    assert "100 of 100" in own_check and ("again with --course" in own_check) == (key is None)
    for flags in ({"class_folder": "class"}, {"assignment": "walk", "course": "Autumn"}):
        assert marks_of("in", **flags) == [("marked", 100), ("wrong key", 0), ("marked", 100)]
        assert cause in grade("in", **flags)[1].error
    for flags in ("", "--roster roster.csv"):
        assert "2 with the course key 'autumn'" in casino(f"grade in --assignment walk {flags}", 2).err
    assert "with the course key 'autumn'" in casino("grade in --class class --course spring", 2).err


def test_a_class_with_no_key_accepts_none(casino):
    a_class(casino, "")
    put("in/s2/submission.json", handed_in(copy_assignment("walk", "own", student="s2", course="old")))
    for flags in ("--class class", "--assignment walk --course ''"):
        assert [row["score"] for row in casino(f"grade in {flags} --json").json["grades"]] == [100, 0, 100]


def test_partial_credit_is_given_as_it_was_promised(casino):
    Path("roster.csv").write_text("student\ns1\ns2\n")
    casino("assignment embeddings --roster roster.csv --partial-credit --out class")
    key = {(student, question): answer for student, question, answer, _ in rows_of("class/answer-key.csv")}
    for student in ("s1", "s2"):
        runpy.run_path(f"class/{student}/starter.py", run_name="__main__")
        file = Path("class", student, "submission.json")
        tail = json.loads(key[student, "peak_tail"]) | {"4": 9}
        file.write_text(json.dumps(json.loads(file.read_text()) | {"answers": {"peak_tail": tail}}))
    assert grade(file)[0].score == 11.25
    for flags in ({}, {"class_folder": "class"}, {"roster": "roster.csv"}):
        assert [row.score for row in grade("class", **flags)] == [11.25, 11.25]
    file.write_text(file.read_text().replace("true", "false"))
    assert "only some of the files" in casino("grade class", 2).err
    assert [row.score for row in grade("class", partial_credit=False)] == [0, 0]
    assert "with partial credit" in casino("grade class --class class --no-partial-credit", 2).err


def test_an_id_that_was_saved_as_a_float(casino):
    a_class(casino, roster="student\n1001.0\n")
    assert json.loads(Path("class/1001/parameters.json").read_text())["student"] == "1001"


def test_one_missing_id_moves_nobodys_id(casino):
    Path("roster.csv").write_text(
        "First name,Last name,ID number,Email address\nA,B,1,a@x.org\nC,D,,c@x.org\n"
    )
    error = casino("assignment walk --roster roster.csv", 2).err
    assert "line 3 has no 'ID number'" in error and "--column student=email_address" in error
    Path("roster.csv").write_text("First name,Last name,ID number\nA,B,s1\nC,D,\n")
    assert "line 3 has no 'ID number'" in casino("assignment walk --roster roster.csv", 2).err


@pytest.mark.parametrize(
    "names",
    [
        ("s1/submission.json", "s2/submission.json"),
        ("s1.json", "s2.json"),
        ("HW_s1_attempt_2026-10-30-08-00-00_a.json", "HW_s2_attempt_2026-10-30-08-00-00_a.json"),
    ],
)
def test_with_no_roster_a_classmates_file_earns_nothing(names):
    text = handed_in(copy_assignment("walk", student="s1"))
    for name in names:
        put(f"in/{name}", text)
    assert marks_of("in", assignment="walk") == [("marked", 100), ("wrong id", 0)]


@pytest.mark.parametrize("name", ["{}/a.json", "{}_11_assignsubmission_file/a.json", "{}_1_2_a.json"])
def test_with_no_roster_two_uploaders_of_one_id_are_not_told_apart(name):
    text = handed_in(copy_assignment("walk", student="s1"))
    for uploader in ("ann", "bo"):
        put(f"in/{name.format(uploader)}", text)
    assert [(row.score, "--roster" in row.error) for row in grade("in", assignment="walk")] == [(0, True)] * 2


@pytest.mark.parametrize("name", ["upload-{}.json", "anon_code{}_9_a.json", "submission_{}/a.json"])
def test_a_file_that_is_not_in_her_name_cannot_lower_her_marks(casino, name):
    a_class(casino)
    put(f"other/{name.format(1)}", handed_in("class/s1"))
    put(f"other/{name.format(2)}", handed_in("class/s1", cost=1, best=None), AFTER)
    first = grade("other", class_folder="class")[0]
    assert first.score == 100 and "the best counted" in first.warning


@pytest.mark.parametrize("name", ["cpt", "embeddings", "inconsistency", "learning"])
def test_an_untouched_starter_does_not_replace_the_answers_of_the_key(casino, name):
    Path("roster.csv").write_text("student\ns1\n")
    casino(f"assignment {name} --roster roster.csv --out class")
    answers = {question: json.loads(answer) for _, question, answer, _ in rows_of("class/answer-key.csv")[1:]}
    put("class/s1/right.json", json.dumps({"assignment": name, "student": "s1", "answers": answers}))
    runpy.run_path("class/s1/starter.py", run_name="__main__")
    [row] = grade("class", class_folder="class", due="2999-01-01")
    assert (row.score, row.attempt, row.attempts, row.on_time_score) == (100, 1, 2, 100)


@pytest.mark.parametrize(
    "roster", ["s1\ns2\n", "alice\nbob\n", "s1,Ann Lee\ns2,Bo Wu\n", "1001;a@x.org\n1002;b@x.org\n"]
)
def test_a_roster_with_no_header_loses_nobody(casino, roster):
    Path("roster.csv").write_text(roster)
    error = casino("assignment walk --roster roster.csv", 2).err
    assert "add a first line" in error and "--column" not in error
    if roster.startswith("s1"):
        assert "add a first line" in casino("assignment walk --roster roster.csv --column student=s1", 2).err


@pytest.mark.parametrize(
    ("text", "encoding", "flag"),
    [
        ("Student ID,Name,Due\ns1,Zoë,\ns2,Bo,2026-11-07\n", "utf-8-sig", ""),
        ("Autumn class\n\nSTUDENT ID;NAME;DUE DATE\ns1;Zoë;-\n;;\ns2;Bo;7 Nov 2026\n", "utf-8", ""),
        ('"Student ID"\t"Name"\t"Due"\r\n"s1"\t"Zoë"\t""\r\n"s2"\t"Bo"\t"2026/11/07"\r\n', "utf-16", ""),
        ("Student ID;Name;Due\ns1;Zoë;\ns2;Bo;November 7, 2026\n", "cp1252", "--encoding cp1252"),
    ],
)
def test_a_roster_as_people_save_it(casino, text, encoding, flag):
    Path("roster.csv").write_bytes(text.encode(encoding))
    casino(f"assignment walk --roster roster.csv --out class {flag}")
    for student in ("s1", "s2"):
        put(f"in/{student}/a.json", handed_in(f"class/{student}"), (2026, 11, 7, 23, 0, 0))
    rows = grade("in", class_folder="class", due=DUE)
    assert [(row.name, row.score, row.late) for row in rows] == [("Zoë", 100, True), ("Bo", 100, False)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2026/11/07", "2026-11-07 23:59:59.999999"),
        ("7 Nov 2026", "2026-11-07 23:59:59.999999"),
        ("13/11/2026 17:00", "2026-11-13 17:00:00"),
        ("11/13/2026 5pm", "2026-11-13 17:00:00"),
        ("Saturday, 7 November 2026, 12:00 AM", "2026-11-07 00:00:00"),
        ("07/11/2026", "may be 11 July or 07 November"),
        ("7 Nov", "lacks"),
        ("13/11/26", "lacks"),
        ("2026-11-07 17:00 XYZ", "write it like"),
    ],
)
def test_a_deadline_has_one_reading(text, expected):
    try:
        found = deadline_of(text)
    except CasinoError as error:
        found = error
    assert expected in str(found)


def test_a_current_moodle_zip_tells_who_was_late(casino):
    a_class(casino, roster="ID number,Full name\ns1,Ann Lee\ns2,Bo Wu\n")
    with zipfile.ZipFile("all.zip", "w") as archive:
        for student, name, when in (("s1", "Ann Lee_7", BEFORE), ("s2", "Bo Wu_8", AFTER)):
            entry = zipfile.ZipInfo(f"{name}_assignsubmission_file/a.json", when)
            archive.writestr(entry, handed_in(f"class/{student}"))
    rows = grade("all.zip", class_folder="class", due=DUE)
    assert [(row.late, row.handed_in) for row in rows] == [
        (False, "2026-10-30 08:00:00"),
        (True, "2026-11-02 08:00:00"),
    ]


def test_an_interrupted_grade_can_be_run_again(casino, monkeypatch):
    def interrupt(*arguments):
        assert not Path("marks/gradebook.csv").exists()  # So a killed process leaves none either.
        raise KeyboardInterrupt

    a_class(casino)
    with monkeypatch.context() as patch:
        patch.setattr("experiments.teaching.grading.write_answer_key", interrupt)
        casino("grade in --class class --out marks", 130)
    casino("grade in --class class --out marks")
    assert len(rows_of("marks/upload.csv")) == 4


CANVAS = "Student,ID,SIS User ID,Quiz (7),{}\n    Points Possible,,,5,{}\nAnn,1,s1,3,{}\n"


@pytest.mark.parametrize(
    ("roster", "flag", "expected"),
    [
        (CANVAS.format("Homework 2 (8)", 20, ""), "", ["Homework 2 (8)", "20", "8"]),
        (CANVAS.format("Walk (8)", "100.00", "55"), "", ["Walk (8)", "100", "40"]),
        (CANVAS.format("Homework 2 (8)", 20, "9"), "", ["walk", "100", "40"]),
        (CANVAS.format("Homework 2 (8)", 20, ""), "--column marks=none", ["walk", "100", "40"]),
        (CANVAS.format("Quiz (8)", 10, "9"), "--column 'marks=Quiz (8)'", ["Quiz (8)", "10", "4"]),
        (
            "Username,Total [Total Pts: up to 50 Score] |1,HW [Total Pts: 50 Score] |12\ns1,,Needs Grading\n",
            "",
            ["HW [Total Pts: 50 Score] |12", "20"],
        ),
        ("student,Assignment: HW (Real)\ns1,-\n", "", ["Assignment: HW (Real)", "40"]),
    ],
)
def test_the_marks_go_into_the_rosters_own_column(casino, roster, flag, expected):
    a_class(casino, flag, roster)
    put("in/s1/submission.json", handed_in("class/s1", cost=0))
    casino("grade in --class class --out marks")
    assert [row[-1] for row in rows_of("marks/upload.csv")] == expected


def test_two_empty_columns_of_marks_are_a_choice(casino):
    a_class(casino, "", "Student,ID,SIS User ID,One (7),Two (8)\nAnn,1,s1,,\n")
    assert "--column marks=HEADING" in casino("grade in --class class", 2).err
    casino("grade in --class class --column marks=two --out marks")
    assert rows_of("marks/upload.csv")[0] == ["Student", "ID", "SIS User ID", "Two (8)"]


def test_moodles_worksheet_goes_back_with_its_columns(casino):
    a_class(casino, roster="First name,Last name,ID number,Email address\nA,B,s1,a@x.org\nA,B,s2,b@x.org\n")
    Path("worksheet.csv").write_text(
        "Identifier,Full name,Email address,Status,Grade,Maximum Grade,Last modified (submission),"
        'Last modified (grade)\nParticipant 7,A B,a@x.org,Submitted,3.00,10.00,"Friday, 30 October 2026",-\n'
        "Participant 8,A B,b@x.org,Submitted,,10.00,-,-\n"
    )
    for number in (7, 8):
        put(f"moodle/A B_{number}_assignsubmission_file/a.json", handed_in("class/s2"))
    casino("grade moodle --class class --roster worksheet.csv --out marks")
    assert rows_of("marks/upload.csv") == [
        ["Identifier", "Full name", "Email address", "Maximum Grade", "Last modified (grade)", "Grade"],
        ["Participant 7", "A B", "a@x.org", "10.00", "-", "0"],
        ["Participant 8", "A B", "b@x.org", "10.00", "-", "10"],
    ]


def test_the_gradescope_bundle_grades_by_the_teachers_terms(casino):
    """Its setup.sh needs the network, so this interpreter stands in for the one that it installs."""
    casino("assignment walk --gradescope --course 'autumn $26' --out bundle")
    with zipfile.ZipFile("bundle/autograder.zip") as archive:
        archive.extractall("autograder/source")
        assert archive.getinfo("run_autograder").external_attr >> 16 & 0o111
        assert "torch" not in (pins := archive.read("requirements.txt").decode()) and "numpy==" in pins
    shutil.copy("autograder/source/run_autograder", "autograder")
    Path("autograder/source/venv").symlink_to(sys.prefix)
    put("autograder/submission_metadata.json", json.dumps({"users": [{"sid": "s1"}]}))
    put("autograder/submission/a.json", handed_in(copy_assignment("walk", student="s1", course="old")))
    shutil.rmtree("walk")
    subprocess.run(["bash", "autograder/run_autograder"], check=True, capture_output=True)
    results = json.loads(Path("autograder/results/results.json").read_text())
    assert results["score"] == 0 and "not 'autumn $26'" in results["output"]
    sample = grade(
        "autograder/source/sample.json",
        assignment="autograder/source/assignment",
        student="sample",
        course="autumn $26",
    )
    assert sample[0].score == 100


def test_an_autograder_does_not_let_the_file_choose_its_terms(casino):
    put("autograder/submission_metadata.json", json.dumps({"users": [{"sid": "s1"}]}))
    for options, cause in (({"course": "old"}, "no course key"), ({"partial_credit": True}, "was not told")):
        put(
            "autograder/submission/a.json", handed_in(copy_assignment("walk", cause, student="s1", **options))
        )
        assert cause in grade("autograder/submission/a.json", assignment="walk")[0].error


TARGET = '[questions.best]\nkind = "target"\npolicy = "{}" # The answer.\npoints = 40\n'


@pytest.mark.parametrize("policy", ["secret.csv", "fast"])
def test_the_policy_behind_a_target_stays_with_the_teacher(casino, policy):
    Path("walk/secret.csv").write_text("state,action\nfar,fast\nnear,fast\n")
    Path("walk/assignment.toml").write_text(TOML.split("[questions.best]")[0] + TARGET.format(policy))
    a_class(casino)
    assert not Path("class/s1/secret.csv").exists()
    assert policy not in Path("class/s1/assignment.toml").read_text()
    fast = [{"state": state, "action": "fast"} for state in ("far", "near")]
    put("in/s1/submission.json", handed_in("class/s1", best=fast))
    assert [row.score for row in grade("in", class_folder="class")] == [100, 60, 60]
    own, other, _ = grade("in", assignment="class/s1")
    assert own.score == 100 and "another student's copy" in other.error


def test_a_target_cannot_share_its_policy_with_a_question_that_hands_it_out(casino):
    Path("walk/assignment.toml").write_text(TOML.split("[questions.best]")[0] + TARGET.format("slow"))
    assert "different policies" in casino("assignment walk", 2).err


@pytest.mark.parametrize("discount", [0.937, 0.0123])
def test_totals_may_be_rounded_as_the_handout_allows(casino, discount):
    toml = TOML.replace("horizon = 3", f"horizon = 5\ndiscount = {discount}").replace("value", "distribution")
    Path("walk/assignment.toml").write_text(toml)
    a_class(casino, "")
    key = {
        (one, question): json.loads(text) for one, question, text, _ in rows_of("class/answer-key.csv")[1:]
    }
    for student in ("s1", "s2", "s3"):
        game = source_of("walk").version(student, None).problem
        policy = tabulate(lambda state, total: {"far": "fast", "near": "slow"}[state], game).to_columns()
        policy["total"] = [round(total, 4) for total in policy["total"]]
        distribution = defaultdict(float)
        for total, mass in key[student, "cost"].items():
            distribution[round(float(total), 4)] += mass
        put(f"in/{student}/submission.json", handed_in(f"class/{student}", best=policy, cost=distribution))
    shifted = {total + 0.01: mass for total, mass in distribution.items()}
    put("in/s3/submission.json", handed_in("class/s3", best=policy, cost=shifted))
    rows = grade("in", class_folder="class")
    assert [row.score for row in rows] == [100, 100, 40] and "missing" not in rows[0].tests[1]["output"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (r"$\frac{1}{p}$, $\frac{p}{1-p}$, $\frac{a^{2}}{p}$, $x_{p}^{p}$, $\sqrt[3]{p}$", None),
        (r"$p = {p}$, $\le {1-p}$, _{p}_, {p}{p}", r"$p = 0.25$, $\le 0.75$, _0.25_, 0.250.25"),
        (r"$\frac{1}{{p}}$, $\frac{2 + {p}}{p}$", r"$\frac{1}{0.25}$, $\frac{2 + 0.25}{p}$"),
    ],
)
def test_latex_in_a_handout_stays_latex(text, expected):
    Path("walk/assignment.toml").write_text(
        TOML.replace("{ low = 0.2, high = 0.45, step = 0.001 }", "[0.25]")
    )
    Path("walk/handout.md").write_text(text)
    assert (copy_assignment("walk") / "handout.md").read_text("utf-8").splitlines()[0] == (expected or text)


def test_a_game_with_no_horizon_is_told_to_set_one(casino):
    Path("walk/assignment.toml").write_text(TOML.replace("horizon = 3", "discount = 0.9"))
    assert "has no horizon" in casino("assignment walk", 2).err
