"""Tables as pandas, NumPy, R and spreadsheets really write them."""

import json
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from plain import cpt
from pytest import approx

from casino_env import CasinoError, Distribution, Game, Lottery, get_scenario
from experiments import embed, read_law, read_lotteries, read_policy
from policies import evaluate

pytestmark = pytest.mark.usefixtures("here")
POLICY = pd.DataFrame({"wealth": [-1, 0, 1, 2], "stop_probability": [1, 0, 0.5, 1]})
LAW = pd.DataFrame({"wealth": [-1, 3], "probability": [0.75, 0.25]})
TIMED = pd.DataFrame(
    [(t, x, 1.0 if x < 0 else 0.1 * t) for t in range(5) for x in range(-t, t + 1, 2)],
    columns=["time", "wealth", "stop_probability"],
)
BARBERIS = get_scenario("barberis").preferences
WRITERS = {
    **{
        f"{orient}.json": lambda f, path, o=orient: f.to_json(path, orient=o)
        for orient in ("columns", "index", "records", "split", "table")
    },
    **{
        f"indexed-{orient}.json": lambda f, path, o=orient: f.set_index("wealth").to_json(path, orient=o)
        for orient in ("columns", "index", "split", "table")
    },
    **{
        f"series-{orient}.json": lambda f, path, o=orient: (
            f.set_index("wealth").iloc[:, 0].to_json(path, orient=o)
        )
        for orient in ("index", "split")
    },
    "lines.jsonl": lambda f, path: f.to_json(path, orient="records", lines=True),
    "shuffled.json": lambda f, path: f.iloc[::-1].to_json(path),
    "default.csv": lambda f, path: f.to_csv(path),
    "indexed.csv": lambda f, path: f.set_index("wealth").to_csv(path),
    "german.csv": lambda f, path: f.to_csv(path, sep=";", decimal=","),
    "string.txt": lambda f, path: f.to_string(path),
    "book.xlsx": lambda f, path: f.to_excel(path, startrow=2, startcol=1),
    "savetxt.txt": lambda f, path: np.savetxt(path, f, header=" ".join(f)),
    "savetxt-commas.csv": lambda f, path: np.savetxt(path, f, header=",".join(f), delimiter=","),
    "savetxt-mixed.txt": lambda f, path: np.savetxt(path, f, header=",".join(f)),
    "savetxt-mixed.csv": lambda f, path: np.savetxt(path, f, header=" ".join(f), delimiter=",", fmt="%g"),
    "named.npz": lambda f, path: np.savez(path, **f),
    "records.npy": lambda f, path: np.save(path, f.to_records(index=False)),
}


def value(source, scenario="table-limit"):
    return evaluate(read_policy(source, scenario), scenario).value


def timed_value():
    return evaluate(lambda wealth, time: 1 if wealth < 0 else 0.1 * time, "barberis").value


@pytest.mark.parametrize("name", WRITERS)
def test_each_layout_of_pandas_and_numpy(name):
    WRITERS[name](POLICY, name)
    assert value(name) == approx(-0.024992, abs=5e-7)
    WRITERS[name](LAW, name)
    assert read_law(name, win_probability=0.5) == Distribution({-1: 0.75, 3: 0.25})


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("from_r/*.[cjt]*")), ids=lambda path: path.name
)
def test_each_layout_of_r(path):
    assert value(path) == approx(-0.024992, abs=5e-7)


def test_frames_and_series_in_python():
    for frame in (POLICY, POLICY.set_index("wealth"), POLICY.set_index("wealth")["stop_probability"]):
        assert value(frame) == approx(-0.024992, abs=5e-7)
    assert read_law(LAW) == Distribution({-1: 0.75, 3: 0.25})
    with pytest.raises(CasinoError, match="read_policy"):
        evaluate(POLICY)


@pytest.mark.parametrize("axes", [("time", "wealth"), ("wealth", "time")])
@pytest.mark.parametrize(
    "name", ["default.csv", "book.xlsx", "columns.json", "index.json", "split.json", "table.json"]
)
def test_a_pivot(name, axes):
    pivot = TIMED.pivot(index=axes[0], columns=axes[1], values="stop_probability")
    pivot.to_excel(name) if name == "book.xlsx" else WRITERS[name](pivot, name)
    assert value(name, "barberis") == value(pivot, "barberis") == approx(timed_value())


