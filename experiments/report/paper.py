"""What a study leaves for a paper: a table and the figures."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from experiments.files.output import slug, write_file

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

    lines = ["% casino-env, format version 1", r"\begin{table}", r"\centering", rf"\caption{{{caption}}}"]
    lines += [rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\toprule", line(header), r"\midrule"]
    lines += [*map(line, rows), r"\bottomrule", r"\end{tabular}", r"\end{table}"]
    write_file(path, "\n".join(lines) + "\n", replace=True)


def write_figures(folder: Path, plots: Mapping[str, Mapping[str, Any]]) -> None:
    from experiments.report.canvas import image

    for kind, figures in plots.items():
        for number, (caption, axes) in enumerate(figures.items(), 1):
            if len(figures) == 1:
                name = kind
            else:
                name = f"{kind}-{number}-{slug(caption)}"
            write_file(folder / f"{name}.pdf", image(axes.figure, "pdf"), replace=True)
