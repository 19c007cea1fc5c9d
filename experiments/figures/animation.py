"""The Markovian coin and the Azéma–Yor rule at work on the same bets, as a GIF."""

import io
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from casino_env import CasinoError, Distribution, HouseRules
from casino_env.common.arrays import Array
from casino_env.common.seeding import stream
from experiments.figures.canvas import BOUND, INK, label, make_figure, use_log_scale, use_whole_ticks
from experiments.files.output import write_file
from policies import AzemaYor, MarkovianCoin
from policies.progress import progress_bar
from policies.tables.base import Policy

EPISODES = 20_000
LONGEST = 5000  # An episode that is still going after so many bets is in no histogram.
SHOWN_BETS = 30
SLOW_EPISODES, FAST_FRAMES = 3, 36
STEP_MS, PAUSE_MS, FAST_MS, END_MS = 160, 900, 110, 3000
TITLES = (
    "The Markovian coin stops at random, by her wealth alone",
    "Azéma–Yor stops at a floor that rises with her peak",
)


class Play(NamedTuple):
    """What one rule made of the bets of every episode."""

    exits: Array
    lengths: Array  # An unfinished episode has more than `LONGEST` bets.


class Frame(NamedTuple):
    """The episode that is on show up to some time, and how many episodes the histograms hold."""

    episode: int
    time: int
    counted: int
    milliseconds: int


def play_both(rules: HouseRules, policies: tuple[Policy, ...]) -> tuple[Array, list[Play]]:
    """Return the first wealths of each episode if it never stops, and what each policy does on those bets."""
    bets, coins = stream(0, "bets"), stream(0, "coins")
    wealth = np.zeros(EPISODES, dtype=int)
    paths = np.zeros((EPISODES, SHOWN_BETS + 1), dtype=int)
    plays = [Play(np.zeros(EPISODES, dtype=int), np.full(EPISODES, LONGEST + 1)) for _ in policies]
    going = [np.arange(EPISODES) for _ in policies]
    memories = [tuple(np.full(EPISODES, first) for first in policy.first_memory) for policy in policies]
    for time in range(LONGEST + 1):
        if time <= SHOWN_BETS:
            paths[:, time] = wealth
        for number, (policy, play) in enumerate(zip(policies, plays, strict=True)):
            here = going[number]
            if here.size:
                stop, memory = policy.decide(wealth[here, None], memories[number])
                leaves = (coins.random(len(here)) < stop) | rules.ends(wealth[here], time)
                play.exits[here[leaves]] = wealth[here[leaves]]
                play.lengths[here[leaves]] = time
                going[number] = here[~leaves]
                memories[number] = tuple(part[~leaves] for part in memory)
        moving = np.arange(EPISODES) if time < SHOWN_BETS else np.union1d(*going)
        if not moving.size:
            break
        wealth[moving] += np.where(bets.random(len(moving)) < rules.win_probability, 1, -1)
    return paths, plays


def put_striking_first(paths: Array, plays: list[Play]) -> tuple[Array, list[Play]]:
    """Begin with a few of the first episodes that reach high peaks, since most episodes end at once."""
    striking = np.argsort(-_rate_episodes(paths, plays)[:400], kind="stable")[:SLOW_EPISODES]
    order = np.append(striking, np.delete(np.arange(EPISODES), striking))
    return paths[order], [Play(play.exits[order], play.lengths[order]) for play in plays]


def _rate_episodes(paths: Array, plays: list[Play]) -> Array:
    """Return the peak that both rules see in each episode, or −1 if one of them plays beyond the frame."""
    lengths = np.array([play.lengths for play in plays])
    peaks = np.where(np.arange(SHOWN_BETS + 1) <= lengths.min(axis=0)[:, None], paths, 0).max(axis=1)
    return np.where(lengths.max(axis=0) <= SHOWN_BETS, peaks, -1)


def list_frames(paths: Array, plays: list[Play]) -> Iterator[Frame]:
    """Yield a few episodes bet by bet, and then ever larger batches, of which one episode is on show."""
    for episode in range(SLOW_EPISODES):
        length = min(max(play.lengths[episode] for play in plays), SHOWN_BETS)
        for time in range(length):
            yield Frame(episode, time, episode, STEP_MS)
        yield Frame(episode, length, episode + 1, PAUSE_MS)
    ratings = _rate_episodes(paths, plays)
    counts = np.unique(np.geomspace(SLOW_EPISODES, EPISODES, FAST_FRAMES).round().astype(int)).tolist()
    for before, counted in pairwise(counts):
        episode = before + int(ratings[before:counted].argmax())
        yield Frame(episode, SHOWN_BETS, counted, END_MS if counted == EPISODES else FAST_MS)