def test_other_timed_layouts():
    for frame in (TIMED.pivot(index="time", columns="wealth"), TIMED.rename(columns={"time": "t"})):
        frame.to_csv("p.csv")
        assert value("p.csv", "barberis") == approx(timed_value())


@pytest.mark.parametrize("name", ["default.csv", "columns.json", "book.xlsx"])
def test_true_false_and_blanks(name):
    WRITERS[name](
        pd.DataFrame({"wealth": [-2, -1, 0, 1, 2], "stop_probability": [None, True, False, False, True]}),
        name,
    )
    assert value(name) == approx(evaluate(lambda wealth: wealth in (-1, 2)).value)
    WRITERS[name](pd.DataFrame({"wealth": [-1, 0, 1], "stop_probability": [None, False, True]}), name)
    with pytest.raises(CasinoError, match="can reach wealth -1"):
        value(name)


@pytest.mark.parametrize(
    "names", [("q_stop", "q_bet"), ("Q(stop)", "Q(continue)"), ("stop", "bet"), ("Q0", "Q1")]
)
def test_q_tables(names):
    q = pd.DataFrame({"wealth": [-1, 0, 1, 2], names[0]: [-3, 0.2, 1, 7], names[1]: [-4, 0.3, 2, 7]})
    assert value(q) == approx(evaluate(lambda wealth: wealth in (-1, 2)).value)


def test_action_probabilities_and_state_numbers():
    chances = pd.DataFrame({"wealth": POLICY.wealth, "stop": POLICY.stop_probability}).assign(
        bet=lambda f: 1 - f.stop
    )
    assert value(chances) == approx(-0.024992, abs=5e-7)
    q = pd.DataFrame({"q_stop": 0.5, "q_bet": np.isin(range(41), [20, 21]) * 1.0}).rename_axis("state")
    assert value(q) == approx(evaluate(lambda wealth: wealth in (-1, 2)).value)
    with pytest.raises(CasinoError, match="not those of barberis"):
        value(q, "barberis")


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: POLICY[["stop_probability"]].to_json(path), "row numbers"),
        (lambda path: POLICY.to_json(path, orient="values"), "named columns"),
        (lambda path: TIMED.set_index(["time", "wealth"]).to_json(path), "reset_index"),
        (lambda path: TIMED.rename(columns={"time": "round"}).to_csv(path), "column 'round' is the time"),
        (lambda path: POLICY.set_index("wealth").rename_axis(None).to_csv(path), "name one column 'wealth'"),
        (lambda path: Path(path).write_text("wealth,0,1\n-1,1,0\n0,0,1\n1,1,0\n"), "q_stop and q_bet"),
        (
            lambda path: Path(path).write_text("wealth,0,1,2\n-1,1,1,1\n0,0,1,1\n1,,0,1\n2,,,1\n"),
            "by peak or by time",
        ),
    ],
)
def test_an_ambiguous_table_names_the_true_cause(write, message):
    write("table")
    with pytest.raises(CasinoError, match=message):
        read_policy("table", "barberis")


def test_formulas_are_read_as_their_saved_values():
    book = openpyxl.Workbook()
    for row in (["wealth", "probability (%)"], [-1, 0.75], [3, "=1-B2"]):
        book.active.append(row)
    book.active["B2"].number_format = book.active["B3"].number_format = "0%"
    book.create_sheet("notes").append(["nothing here"])
    book.save("new.xlsx")
    with pytest.raises(CasinoError, match="row 3: probability is a formula with no saved value"):
        read_law("new.xlsx")
    with zipfile.ZipFile("new.xlsx") as new, zipfile.ZipFile("computed.xlsx", "w") as computed:
        for name in new.namelist():
            computed.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>0.25</v>", new.read(name)))
    assert read_law("computed.xlsx") == Distribution({-1: 0.75, 3: 0.25})


@pytest.mark.parametrize(
    ("rows", "worth"),
    [("-1,.5\n2.5,.5", 0.313972), ("-$1,.5\n$2.50,.5", 0.313972), ("2,.25\n2,.25\n-1,.5", 0.152690)],
)
def test_money_need_not_be_whole_and_may_come_twice(casino, rows, worth):
    Path("law.csv").write_text(f"wealth,probability\n{rows}\n")
    assert casino("value law.csv --scenario barberis --json").json["value"] == approx(worth, abs=5e-7)


