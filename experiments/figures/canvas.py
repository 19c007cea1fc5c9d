"""What all figures share. Those for a file are made without pyplot, so they change no global setting."""

import io
import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from casino_env import CasinoError
from experiments.files.output import write_file

INK, REFERENCE, BOUND = "#08306b", "#c4c4c4", "#b35806"  # They differ in lightness as well as in hue.
COLUMN = 3.4  # The width of a paper's column, in inches.
FONT = 8
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


def make_figure(width: float, height: float, for_user: bool = False) -> Figure:
    """Make a figure. One that a user gets belongs to pyplot, so that a notebook or `show` displays it."""
    if not for_user:
        return Figure(figsize=(width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def make_panels(titles: Sequence[str], height: float, columns: int = 2) -> list[Axes]:
    """Make a figure as wide as a column, with a small panel of this height under each title."""
    columns = min(columns, len(titles))
    rows = math.ceil(len(titles) / columns)
    figure = make_figure(COLUMN, rows * height + 0.8)
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(len(titles))]
    for axes, title in zip(panels, titles, strict=True):
        lines = [textwrap.fill(line, 50 // columns) for line in title[:80].splitlines()]
        axes.set_title(literal("\n".join(lines)), size=FONT - 1, pad=2)
        axes.tick_params(labelsize=FONT - 1, pad=1.5)
    return panels


def label(axes: Axes, x: str, y: str) -> None:
    """Name the axes, and leave out the frame."""
    axes.set_xlabel(x, size=FONT)
    axes.set_ylabel(y, size=FONT)
    axes.tick_params(labelsize=FONT)
    axes.spines[["top", "right"]].set_visible(False)


def use_whole_ticks(*axes: Axis) -> None:
    """Put ticks only at whole numbers."""
    for axis in axes:
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def use_log_scale(axis: Axis) -> None:
    """Use plain labels and no minor ticks, since typeset ones would take most of a report's time."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")  # type: ignore[attr-defined]
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda value, _: "10" + str(round(math.log10(value))).translate(SUPERSCRIPTS))


def add_legend(axes: Axes, handles: Sequence[Any], names: Sequence[str]) -> None:
    """Put a legend above the plot, where it hides nothing."""
    columns = 2 if max(map(len, names)) <= 26 else 1
    legend = axes.legend(
        handles,
        ["name"] * len(names),  # It would leave out a name that begins with an underscore.
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        frameon=False,
        fontsize=FONT - 1,
        columnspacing=1,
        labelspacing=0.25,
        borderaxespad=0,
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(literal(textwrap.fill(name[:120], 50)))


def literal(text: str) -> str:
    """Return users' text so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def image(figure: Any, kind: str) -> bytes:
    """Render a figure as "png", "svg" or "pdf"."""
    with rc_context({"svg.hashsalt": "casino", "pdf.fonttype": 42}):  # Publishers refuse the default, Type 3.
        buffer = io.BytesIO()
        figure.savefig(buffer, format=kind, dpi=150, metadata=NO_METADATA if kind == "svg" else None)
    return buffer.getvalue()


def kind_of_picture(path: Path) -> str:
    """Return the format that a file's name asks for."""
    kind = path.suffix.lower()[1:]
    if kind not in ("png", "svg", "pdf"):
        raise CasinoError(f"cannot draw {path}; end the name in .png, .svg or .pdf")
    return kind


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure to a new file."""
    write_file(path, image(figure, kind_of_picture(path)))
