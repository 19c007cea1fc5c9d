"""A file is read rightly and says how, or is refused with advice that leads to the right result."""

import json
import random
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

from casino_env import CasinoError, Distribution
from experiments import read_law, read_lotteries, read_policy, read_scenario
from policies import evaluate

pytestmark = pytest.mark.usefixtures("here")
LAW = Distribution({-1: 0.75, 3: 0.25})
HEAD = "wealth,probability/"


def saved(content, name="table.csv"):
    """A slash parts the lines of a text."""
    Path(name).write_bytes(content if isinstance(content, bytes) else content.replace("/", "\n").encode())
    return name


def refusal(reader, *arguments, **options):
    with pytest.raises(CasinoError) as caught:
        reader(*arguments, **options)
    return str(caught.value)


def columns_of(flags):
    return dict(re.findall(r"--column (\w+)=(\w+)", flags))


def stops(name, scenario="table-limit", **options):
    return read_policy(name, scenario, **options).stop_probability([-1, 0, 1, 2], [1, 0, 1, 2]).tolist()


@pytest.mark.parametrize(
    ("content", "advice", "heading"),
    [
        ("outcome,value,probability/1,-1,0.75/2,3,0.25", "--column wealth=value", None),
        ("outcome,Prize ($),prob/lose,-$1,0.75/win,$3,0.25", "--column wealth=prize", None),
        ("outcome,trials,prob/-1,30,0.75/3,10,0.25", "--column wealth=outcome", None),
        ("outcome,payoff,prob/1,-1,0.75/2,3,0.25", "--column wealth=payoff", None),
        ("wealth,prob,prob_2/-1,0.5,0.75/3,0.5,0.25", "--column probability=prob_2", None),
        ("lottery,outcome,prob/safe,-1,0.75/long shot,3,0.25", "--column id=none", None),
        ("amount,probability/-1,0.75/3,0.25", "--column wealth=HEADING", "amount"),
        ("wealth,chance/-1,0.75/3,0.25", "--column probability=HEADING", "chance"),
        ('[{"x": -1, "prob": 0.75}, {"x": 3, "prob": 0.25}]', "--column wealth=HEADING", "x"),
        ('{"x": [-1, 3], "prob": [0.75, 0.25]}', "--column wealth=HEADING", "x"),
        ('{"x": {"0": -1, "1": 3}, "prob": {"0": 0.75, "1": 0.25}}', "--column wealth=HEADING", "x"),
    ],
)
def test_choosing_a_column_of_a_law(casino, content, advice, heading):
    assert advice in casino(f"value {saved(content)}", 2).err
    result = casino(
        f"value table.csv {advice.replace('HEADING', str(heading))} --preferences risk-neutral --json"
    )
    assert result.json["mean"] == 0
    assert read_law("table.csv", columns=columns_of(advice.replace("HEADING", str(heading)))) == LAW


@pytest.mark.parametrize(
    ("content", "advice", "heading", "expected"),
    [
        (
            "wealth,stop,bet/-1,1,0/0,0,1/1,0.3,0.69/2,1,0",
            "--column stop_probability=stop",
            None,
            [1, 0, 0.3, 1],
        ),
        (
            "wealth,stop,bet/-1,1,0/0,0,1/1,3,0.7/2,1,0",
            "--column q_stop=stop --column q_bet=bet",
            None,
            [1, 0, 1, 1],
        ),
        (
            "wealth,stop,bet/-1,9,2/0,3,4/1,30,70/2,5,0",
            "--column q_stop=stop --column q_bet=bet",
            None,
            [1, 0, 0, 1],
        ),
        ('{"-1": 0, "0": 1, "1": 1, "2": 0}', "--column action=values", None, [1, 0, 0, 1]),
        ('{"-1": 1, "0": 0, "1": 0, "2": 1}', "--column stop_probability=values", None, [1, 0, 0, 1]),
        (
            "wealth,go_probability/-1,0/0,1/1,0.75/2,0",
            "--column bet_probability=HEADING",
            "go_probability",
            [1, 0, 0.25, 1],
        ),
        ("wealth,a/-1,0/0,1/1,1/2,0", "--column action=HEADING", "a", [1, 0, 0, 1]),
        ("wealth,p/-1,1/0,0/1,0.5/2,1", "--column stop_probability=HEADING", "p", [1, 0, 0.5, 1]),
        ('{"0": 1, "1": 0.5}', "--column wealth=keys", None, [1, 1, 0.5, 1]),
    ],
)
def test_choosing_a_column_of_a_policy(content, advice, heading, expected):
    assert advice in refusal(read_policy, saved(content))
    assert stops("table.csv", columns=columns_of(advice.replace("HEADING", str(heading)))) == expected


