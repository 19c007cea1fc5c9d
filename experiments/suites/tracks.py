"""Every track of the suite, by its name."""

import re

from casino_env.common.checks import CasinoError, choice
from experiments.files.output import slug
from experiments.suites import casinos, games
from experiments.suites.drawn import Track
from experiments.suites.track import Task

TRACKS = {
    "returns": casinos.Returns(),
    "shaped": casinos.Shaped(),
    "games": games.Games(),
}


def track_named(name: str | None) -> Track:
    """Return a track by its name."""
    if name is None:
        raise CasinoError("no track was named; give --track games, returns or shaped (track= in Python)")
    return TRACKS[choice("track", name, TRACKS)]


def task_named(name: str) -> Task | None:
    """Return the task that a suite's results call so, such as long-horizon-0.0."""
    parts = re.fullmatch(r"(.+)-(\d{1,9})\.(\d)", name)
    if parts:
        for track in TRACKS.values():
            for family in (family for family in track.families if slug(family) == parts[1]):
                return track.task(int(parts[2]), family, int(parts[3]))
    return None
