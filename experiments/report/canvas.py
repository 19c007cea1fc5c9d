"""Figures without pyplot, so they need no display and change no global setting."""

import io
import math

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

# Each pair differs in lightness and in shape as well as in hue.
INK, REFERENCE, BOUND = "#08306b", "#c4c4c4", "#b35806"
MARGINS = {"left": 0.18, "right": 0.97, "bottom": 0.16, "top": 0.91}
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def panel(xlabel: str, ylabel: str, measured: bool = True) -> Axes:
    """Measuring the labels takes most of a panel's time. Those of a logarithmic y axis fit in `MARGINS`."""
    figure = Figure(figsize=(3.7, 2.9), layout="constrained" if measured else None)
    axes = figure.subplots(gridspec_kw=None if measured else MARGINS)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.tick_params(labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def logarithmic(axis: Axis) -> None:
    """Plain labels and no minor ticks: typeset ones would take most of a report's time."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")  # type: ignore[attr-defined]
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda value, _: "10" + str(round(math.log10(value))).translate(SUPERSCRIPTS))


def legend(axes: Axes) -> None:
    """Above the plot, where it hides nothing."""
    axes.legend(
        loc="lower center",
        bbox_to_anchor=(0.45, 1),
        ncols=3,
        frameon=False,
        fontsize=8,
        columnspacing=0.9,
        handlelength=1.5,
        handletextpad=0.4,
        borderaxespad=0.1,
    )


def literal(text: str) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def image(figure: Figure, kind: str) -> bytes:
    with rc_context({"svg.hashsalt": "casino", "pdf.fonttype": 42}):  # Publishers refuse the default, Type 3.
        buffer = io.BytesIO()
        figure.savefig(buffer, format=kind, dpi=150, metadata=_NO_METADATA if kind == "svg" else None)
    return buffer.getvalue()


_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