@pytest.mark.parametrize(
    ("content", "advice", "heading"),
    [
        ("round,wealth,stop_probability/0,0,0/1,-1,1/1,1,0/2,0,1/2,2,1", "--column time=round", None),
        ("time,-1,0,1,2/0,,1,,/1,0,,1,/2,,0,,0", "--column action=values", None),
    ],
)
def test_choosing_a_column_under_a_deadline(content, advice, heading):
    assert advice in refusal(read_policy, saved(content), "barberis")
    policy = read_policy("table.csv", "barberis", columns=columns_of(advice))
    assert evaluate(policy, "barberis").exit_law.to_dict() == {-1: 0.5, 0: 0.25, 2: 0.25}


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("wealth,bet_probability,note/-1,0,a/0,1,b/1,1,c/2,0,d", "bet_probability, and ignored 'note'"),
        ("wealth,action/-1,0/0,1/1,1/2,0", "'action' as the action (0 stops, 1 bets)"),
        ("wealth,Action/-1,stop/0,bet/1,BET/2,stop", "'Action' as the action"),
        ("wealth,stop,bet/-1,1,0/0,0,1/1,0,1/2,1,0", "'stop' as stop_probability"),
        ("wealth,q0,q1,action/-1,1,0,0/0,0,1,1/1,0,1,1/2,1,0,0", "played greedily"),
        ('{"name": "action", "index": [-1, 0, 1, 2], "data": [0, 1, 1, 0]}', "as the action"),
    ],
)
def test_a_result_says_how_its_table_was_read(casino, content, said):
    assert stops(saved(content)) == [1, 0, 0, 1]
    assumptions = evaluate(read_policy("table.csv")).assumptions
    assert said in assumptions["columns"] and assumptions["scenario"].endswith("table-limit is the default")


def test_the_terminal_and_the_json_say_the_same(casino):
    saved("payoff,prob,note/-1,0.75,a/3,0.25,b")
    said = "read the columns 'payoff' as wealth, 'prob' as probability, and ignored 'note'"
    assert read_law("table.csv").assumptions == {"columns": said}
    saved("wealth,action/-1,0/0,1/1,0", "policy.csv")
    for line in (
        "value table.csv",
        "embed table.csv",
        "evaluate policy.csv --deadline 3",
        "solve --scenario barberis",
    ):
        phrases = casino(f"{line} --json").json["assumptions"].values()
        [shown] = [text for text in casino(line).out.splitlines() if text.startswith("Assumed: ")]
        assert phrases and all(phrase in shown for phrase in phrases)
    assert "barberis was given" in shown


