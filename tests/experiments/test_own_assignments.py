"""An assignment in TOML, and a gradebook by a roster. The example is solved from its handout alone."""

import csv
import json
import os
import re
import runpy
import shutil
import zipfile
from collections import defaultdict
from datetime import datetime
from functools import cache
from pathlib import Path

import pytest

from casino_env import CasinoError
from experiments import check_assignment, copy_assignment, grade
from experiments.teaching.handout import SHIPPED

pytestmark = pytest.mark.usefixtures("here")
RESULTS = ((0.7, 1), (0.05, 10), (0.25, -1))
DUE = "2026-10-31 12:00"
IN_A_CASINO = """
name = "walks"
scenario = "barberis"
[draw]
aversion = { low = 1.2, high = 1.5, step = 0.1 }
[settings]
loss_aversion = "{aversion}"
[questions.exits]
kind = "distribution"
policy = "rule.csv"
points = 40
[questions.reach]
kind = "target"
target = { -1 = 0.5, 0 = 0.25, 2 = 0.25 }
points = 40
[questions.best]
kind = "share"
points = 20
"""


@cache
def solved(bankroll, bets, level, stake):
    law, money = defaultdict(float), {bankroll: 1.0}
    for _ in range(bets):
        onward = defaultdict(float)
        for held, mass in money.items():
            for chance, factor in RESULTS if held >= stake else [(1, 0)]:
                onward[min(held + factor * stake, 100)] += mass * chance
        money = onward
    law = {held - bankroll: mass for held, mass in money.items()}

    @cache
    def least_shortfall(b, held, time):
        options = [(max(b - (held - bankroll), 0), 0)]
        for action in range(1, min(held, 5) + 1) if time < bets and options[0][0] else ():
            after = ((p, min(held + factor * action, 100)) for p, factor in RESULTS)
            options.append((sum(p * least_shortfall(b, x, time + 1)[0] for p, x in after), action))
        return min(options)

    best, b = max((b - least_shortfall(b, bankroll, 0)[0] / level, b) for b in range(-bankroll, 40))
    rows, reached = [], {bankroll}
    for time in range(bets):
        actions = {held: least_shortfall(b, held, time)[1] for held in reached}
        rows += [{"state": held, "time": time, "action": action} for held, action in actions.items()]
        reached = {
            min(held + f * action, 100) for held, action in actions.items() if action for _, f in RESULTS
        }
    cvar = max(b - sum(mass * max(b - gain, 0) for gain, mass in law.items()) / level for b in law)
    return {"gains": law, "cvar": cvar, "best_cvar": best, "best_policy": rows}


def submission(student):
    folder = Path("handouts", student)
    if not folder.exists():
        copy_assignment("cvar-stakes", folder, student=student)
    pattern = r"start with (\d+).*?up to (\d+) bets.*?α = (0\.\d+).*?you stake (\d+)"
    numbers = re.search(pattern, (folder / "handout.md").read_text("utf-8"), re.DOTALL).groups()
    return {"assignment": "cvar-stakes", "student": student, "answers": solved(*map(json.loads, numbers))}


