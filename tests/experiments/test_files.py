from pathlib import Path

import pytest
from plain import BOUNDED
from pytest import approx

from casino_env import CasinoError, Distribution, get_scenario
from experiments import read_law, read_policy, read_scenario, write_policy
from experiments.files.spreadsheets import tables
from policies import AzemaYor, MarkovianCoin, evaluate, tabulate
from policies.solvers.solve import optimum_of

pytestmark = pytest.mark.usefixtures("here")
CLEAN = "wealth,probability\n-1,0.75\n3,0.25\n"


def saved(content, name="law.csv"):
    (path := Path(name)).write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        "sep=;\nwealth;probability\n-1;0,75\n3;0,25",
        'wealth,probability\n-1,"0,75"\n3,"0,25"',
        "My law: wealth and probability\n\n,,\nwealth,probability\n\n-1,0.75\n,\n3,0.25\nTotal,1\n",
        "Note, PROBABILITY , Wealth\nloss,0.75,-1\nwin,0.25,3\n",
        "wealth,probability\n−1,3/4\n+3,1/4\n",
        "wealth,probability\n(1),75%\n3.0,25 %\n",
        "wealth,Probability (%)\n-1,75\n3,25\n0,0\n",
        "wealth probability\n-1  7.5e-1\n3  .25\n",
        '{"-1": 0.75, "3": "1/4"}',
        '{"wealth": [3, -1], "probability": [0.25, 0.75]}',
        '[{"Wealth": -1, "probability": 0.75}, {"wealth": 3, "probability": 0.25}]',
        '{"format_version": 1, "value": 3, "exit_law": {"-1": 0.75, "3": 0.25}}',
    ],
)
def test_a_law_as_people_save_it(content):
    assert read_law(saved(content), win_probability=0.5) == Distribution({-1: 0.75, 3: 0.25})


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Loi de sortie, année 1\nwealth;probability;note\n–1;0,75;déjà\n3;0,25;\n", "cp1252"),
        ("Закон\nwealth,probability\n-1,0.75\n3,0.25\n", "cp1251"),
    ],
)
def test_a_code_page_must_be_named_and_a_byte_order_mark_overrules_it(text, encoding):
    with pytest.raises(CasinoError, match="--encoding"):
        read_law(saved(text.encode(encoding)))
    for saved_as in (encoding, "utf-16", "utf-8-sig"):
        assert read_law(saved(text.encode(saved_as)), encoding=encoding) == Distribution({-1: 0.75, 3: 0.25})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("wealth,probability\n-1,0,75\n3,0,25\n", "line 2: 3 cells.*decimal comma"),
        ("wealth;probability\n-1.000;0,5\n1.000;0,5\n", "line 2: wealth '-1.000' could be -1000 or -1"),
        ("wealth,probability\n-1,0.75\n3,1-Apr\n", "line 3.*spreadsheet made a date"),
        ("wealth,probability\n-1,0.75\n3,nan\n", "line 3: probability 'nan' is not a number"),
        ("wealth,probability\n-1,0.75\n3,\n", "line 3: probability is empty"),
        ("wealth,probability\n-1,75\n3,25\n", "line 2: probability is 75; .*% sign"),
        ("wealth,probability\n-1,-0.75\n", "line 2: probability is -0.75"),
        ("wealth,probability\n-1.5,1\n", "line 2: wealth '-1.5' is not a whole number"),
        ("wealth,probability\n1,0.5\n1,0.5\n", "the mean is 1;"),
        ("wealth,probability\n#REF!,1\n", "line 2: wealth '#REF!'"),
        ("wealth,probabilty\n0,1\n", "rename 'probabilty' to 'probability'"),
        ("-1,0.75\n3,0.25\n", "no header"),
        ("wealth,probability\n", "no rows"),
        ("", "is empty"),
        ("wealth,probability\n-1,0.5\n3,0.5\n", "mean is 1;.*too far off"),
        ("wealth,probability\n-1000000000,0.5\n1000000000,0.5\n", "at most 4,000,000 wide"),
        (b"PK\x03\x04", "workbook"),
        ('{"0": 0.5, "0": 0.5}', "'0' appears twice"),
        ('{"format_version": "1", "0": 1}', "as the text '1'; write a whole number"),
        ('{"format_version": 2, "0": 1}', "format version 2.*upgrade"),
        ("wealth,probability,format_version\n0,1,2\n", "format version 2.*upgrade"),
    ],
)
def test_a_bad_law_names_the_line_and_the_cause(content, message):
    with pytest.raises(CasinoError, match=message):
        read_law(saved(content), win_probability=0.5)