@pytest.mark.parametrize(
    ("content", "advice", "followed"),
    [
        ("-1,0.75/3,0.25", "names its columns in their order", HEAD + "-1,0.75/3,0.25"),
        ("0.75,-1/0.25,3", "in their order", "probability,wealth/0.75,-1/0.25,3"),
        ("wealth,probabilty/-1,0.75/3,0.25", "rename 'probabilty' to 'probability'", HEAD + "-1,0.75/3,0.25"),
        ("x,probability/-1,0.75/3,0.25", "name one column 'wealth'", HEAD + "-1,0.75/3,0.25"),
        (HEAD, "add them below the header", HEAD + "-1,0.75/3,0.25"),
        (HEAD + "-1,0,75/3,0,25", "use semicolons", "wealth;probability/-1;0,75/3;0,25"),
        (HEAD + "-1,75/3,25", "percentage with its % sign", HEAD + "-1,75%/3,25%"),
        (HEAD + "-1,0.75/3,1-Apr", "type it as a decimal", HEAD + "-1,0.75/3,0.25"),
        (HEAD + "-1,0.75/3,0.25/4,", "fill it in or delete the row", HEAD + "-1,0.75/3,0.25"),
        (HEAD + "-1,0.75/3,quarter", "or 25%", HEAD + "-1,0.75/3,25%"),
        (HEAD + "-0.5,0.75/1.5,0.25", "change the unit", HEAD + "-1,0.75/3,0.25"),
        (
            "wealth;probability/-1.000;0,75/3.000;0,25",
            "with no separator",
            "wealth;probability/-1;0,75/3;0,25",
        ),
        (HEAD + "-1,0/3,0", "make them sum to 1", HEAD + "-1,0.75/3,0.25"),
        (HEAD + "-1,0.75", "correct the probabilities", HEAD + "-1,0.75/3,0.25"),
        (
            HEAD + "-1,0.76/3,0.24",
            "Use exact fractions",
            (HEAD.replace("/", "\n") + "-1,3/4\n3,1/4").encode(),
        ),
        (
            'wealth,probability,note/-1,0.75,"a/3,0.25,b',
            "close or remove it",
            'wealth,probability,note/-1,0.75,"a"/3,0.25,b',
        ),
        ("wealth,prob,prob/-1,0.75,0/3,0.25,1", "different headings", "wealth,prob,other/-1,0.75,0/3,0.25,1"),
        ('{"-1": 0.5, "-1": 0.25, "3": 0.25}', "merge the two entries", '{"-1": 0.75, "3": 0.25}'),
        ('{"-1": 0.75, "3": 0.25,}', "line 1: not valid JSON", '{"-1": 0.75, "3": 0.25}'),
        (
            "[[-1, 0.75], [3, 0.25]]",
            "use rows like",
            '[{"wealth": -1, "probability": 0.75}, {"wealth": 3, "probability": 0.25}]',
        ),
        (
            '{"wealth": [-1, 3], "probability": [0.75]}',
            "an entry per row",
            '{"wealth": [-1, 3], "probability": [0.75, 0.25]}',
        ),
        (
            '{"columns": ["wealth", "prob"], "data": [[-1], [3]]}',
            "an entry per column",
            '{"columns": ["wealth", "prob"], "data": [[-1, 0.75], [3, 0.25]]}',
        ),
        (
            '{"a": {"A": [[0.75, -1, 0]]}}',
            "as [probability, payoff]",
            '{"a": {"A": [[0.75, -1], [0.25, 3]]}}',
        ),
        (b"wealth\0\0,probability" + b" " * 50, "save it as UTF-8", HEAD + "-1,0.75/3,0.25"),
        (b"PK\x03\x04", "plain text, such as CSV", HEAD + "-1,0.75/3,0.25"),
    ],
)
def test_editing_a_law_as_advised(content, advice, followed):
    assert advice in refusal(read_law, saved(content), win_probability=0.5)
    assert read_law(saved(followed), win_probability=0.5) == LAW


RULE = "wealth,stop_probability/-1,1/0,0/1,0/2,1"