def test_amounts_with_separators():
    Path("law.csv").write_text('wealth,probability\n2.125,.5\n"-1,200.5",.5\n')
    assert read_law("law.csv").atoms()[0].tolist() == [-1200.5, 2.125]
    Path("law.csv").write_text("wealth;probability\n2.125;1\n")
    with pytest.raises(CasinoError, match=r"could be 2125 or 2\.125"):
        read_law("law.csv")


def test_embedding_needs_whole_numbers(casino):
    Path("law.csv").write_text("wealth,probability\n-2.5,.5\n2.5,.5\n")
    assert "embedding needs whole numbers" in casino("embed law.csv", 2).err
    with pytest.raises(CasinoError, match="embedding needs whole numbers"):
        embed(Lottery({-2.5: 0.5, 2.5: 0.5}))


def test_many_lotteries(casino):
    Path("many.csv").write_text(
        "id,outcome,probability\n=a,-1,.5\n=a,2.5,.5\nb,2,.25\n,-1,.5\nb,2,.25\nTotal,4.5,2\n"
    )
    rows = casino("value many.csv --scenario barberis --json --save out.csv").json["lotteries"]
    assert {row["id"]: row["value"] for row in rows} == approx({"=a": 0.313972, "b": 0.152690}, abs=5e-7)
    assert pd.read_csv("out.csv").id.tolist() == ["'=a", "b"]
    assert "0.15269" in casino("value many.csv --scenario barberis").out
    Path("many.csv").write_text("who,wealth,probability\na,0,1\nb,1,1\n")
    assert "tells them apart id" in casino("value many.csv", 2).err
    Path("one.csv").write_text("id,wealth,probability\n1,-1,.75\n2,3,.25\n")
    assert read_law("one.csv") == Distribution({-1: 0.75, 3: 0.25})


def test_a_collection_laid_out_as_choices13k():
    problems = {"0": {"A": [[0.9, 26.0], [0.1, -1.0]], "B": [[0.5, 2.5], [0.25, 2.5], [0.25, -7.5]]}}
    Path("problems.json").write_text(json.dumps(problems))
    values = {name: BARBERIS.value(law) for name, law in read_lotteries("problems.json").items()}
    assert values == approx(
        {"0 A": cpt(BARBERIS, {26: 0.9, -1: 0.1}), "0 B": cpt(BARBERIS, {2.5: 0.75, -7.5: 0.25})}
    )


def test_a_long_simulation_shows_its_progress(casino, monkeypatch):
    monkeypatch.setattr("policies.progress.LOG_SECONDS", 0)
    POLICY.to_csv("p.csv")
    assert re.search(r"scoring p.csv: [1-9]\d%", casino("evaluate p.csv --episodes 300000").err)


def test_what_a_workbook_hides_from_its_values():
    book = openpyxl.Workbook()
    for row in (["id", "wealth", "probability (%)"], [1, -1, 75], [1, 3, 0.25], [2, 0, 1]):
        book.active.append(row)
    book.active["C3"].number_format, book.active["C4"].number_format = "0.0%", "0%"
    hidden = book.copy_worksheet(book.active)
    hidden.sheet_state = "hidden"
    book.save("book.xlsx")
    assert read_lotteries("book.xlsx") == {"1": Distribution({-1: 0.75, 3: 0.25}), "2": Distribution({0: 1})}
    book.active.append(["#REF!"] * 3), book.save("book.xlsx")
    with pytest.raises(CasinoError, match="row 5: wealth '#REF!'"):
        read_lotteries("book.xlsx")
    book.active["XFD100000"] = "stray"
    book.save("book.xlsx")
    with pytest.raises(CasinoError, match="out to cell XFD100000"):
        read_lotteries("book.xlsx")


def test_a_matrix_of_probabilities_with_a_blank_cell_is_not_taken_for_q_values(tmp_path):
    moves = {"run": [(1, "worn", 1, False)], "replace": [(1, "new", 0, False)]}
    game = Game({"new": moves, "worn": moves}, start="new", horizon=2)
    (tmp_path / "policy.csv").write_text("state,run,replace\nnew,,0.4\nworn,0.25,0.75\n")
    with pytest.raises(CasinoError, match="probabilities or Q-values"):
        read_policy(tmp_path / "policy.csv", game)