def hand_in(path, content, when="2026-10-30 09:00"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(content if isinstance(content, str) else json.dumps(content), "utf-8")
    os.utime(path, (datetime.fromisoformat(when).timestamp(),) * 2)


def own(definition=IN_A_CASINO):
    Path("own").mkdir(exist_ok=True)
    Path("own/assignment.toml").write_text(definition, "utf-8")
    Path("own/handout.md").write_text("Your λ is {aversion}, and `{braces}` stay.", "utf-8")
    Path("own/rule.csv").write_text("wealth,stop_probability\n-1,1\n0,0\n1,1\n", "utf-8")
    return "own"


def a_class(size):
    """Its students do eight things in turn.

    Returns each one's status, attempt, lateness and whether all is right.
    """
    expected = {}
    for number in range(size):
        student, classmate = f"s{number}", f"s{number // 8 * 8}"
        right, path = submission(student), f"class/{student}/submission.json"
        match number % 8:
            case 0:
                hand_in(path, right)
                expected[student] = ("marked", "1", "False", True)
            case 1:
                hand_in(path, right, "2026-11-01 08:00")
                expected[student] = ("marked", "1", "True", True)
            case 2:
                hand_in(
                    f"class/{student}/z-first.json", right | {"answers": {"cvar": 99}}, "2026-10-29 08:00"
                )
                hand_in(path, right)
                expected[student] = ("marked", "2", "False", True)
            case 3:
                hand_in(path, submission(classmate))
                expected[student] = ("wrong id", "1", "False", False)
            case 4:
                hand_in(path, submission(classmate) | {"student": student})
                expected[student] = ("marked", "1", "False", False)
            case 5:
                hand_in(path, right | {"student": "student"})
                expected[student] = ("wrong id", "1", "False", False)
            case 6:
                hand_in(path, json.dumps(right)[:30])
                expected[student] = ("broken", "1", "False", False)
            case 7:
                expected[student] = ("missing", "", "", False)
    Path("roster.csv").write_text("Student ID;Name\n" + "".join(f"{key};=Name {key}\n" for key in expected))
    return expected


def check_gradebook(expected):
    rows = [*csv.DictReader(Path("marks/gradebook.csv").read_text("utf-8-sig").splitlines())]
    assert [row["student"] for row in rows] == [*expected]
    found = [(row["status"], row["attempt"], row["late"], float(row["score"]) == 100) for row in rows]
    assert found == [*expected.values()]
    return rows


def test_a_class_gets_one_row_for_each_student(casino):
    expected = a_class(16)
    hand_in("class/s99/submission.json", submission("s0"))
    printed = casino(f"grade class --roster roster.csv --due '{DUE}' --out marks").out
    rows = check_gradebook(expected)
    assert [float(row["score"]) for row in rows if row["status"] != "marked"] == [0] * 8
    assert [row["on_time_score"] for row in rows[:2]] == ["100.0", ""]
    assert "the same as those of 's0'" in rows[4]["warning"] and not rows[0]["warning"]
    assert "s99/submission.json" in printed and not rows[0]["name"].startswith("=")


def test_without_a_roster_a_repeat_is_marked_and_a_file_with_another_id_is_not():
    a_class(8)
    rows = {result.file: result for result in grade("class")}
    assert rows["s2/submission.json"].warning == "this student handed in several files"
    assert "filed under 's3', but gives the id 's0'" in rows["s3/submission.json"].error
    assert [rows[f"s{number}/submission.json"].score for number in (0, 3, 5)] == [100, 0, 0]


@pytest.mark.parametrize(
    ("early", "late"),
    [
        ("onest_11_21_submission.json", "onest_LATE_11_22_submission.json"),
        ("HW_s1_attempt_2026-10-30-08-00-00_a.json", "HW_s1_attempt_2026-11-02-08-00-00_a.json"),
    ],
)
def test_a_course_system_says_who_was_late(early, late):
    Path("roster.csv").write_text('id,name\ns1,"One, St"\ns2,Two\n')
    with zipfile.ZipFile("class.zip", "w") as archive:
        archive.writestr(late, json.dumps(submission("s1")))
        archive.writestr(early, json.dumps(submission("s1") | {"answers": {}}))
    one, two = grade("class.zip", roster="roster.csv", due=DUE)
    assert (one.score, one.attempt, one.late, one.on_time_score, two.status) == (100, 2, True, 0, "missing")


def test_a_file_under_a_strangers_name_is_not_booked_in_silence():
    Path("roster.csv").write_text("student\ns1\ns2\ns3\n")
    for folder, student in (("s1", "s1"), ("s2", "s2"), ("s99", "s3")):
        hand_in(f"class/{folder}/a.json", submission(student))
    assert [bool(row.warning) for row in grade("class", roster="roster.csv")] == [False, False, True]


def test_an_extension_and_a_broken_last_attempt():
    Path("roster.csv").write_text("student,due\ns1,2026-11-05\n")
    hand_in("class/s1/a.json", submission("s1"), "2026-11-05 22:00")
    hand_in("class/s1/b.json", '{"answers": {', "2026-11-06 08:00")
    [row] = grade("class", roster="roster.csv", due=DUE)
    assert (row.score, row.attempt, row.attempts, row.late) == (100, 1, 2, False)
    assert "a later attempt did not count" in row.warning


@pytest.mark.parametrize(
    ("roster", "cause"),
    [
        ("student\ns1\nS1\n", "line 3: the student 'S1' is listed twice"),
        ("student,due\ns1,Friday\n", "line 2"),
    ],
)
def test_a_bad_roster_is_refused_by_its_line(roster, cause):
    Path("roster.csv").write_text(roster)
    with pytest.raises(CasinoError, match=cause):
        grade(".", roster="roster.csv")


def test_a_student_checks_her_work_in_her_folder_and_is_told_of_edits(casino):
    casino(f"assignment {own()} --student s1 --course k --out mine")
    assert re.match(r"Your λ is 1\.\d, and `\{braces\}` stay", Path("mine/handout.md").read_text("utf-8"))
    runpy.run_path("mine/starter.py", run_name="__main__")
    assert "--assignment" in casino("grade mine/submission.json", 2).err
    assert "Warning" not in casino("grade mine/submission.json --assignment mine").out
    parameters = json.loads(Path("mine/parameters.json").read_text())
    Path("mine/parameters.json").write_text(json.dumps(parameters | {"drawn": {"aversion": 9}}))
    assert "parameters.json differs in 'drawn'" in casino("grade mine/submission.json --assignment mine").out


def test_each_kind_of_question_in_a_casino():
    def scores(partial_credit=False, **answers):
        hand_in("a.json", {"assignment": "walks", "student": "s1", "answers": answers})
        return [
            test["score"]
            for test in grade("a.json", assignment=own(), partial_credit=partial_credit)[0].tests
        ]

    reach = {"wealth": [0, -1, 1, 0, 2], "time": [0, 1, 1, 2, 2], "stop_probability": [0, 1, 0, 1, 1]}
    assert scores(exits={-1: 0.5, 1: 0.50001, 3: 0}, reach=reach, best=reach) == [40, 40, 0]
    assert scores(exits={-1: 0.5, 1: 0.4}, reach={0: 1}) == [0, 0, 0]
    assert scores(exits={-1: 0.5, 1: 0.4}, partial_credit=True) == [20, 0, 0]


def test_the_check_finds_what_copying_earns_and_the_trivial_draws(casino):
    shared = check_assignment(own(), students=4)
    assert [question["copied"] for question in shared.questions[:2]] == [40, 40] and not shared.trivial_draws
    hopeless = own(IN_A_CASINO.replace("low = 1.2, high = 1.5", "low = 5, high = 6"))
    assert casino(f"assignment {hopeless} --check --students 3 --json").json["questions"][2]["trivial"] == 3
    example = check_assignment("cvar-stakes", students=10)
    assert example.copied < 20 and not example.trivial_draws


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ('name = "walks"', "", "name is missing"),
        ('name = "walks"', 'name = "cpt"', "name is 'cpt'"),
        ("scenario =", "scenarios =", "unknown key 'scenarios'"),
        ('"barberis"', '"open-ended"', "scenario or its settings"),
        ("step = 0.1", "step = 0", "draw.aversion: step"),
        ("{aversion}", "{averse}", "settings.loss_aversion uses {averse}"),
        ("loss_aversion", "loss_averse", "unknown key 'loss_averse'"),
        ('"distribution"', '"law"', "questions.exits: unknown kind"),
        ("rule.csv", "absent.csv", "questions.exits: policy"),
        ("points = 20", "points = 25", "add up to 105"),
        ("points = 20", "points = 20\nfull_at = 95", "questions.best: full_at"),
        ("2 = 0.25", "3 = 0.25", "questions.reach: target"),
    ],
)
def test_a_mistake_in_the_file_is_named_by_its_key(casino, old, new, key):
    assert key in casino(f"assignment {own(IN_A_CASINO.replace(old, new))}", 2).err


def test_a_copy_of_the_example_folder_is_the_same_assignment():
    shutil.copytree(SHIPPED / "cvar-stakes", "copy")
    hand_in("a.json", submission("s1"))
    assert grade("a.json", assignment="copy")[0].score == 100