@pytest.mark.parametrize(
    ("content", "advice", "followed"),
    [
        ("-1,0/0,1/1,1/2,0", "write action in its place", "wealth,action/-1,0/0,1/1,1/2,0"),
        ("wealth,action/-1,0/0,2/1,1/2,0", "write 0 or stop", "wealth,action/-1,stop/0,1/1,1/2,0"),
        ("wealth,stop_probability/-1,1/0,0/1,0", "has no stop probability there; add one", RULE),
        (RULE + "/1,1", "keep one row", RULE),
        ("wealth,stop_probability/-1,/0,", "fill them in", RULE),
        ("wealth,time,stop_probability/-1,1,1/0,0,0/1,1,0/2,2,1", "set one or drop it", RULE),
        ("state,stop_probability/0,1/1,0/2,0/3,1", "give a column named wealth", RULE),
        (
            "wealth,0,1/-1,1,0/0,0,1/1,0,1/2,1,0",
            "q_stop and q_bet",
            "wealth,q_stop,q_bet/-1,1,0/0,0,1/1,0,1/2,1,0",
        ),
        (
            "wealth,stop,bet/-1,1,0/0,0,1/1,0,0.9/2,1,0",
            "correct the row",
            "wealth,stop,bet/-1,1,0/0,0,1/1,0,1/2,1,0",
        ),
        (
            '{"0": 1, "1": 0, "2": 0, "3": 1}',
            "add a column named wealth",
            '{"wealth": [-1, 0, 1, 2], "stop_probability": [1, 0, 0, 1]}',
        ),
        (
            "wealth,stop_probability,interpolated/2,1,0/-1,1,0/0,0,0/1,0,0",
            "rising",
            "wealth,stop_probability,interpolated/-1,1,0/0,0,0/1,0,0/2,1,0",
        ),
    ],
)
def test_editing_a_policy_as_advised(content, advice, followed):
    assert advice in refusal(read_policy, saved(content))
    assert stops(saved(followed)) == [1, 0, 0, 1]


def test_naming_the_axes_of_a_pivot_as_advised():
    rows = "\n-1,1,1,1\n0,0,0.5,1\n1,,0,1\n2,,,1\n"
    assert "as in wealth/peak" in refusal(read_policy, saved(f"wealth,0,1,2{rows}".encode()), "barberis")
    policy = read_policy(saved(f"wealth/peak,0,1,2{rows}".encode()))
    assert policy.stop_probability([0, 0], peak=[0, 1]).tolist() == [0, 0.5]
    frame = pd.DataFrame({"time": [0, 1, 1], "wealth": [0, -1, 1], "stop_probability": [0, 1, 1]})
    frame.set_index(["time", "wealth"]).to_json("levels.json")
    assert "call reset_index()" in refusal(read_policy, "levels.json", "barberis")
    frame.set_index(["time", "wealth"]).reset_index().to_json("levels.json")
    assert stops("levels.json", "barberis")[:3] == [1, 0, 1]


@pytest.mark.parametrize(
    ("content", "advice", "followed"),
    [
        ("dedline = 5", "did you mean 'deadline'", "deadline = 5"),
        ("deadline = 5/loss_aversion = 1,05", "a decimal point", "deadline = 5/loss_aversion = 1.05"),
        ("deadline = 4/[rules]/deadline = 5", "keep one", "[rules]/deadline = 5"),
        ('deadline = "five"', "like 20, or none", 'deadline = "5"'),
        ("# Empty", 'such as scenario = "barberis"', 'scenario = "barberis"'),
        ('name = "é"\ndeadline = 5'.encode("cp1252"), "save it as UTF-8", 'name = "é"/deadline = 5'),
    ],
)
def test_editing_a_scenario_as_advised(content, advice, followed):
    assert advice in refusal(read_scenario, saved(content, "night.toml"))
    assert read_scenario(saved(followed, "night.toml")).rules.deadline == 5


