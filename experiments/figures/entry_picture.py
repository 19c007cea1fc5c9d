"""The map of who makes the first bet, with a panel for each loss aversion."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from experiments.figures.canvas import INK, image, literal

MARKS: dict[tuple[bool, bool], dict[str, Any]] = {
    (True, True): {"marker": "s", "color": INK, "label": "all three bet"},
    (True, False): {"marker": "o", "color": INK, "mfc": "white", "label": "pre-committed and naive only"},
    (False, True): {"marker": "x", "color": INK, "label": "sophisticated only"},
    (False, False): {"marker": ".", "color": "#aaaaaa", "label": "nobody"},
}


def draw_entry(points: Sequence[dict[str, Any]], scenario: str) -> bytes:
    levels = sorted({point["loss_aversion"] for point in points})
    across = min(len(levels), 3)
    down = math.ceil(len(levels) / across)
    figure = Figure(figsize=(max(3.2 * across, 7), 2.8 * down + 0.9), layout="constrained")
    keys = {}
    for at, level in enumerate(levels, 1):
        axes = figure.add_subplot(down, across, at, title=f"λ = {level:g}", xlabel="α (1: linear utility)")
        axes.set_ylabel("δ (1: no weighting)")
        for kind, style in MARKS.items():
            own = [
                p
                for p in points
                if p["loss_aversion"] == level and (p["precommitted"], p["sophisticated"]) == kind
            ]
            if own:
                [keys[kind]] = axes.plot(
                    [p["alpha"] for p in own], [p["delta"] for p in own], ls="", ms=7, **style
                )
    figure.legend(
        handles=[keys[kind] for kind in MARKS if kind in keys],
        loc="outside lower center",
        ncols=4,
        frameon=False,
    )
    figure.suptitle(
        f"Who makes the first bet in {literal(scenario)}: "
        "open circles bet only because they expect to keep to their strategy",
        wrap=True,
    )
    return image(figure, "png")
