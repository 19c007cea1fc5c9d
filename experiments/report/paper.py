"""What a study leaves for a paper: a table and the figures."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from casino_env import Game, Preferences
from casino_env.problem import world_of
from experiments.files.output import write_file
from experiments.results import Comparison, headline, score_table
from policies import Solution

FILES = ("table.tex", "figures")
LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After \\ or a rule, it would begin an optional argument.
    "*": "{*}",
    "–": "--",
    "−": "$-$",
}
SYMBOLS = {
    "alpha_gain": r"\\alpha_+",
    "alpha_loss": r"\\alpha_-",
    "delta_gain": r"\\delta_+",
    "delta_loss": r"\\delta_-",
    "loss_aversion": r"\\lambda",
    "peak_weight": r"\\textrm{peak weight}",
    "reference": r"\\textrm{reference point}",
}
METHODS = {
    "simulated": "simulated",
    "bounded": "known between proved bounds",
    "limit": "limits of ever wider tables",
    "cut off": "those of play that is cut off",
}


def latex(text: str) -> str:
    """Text that pdfLaTeX sets as it is. A letter that its usual fonts lack appears as its code point."""

    def escaped(character: str) -> str:
        is_latin = character.isascii() or (
            "LATIN" in unicodedata.name(character, "") and ord(character) < 0xFE and character not in "ÐðÞ"
        )
        if is_latin and character.isprintable():
            plain = character
        else:
            plain = f"{{[}}U+{ord(character):04X}]"
        return LATEX.get(character, plain)

    return "".join(map(escaped, re.sub(r"\s+", " ", text)))


def write_table(path: Path, caption: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """All its text is LaTeX already. A row of one cell is a heading. It needs only the package booktabs."""

    def line(cells: Sequence[str]) -> str:
        if len(cells) > 1:
            return " & ".join(cells) + r" \\"
        return rf"\multicolumn{{{len(header)}}}{{l}}{{\emph{{{cells[0]}}}}} \\"

    lines = [
        "% casino-env, format version 1",
        r"\begin{table}",
        r"\centering\small\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{caption}}}",
    ]
    lines += [rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\toprule", line(header), r"\midrule"]
    lines += [*map(line, rows), r"\bottomrule", r"\end{tabular}", r"\end{table}"]
    write_file(path, "\n".join(lines) + "\n", replace=True)


def write_figures(folder: Path, plots: Mapping[str, Any]) -> None:
    """Write a PDF of each kind of figure."""
    from experiments.figures.canvas import image

    for kind, axes in plots.items():
        write_file(folder / f"{kind}.pdf", image(axes.figure, "pdf"), replace=True)


def write_comparison(path: Path, comparison: Comparison) -> None:
    """Write a comparison's table, with its problem in the caption."""
    header, rows = score_table(comparison.scenario, comparison.policies, only_numbers=True)
    kept = [at for at, name in enumerate(header) if name != "seconds"]  # They depend on the machine.
    header = [header[at] for at in kept]
    cells = [[latex(row[0]), *(latex(row[at].replace("-", "−")) for at in kept[1:])] for row in rows]
    sentences = [f"Policies in {_describe_rules(comparison.scenario)}."]
    sentences.append(f"The objective is {_describe_objective(comparison.scenario.preferences)}.")
    if isinstance(comparison.optimum, Solution):
        best = headline(comparison.optimum)
        sentences.append(f"T{best[1:]}.".replace("-", "$-$"))
    else:
        sentences.append("There is no optimum to compare with.")
    for method, meaning in METHODS.items():
        names = dict.fromkeys(
            score.name for score in comparison.policies if score.evaluation.method == method
        )
        if names:
            sentences.append(f"The values of {latex(', '.join(names))} are {meaning}.")
    write_table(path, " ".join(sentences), header, cells)


def _describe_rules(problem: Any) -> str:
    if isinstance(problem, Game):
        return f"a game with {latex(world_of(problem).in_words())}"
    rules = problem.rules
    ends = []
    if rules.deadline:
        ends.append(f"after {rules.deadline} bets")
    if rules.max_win:
        ends.append(f"at a gain of {rules.max_win}")
    if rules.max_loss:
        ends.append(f"at a loss of {rules.max_loss}")
    ending = f"which ends play {' or '.join(ends)}" if ends else "which never ends play"
    return f"a casino whose bets win with probability {rules.win_probability:.6g}, and {ending}"


def _describe_objective(preferences: Preferences) -> str:
    """Return the preferences with a symbol in the place of each setting's name."""
    text = re.sub(r"weighting (power|prelec|log-odds)(?=,)", r"\1 weighting", str(preferences))
    text = latex(text.replace("weighting tk,", "the weighting of Tversky and Kahneman,"))
    for name, symbol in SYMBOLS.items():
        text = re.sub(rf"{re.escape(latex(name))} (\S+?)(?=,|$)", rf"${symbol} = \1$", text)
    return text