def test_advice_about_workbooks_arrays_and_python_files():
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("copy")):
        for row in (["wealth", "probability"], [-1, 0.75], [3, 0.25]):
            sheet.append(row)
    book.save("law.xlsx")
    assert "keep one" in refusal(read_law, "law.xlsx")
    book.remove(book["copy"]), book.save("law.xlsx")
    np.save("law.npy", np.eye(2))
    assert "np.savez(file, wealth=…, probability=…)" in refusal(read_law, "law.npy")
    np.savez("law.npz", wealth=[-1, 3], probability=[0.75, 0.25])
    Path("law.py").write_text("def a(x): return {-1: 0.75, 3: 0.25}.get(x, 0)\ndef b(x): pass\n")
    assert "law.py:NAME" in refusal(read_law, "law.py")
    assert read_law("law.xlsx") == read_law("law.npz") == read_law("law.py:a") == LAW
    with zipfile.ZipFile("model.zip", "w"):
        assert "--trusted" in refusal(read_policy, "model.zip")


def means(source, **options):
    return {name: law.mean for name, law in read_lotteries(source, **options).items()}


def test_lotteries_side_by_side_or_one_in_each_row():
    message = refusal(read_lotteries, saved("outcome,prob,outcome.1,prob.1/-1,0.75,4,0.5/3,0.25,0,0.5"))
    assert "wide layout" in message and "--column wealth=outcome_1" in message
    assert means("table.csv", columns={"wealth": "outcome.1", "probability": "prob.1"}) == {"": 2}
    assert "pandas.wide_to_long" in refusal(
        read_lotteries, saved("id,x1,p1,x2,p2/a,-1,0.75,3,0.25/b,4,0.5,0,0.5")
    )
    long = pd.wide_to_long(pd.read_csv("table.csv"), ["x", "p"], "id", "n")
    assert means(long.rename(columns={"x": "wealth", "p": "probability"})) == {"a": 0, "b": 2}


def test_lotteries_are_not_merged():
    assert "list every outcome" in refusal(
        read_lotteries, saved("lottery,outcome,prob/safe,4,0.9/long shot,40,0.1")
    )
    whole = "lottery,outcome,prob/safe,4,0.9/safe,0,0.1/long shot,40,0.1/long shot,0,0.9"
    assert means(saved(whole)) == approx({"safe": 3.6, "long shot": 4})
    assert "--column id=HEADING" in refusal(read_lotteries, saved("who,wealth,prob/a,1,1/b,2,1"))
    assert means("table.csv", columns={"id": "who"}) == {"a": 1, "b": 2}
    merged_cells = "problem,option,wealth,prob/1,A,1,1/,B,2,1/2,A,3,1/,B,4,1"
    assert means(saved(merged_cells)) == {"1 A": 1, "1 B": 2, "2 A": 3, "2 B": 4}
    assert "--column wealth=HEADING" in refusal(
        read_lotteries, saved('{"1": {"A": [[0.5, 0.25], [0.5, 0.75]]}}')
    )
    assert means("table.csv", columns={"probability": "first", "wealth": "second"}) == {"": 0.5}


@pytest.mark.parametrize(("encoding", "ids"), [("cp1252", ["sûr", "sôr"]), ("cp1251", ["да", "ну"])])
def test_ids_in_a_code_page(casino, encoding, ids):
    saved(f"id,wealth,probability\n{ids[0]},1,1\n{ids[1]},2,1\n".encode(encoding))
    assert "--encoding" in casino("value table.csv", 2).err
    rows = casino(f"value table.csv --encoding {encoding} --json").json["lotteries"]
    assert [(row["id"], row["mean"]) for row in rows] == [(ids[0], 1), (ids[1], 2)]
    assert "is not text in utf-8" in casino("value table.csv --encoding utf-8", 2).err
    assert "unknown encoding" in casino("value table.csv --encoding rot", 2).err


