"""Pictures of an episode, as text or as pixels. Neither needs a display."""

import numpy as np

from casino_env.common.arrays import Array
from casino_env.envs.config import EnvConfig
from casino_env.walk.rules import HouseRules

Path = list[tuple[int, int]]  # (bets made, wealth)
WIDTH, HEIGHT, MARGIN = 480, 320, 44
HOUSE, PEAK = "#d55e00", "#009e73"


def render(config: EnvConfig, path: Path, peak: int, over: bool) -> str | Array | None:
    """Draw the path so far, in the env's render mode."""
    if config.render_mode is None:
        return None
    time, wealth = path[-1]
    deadline = config.scenario.rules.deadline
    caption = f"bets {time} of {deadline}" if deadline else f"bets {time}"
    caption += f", wealth {wealth:+d}"
    if config.render_mode == "rgb_array":
        return _draw_picture(config, path, peak, f"{caption}, peak {peak}", over)
    if over:
        caption += ", over"
    return f"{caption}\n{' '.join(f'{wealth:+d}' for _, wealth in path[-20:])}\n"


def _draw_picture(config: EnvConfig, path: Path, peak: int, caption: str, over: bool) -> Array:
    from PIL import Image, ImageDraw

    rules = config.scenario.rules
    time, wealth = path[-1]
    length = rules.deadline or max(20, time)
    reach = max(min(max(config.high, -config.low), 20), peak, *(abs(wealth) for _, wealth in path))
    image = Image.new("RGB", (WIDTH, HEIGHT), "white")
    draw = ImageDraw.Draw(image)

    def pixel(time: float, wealth: float) -> tuple[float, float]:
        x = MARGIN + time / length * (WIDTH - 2 * MARGIN)
        return x, HEIGHT / 2 - wealth / reach * (HEIGHT / 2 - MARGIN)

    def draw_level(level: int, colour: str, width: int = 1) -> None:
        draw.line([pixel(0, level), pixel(length, level)], colour, width)
        text = f"{level:+d}" if level else "0"
        draw.text((MARGIN - 8, pixel(0, level)[1]), text, "black", anchor="rm", font_size=13)

    for level in (0, reach, -reach):
        draw_level(level, "#cccccc")
    for limit in (rules.max_win, rules.max_loss and -rules.max_loss):
        if limit and abs(limit) <= reach:
            draw_level(limit, HOUSE, 3)
    if rules.deadline:
        draw.line([pixel(length, reach), pixel(length, -reach)], HOUSE, 3)
    draw.line([pixel(0, peak), pixel(length, peak)], PEAK)
    draw.text((WIDTH - MARGIN + 6, pixel(0, peak)[1]), "peak", PEAK, anchor="lm", font_size=13)

    draw.line([pixel(*point) for point in path], "#0072b2", width=3, joint="curve")
    x, y = pixel(time, wealth)
    draw.ellipse((x - 6, y - 6, x + 6, y + 6), "black" if over else "white", "black", width=2)
    draw.text((MARGIN, 12), caption, "black", font_size=16)
    if over:
        draw.text(
            (WIDTH - MARGIN, 12), _describe_end(config, time, wealth), "black", anchor="ra", font_size=16
        )
    draw.text((WIDTH / 2, HEIGHT - 20), _describe_rules(rules), HOUSE, anchor="mm", font_size=13)
    return np.array(image)


def _describe_end(config: EnvConfig, time: int, wealth: int) -> str:
    if config.scenario.rules.ends(wealth, time):
        return f"sent out at {wealth:+d}"
    if time >= config.cap or time == config.max_episode_steps:
        return f"cut off at {wealth:+d}"
    return f"left at {wealth:+d}"


def _describe_rules(rules: HouseRules) -> str:
    parts = [f"win probability {rules.win_probability:.3g}"]
    if rules.deadline:
        parts.append(f"at most {rules.deadline} bets")
    if rules.max_win:
        parts.append(f"exit at +{rules.max_win}")
    if rules.max_loss:
        parts.append(f"exit at -{rules.max_loss}")
    return ", ".join(parts)