class Row:
    """One rule's path, and beside it the histogram of its exits over the target."""

    def __init__(self, panels: Any, title: str, law: Distribution, wealth: Array, play: Play) -> None:
        self._play = play
        self._wealth = wealth
        self.path_axes, self.bar_axes = panels
        label(self.path_axes, "bets made", "wealth")
        self.path_axes.set(xlim=(-0.5, SHOWN_BETS + 0.5), ylim=(wealth[0] - 0.7, wealth[-1] + 0.7))
        self.path_axes.set_title(title, size=9, loc="left")
        self.path_axes.axhline(0, color="#cccccc", lw=0.6)
        use_whole_ticks(self.path_axes.yaxis)
        label(self.bar_axes, "share of exits", "")
        use_log_scale(self.bar_axes.xaxis)
        target = law.probability(wealth)
        self.bar_axes.set_xlim(max(target[target > 0].min(initial=1) / 5, 0.5 / EPISODES), 1.2)
        self.bar_axes.barh(wealth, target, 0.9, color="#d9d9d9", label="target")
        self.bars = self.bar_axes.barh(wealth, 0 * target, 0.4, color=INK, animated=True, label="so far")
        self.bar_axes.legend(loc="upper right", frameon=False, fontsize=8)
        [self.path] = self.path_axes.plot([], [], color=INK, lw=2, animated=True)
        [self.end] = self.path_axes.plot([], [], "o", color=INK, ms=7, animated=True)
        self.artists = [self.path, self.end, *self.bars]

    def show(self, frame: Frame, path: Array) -> Array:
        """Move to a frame. Returns the part of the path that is shown."""
        length = self._play.lengths[frame.episode]
        path = path[: min(frame.time, length) + 1]
        self.path.set_data(np.arange(len(path)), path)
        self.end.set_data([len(path) - 1], path[-1:])
        self.end.set_markerfacecolor(INK if frame.time >= length else "white")
        exits = self._play.exits[: frame.counted][self._play.lengths[: frame.counted] <= LONGEST]
        counts = (exits[:, None] == self._wealth).sum(axis=0)
        for bar, count in zip(self.bars, counts, strict=True):
            bar.set_width(count / max(frame.counted, 1))
        return path


class Scene:
    """The figure, of which each frame draws only what moves."""

    def __init__(self, law: Distribution, rules: HouseRules) -> None:
        rule = AzemaYor(law, win_probability=rules.win_probability)
        coin = MarkovianCoin(law, win_probability=rules.win_probability)
        self.paths, self.plays = put_striking_first(*play_both(rules, (coin, rule)))
        self._floors = {peak: pairs[-1][0] for peak, pairs in rule.levels(SHOWN_BETS).items() if pairs}
        seen = np.concatenate([np.quantile(play.exits, [0.0005, 0.9995]) for play in self.plays])
        wealth = np.arange(
            max(min(seen.min(), -1), -SHOWN_BETS), min(max(seen.max(), 1), SHOWN_BETS) + 1
        ).round()

        self.figure = make_figure(7.2, 4.6)
        self.figure.set_dpi(90)
        panels = self.figure.subplots(2, 2, sharey=True, width_ratios=(2.2, 1))
        wealth = wealth.astype(int)
        self.rows = [Row(panels[at], TITLES[at], law, wealth, self.plays[at]) for at in (0, 1)]
        style: dict[str, Any] = {"drawstyle": "steps-post", "animated": True}
        [self.peak] = panels[1, 0].plot([], [], ":", color="#009e73", label="peak", **style)
        [self.floor] = panels[1, 0].plot([], [], color=BOUND, lw=2, label="floor", **style)
        panels[1, 0].legend(loc="upper left", frameon=False, fontsize=8)
        self.count = panels[0, 1].set_title(f"{EPISODES:,} episodes", size=9, animated=True)
        self._canvas: Any = FigureCanvasAgg(self.figure)
        self._canvas.draw()
        self._background = self._canvas.copy_from_bbox(self.figure.bbox)

    def render(self, frame: Frame) -> Image.Image:
        """Return the picture of one frame."""
        self.rows[0].show(frame, self.paths[frame.episode])
        peaks = np.maximum.accumulate(self.rows[1].show(frame, self.paths[frame.episode]))
        self.peak.set_data(np.arange(len(peaks)), peaks)
        self.floor.set_data(np.arange(len(peaks)), [self._floors.get(peak, np.nan) for peak in peaks])
        self.count.set_text(f"{frame.counted:,} episodes")
        self._canvas.restore_region(self._background)
        for artist in (self.peak, self.floor, self.count, *self.rows[0].artists, *self.rows[1].artists):
            self.figure.draw_artist(artist)
        return Image.fromarray(np.asarray(self._canvas.buffer_rgba())).convert("RGB")


def check_gif(path: Path) -> None:
    """Refuse a name that is not that of a GIF."""
    if path.suffix.lower() != ".gif":
        raise CasinoError(f"cannot animate {path}; end the name in .gif")


def animate(law: Distribution, rules: HouseRules, path: Path) -> None:
    """Write both embeddings of a distribution to a new GIF."""
    check_gif(path)
    with progress_bar("animating") as progress:
        scene = Scene(law, rules)
        frames = list(list_frames(scene.paths, scene.plays))
        pictures = []
        for frame in frames:
            pictures.append(scene.render(frame))
            progress(len(pictures) / (len(frames) + 1), "")
        palette = pictures[-1].quantize(64, Image.Quantize.MAXCOVERAGE)
        first, *others = (picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in pictures)
        file = io.BytesIO()
        durations = [frame.milliseconds for frame in frames]
        first.save(file, "GIF", save_all=True, append_images=others, duration=durations, loop=0)
    write_file(path, file.getvalue())