def test_a_rounded_law_is_refused_and_can_be_repaired():
    path = saved("wealth,probability\n-1,0.667\n2,0.333\n")
    with pytest.raises(CasinoError, match=r"sum to 1 and the mean is -0\.001;.*--repair"):
        read_law(path, win_probability=0.5)
    with pytest.warns(UserWarning, match=r"0\.667 to 0\.666666667 at wealth -1"):
        law = read_law(path, win_probability=0.5, repair=True)
    assert law.to_dict() == approx({-1: 2 / 3, 2: 1 / 3}, abs=1e-15)


def test_files_past_the_limits_are_refused():
    with Path("huge.csv").open("wb") as file:
        file.truncate(10**8 + 1)
    with pytest.raises(CasinoError, match="limit of 100 MB"):
        read_law("huge.csv")
    with pytest.raises(CasinoError, match="more than 2,000,000 lines"):
        read_law(saved(CLEAN + "0,0\n" * (tables.MAX_ROWS + 100)))


def test_a_policy_table_goes_through_the_same_reader():
    content = (
        "My plan\r\nStop Probability;TIME;Wealth\r\n0;0;0\r\n100%;1;−1\r\n0,25;1;1\r\n1;2;0\r\n1;2;2\r\n"
    )
    law = evaluate(read_policy(saved(content.encode("utf-16")), "barberis"), "barberis").exit_law
    assert law.to_dict() == {-1: 1 / 2, 0: 3 / 16, 1: 1 / 8, 2: 3 / 16}
    with pytest.raises(CasinoError, match="can reach wealth 2, time 2"):
        read_policy(saved(content.replace("1;2;2", "")), "barberis")


@pytest.mark.parametrize("name", ["policy.csv", "policy.json"])
@pytest.mark.parametrize("scenario", BOUNDED)
@pytest.mark.slow("deadline-50-policy.csv", "deadline-50-policy.json")
def test_reference_policies_read_back_to_the_same_law(scenario, name):
    best, p = optimum_of(get_scenario(scenario)), get_scenario(scenario).rules.win_probability
    embeddings = [rule(best.exit_law, win_probability=p) for rule in (MarkovianCoin, AzemaYor)]
    for number, policy in enumerate([best.policy, *embeddings]):
        write_policy(policy, f"{number}{name}", scenario)
        before, after = (
            evaluate(one, scenario) for one in (policy, read_policy(f"{number}{name}", scenario))
        )
        assert after.exit_law.total_variation(before.exit_law) < 1e-12
    with pytest.raises(CasinoError, match="already exists"):
        write_policy(best.policy, f"0{name}", scenario)


@pytest.mark.parametrize("function", [lambda wealth: 0.001, lambda wealth, peak: 0.002 * (peak - wealth)])
@pytest.mark.parametrize("rules", [{}, {"max_win": 5}, {"max_loss": 5}])
@pytest.mark.slow(but=["rules1-<lambda>0", "rules1-<lambda>1", "rules2-<lambda>0"])
def test_tables_with_an_open_side_read_back(function, rules):
    scenario = get_scenario("open-ended", **rules)
    write_policy(table := tabulate(function, scenario), "policy.csv", scenario)
    before, after = (evaluate(one, scenario) for one in (table, read_policy("policy.csv", scenario)))
    assert after.exit_law.total_variation(before.exit_law) < 1e-14


def test_a_function_in_a_file():
    saved("def timid(wealth): return 1\ndef bold(wealth): return 0\n", "policies.py")
    assert read_policy("policies.py:bold")(0) == 0
    with pytest.raises(CasinoError, match="it has timid, bold"):
        read_policy("policies.py")
    with pytest.raises(CasinoError, match=r"ZeroDivisionError.*broken\.py, line 1"):
        read_policy(saved("1 / 0", "broken.py"))


def test_a_scenario_file():
    text = '# Soirée\r\nscenario = "Barberis"\r\n'
    text += '[rules]\r\ndeadline = "none"\r\nmax_win = 4\r\nmax_loss = "3"\r\n'
    for encoding in ("utf-8-sig", "utf-16", "utf-8"):
        scenario = read_scenario(saved(text.encode(encoding), "night.toml"))
        expected = get_scenario("barberis", deadline=None, max_win=4, max_loss=3)
        assert (scenario.name, scenario.rules, scenario.preferences) == (
            "night",
            expected.rules,
            expected.preferences,
        )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("los_aversion = 2", "did you mean 'loss_aversion'"),
        ("[rules]\ndedline = 2", "did you mean 'deadline'"),
        ("loss_aversion = 2,25", "line 1.*decimal point"),
        ("deadline = 2.5", "deadline is 2.5"),
        ("deadline = true", "deadline is True"),
        ("deadline = 3\n[rules]\ndeadline = 4", "set twice"),
        ('name = "Soirée"'.encode("cp1252"), "save it as UTF-8"),
    ],
)
def test_a_bad_scenario_file(content, message):
    with pytest.raises(CasinoError, match=message):
        read_scenario(saved(content, "night.toml"))
