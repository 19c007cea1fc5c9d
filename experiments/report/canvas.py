"""Figures without pyplot, so they need no display and change no global setting."""

import io

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Each pair differs in lightness and in shape as well as in hue.
INK, REFERENCE, BOUND = "#08306b", "#c4c4c4", "#b35806"


def panel(xlabel: str, ylabel: str) -> Axes:
    axes = Figure(figsize=(3.7, 2.9), layout="constrained").subplots()
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.tick_params(labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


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
    with rc_context({"svg.hashsalt": "casino"}):
        figure.savefig(
            buffer := io.BytesIO(), format=kind, dpi=150, metadata=_NO_METADATA if kind == "svg" else None
        )
    return buffer.getvalue()


_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
