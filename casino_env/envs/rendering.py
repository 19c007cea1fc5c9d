"""Pictures of an episode, as text or as pixels. Neither needs a display."""

import numpy as np

from casino_env.common.arrays import Array
from casino_env.envs.config import EnvConfig

Path = list[tuple[int, int]]  # (bets made, wealth)
WIDTH, HEIGHT, MARGIN = 480, 320, 44


def render(config: EnvConfig, path: Path, over: bool) -> str | Array | None:
    if config.render_mode is None:
        return None
    time, wealth = path[-1]
    deadline = config.scenario.rules.deadline
    caption = (
        f"bets {time}{f' of {deadline}' if deadline else ''}, wealth {wealth:+d}{', over' if over else ''}"
    )
    if config.render_mode == "ansi":
        return _text(path, caption)
    return _picture(config, path, caption, over)


def _text(path: Path, caption: str) -> str:
    return f"{caption}\n{' '.join(f'{wealth:+d}' for _, wealth in path[-20:])}\n"


def _picture(config: EnvConfig, path: Path, caption: str, over: bool) -> Array:
    from PIL import Image, ImageDraw

    rules = config.scenario.rules
    length = rules.deadline or max(20, path[-1][0])
    reach = max(min(max(config.high, -config.low), 20), *(abs(wealth) for _, wealth in path))

    def pixel(time: float, wealth: float) -> tuple[float, float]:
        x = MARGIN + time / length * (WIDTH - 2 * MARGIN)
        return x, HEIGHT / 2 - wealth / reach * (HEIGHT / 2 - MARGIN)

    image = Image.new("RGB", (WIDTH, HEIGHT), "white")
    draw = ImageDraw.Draw(image)
    limits = (rules.max_win, rules.max_loss and -rules.max_loss)
    for level in {0, reach, -reach, *(limit for limit in limits if limit and abs(limit) <= reach)}:
        draw.line([pixel(0, level), pixel(length, level)], "#d55e00" if level in limits else "#cccccc")
        draw.text(
            (MARGIN - 8, pixel(0, level)[1]),
            f"{level:+d}" if level else "0",
            "black",
            anchor="rm",
            font_size=13,
        )
    draw.line([pixel(*point) for point in path], "#0072b2", width=3, joint="curve")
    x, y = pixel(*path[-1])
    draw.ellipse((x - 6, y - 6, x + 6, y + 6), "black" if over else "white", "black", width=2)
    draw.text((MARGIN, 10), caption, "black", font_size=16)
    draw.text((WIDTH / 2, HEIGHT - 20), f"wealth over bets 0 to {length}", "black", anchor="mm", font_size=13)
    return np.array(image)