@pytest.mark.parametrize("delimiter", [" ", ",", ";"])
def test_three_decimals_are_no_thousands_where_the_file_shows_it(delimiter):
    options = {"fmt": "%.3f", "delimiter": delimiter}
    np.savetxt("law.txt", [[-1, 0.75], [3, 0.25]], header="wealth probability", **options)
    assert read_law("law.txt", win_probability=0.5) == read_law("law.txt") == LAW
    np.savetxt("policy.txt", [[-1, 1], [0, 0], [1, 0], [2, 1]], header="wealth stop_probability", **options)
    assert stops("policy.txt") == [1, 0, 0, 1]
    assert read_law(saved("wealth;probability/-1,000;0,750/3,000;0,250")) == LAW


@pytest.mark.parametrize("course", ["", "--course autumn"])
def test_our_other_files_are_not_taken_for_a_newer_release(casino, course):
    casino(f"assignment cpt {course}")
    message = casino("value cpt/parameters.json", 2).err
    assert "it is not a table" in message and "upgrade" not in message
    lottery = json.loads(Path("cpt/parameters.json").read_text())["lottery"]
    assert read_law(saved(json.dumps(lottery))).to_dict() == approx({int(k): p for k, p in lottery.items()})


LAW_HEADINGS = {
    "wealth": ["wealth", "Wealth ($)", "outcome", "payoff", "amount", "value", "x"],
    "probability": ["probability", "Prob", "p", "chance"],
}
POLICY_HEADINGS = {
    "wealth": ["wealth", "WEALTH", "x", "money"],
    "time": ["time", "t", "step", "round"],
    "stop": ["stop_probability", "p_stop", "Stop prob", "leave"],
    "bet": ["bet_probability", "p_bet", "continue_probability", "go"],
}
EXTRAS = [
    "note",
    "index",
    "value",
    "utility",
    "count",
    "outcome",
    "trial",
    "prob_2",
    "wealth_1",
    "action_count",
]


def disguised(rng, columns, headings):
    """The columns under other headings, among extra ones, in any order. Also each column's heading."""
    names = {role: rng.choice(headings[role]) for role in columns}
    table = {names[role]: cells for role, cells in columns.items()}
    rows = len(columns["wealth"])
    extras = [extra for extra in rng.sample(EXTRAS, rng.randint(0, 2)) if extra not in table]
    for extra in extras:
        table[extra] = [f"row {row}" if extra == "note" else row + 1 for row in range(rows)]
    frame = pd.DataFrame(table)[rng.sample(list(table), len(table))].sample(frac=1, random_state=0)
    name = rng.choice(["table.csv", "records.json", "columns.json"])
    frame.to_csv(name, index=False) if name == "table.csv" else frame.to_json(name, orient=name[:-5])
    return name, names


def test_a_disguised_table_gives_the_clean_result_or_a_refusal():
    outcomes = []
    for seed in range(300):
        rng = random.Random(seed)
        if seed % 2:
            wealth = rng.sample(range(-9, 10), 4)
            columns = {"wealth": wealth, "probability": rng.sample([0.125, 0.125, 0.25, 0.5], 4)}
            clean = sorted(zip(*columns.values(), strict=True))
            name, roles = disguised(rng, columns, LAW_HEADINGS)

            def read(name=name, **options):
                return sorted(read_law(name, **options).to_dict().items())
        else:
            time, wealth = zip(*((t, x) for t in range(5) for x in range(-t, t + 1, 2)), strict=True)
            clean = [rng.choice([0, 0.25, 0.5]) for _ in time]
            action = {"stop": clean} if seed % 4 else {"bet": [1 - stop for stop in clean]}
            name, roles = disguised(rng, {"wealth": wealth, "time": time, **action}, POLICY_HEADINGS)
            roles = {role + "_probability" * (role in action): heading for role, heading in roles.items()}

            def read(name=name, states=(wealth, time), **options):
                return read_policy(name, "barberis", **options).stop_probability(*states).tolist()

        assert read(columns=roles) == clean, seed
        try:
            assert read() == clean, seed
            outcomes.append("read")
        except CasinoError:
            outcomes.append("refused")
    assert min(outcomes.count("read"), outcomes.count("refused")) > 30
