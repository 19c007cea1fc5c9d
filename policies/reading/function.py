"""A user's function of the position."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np

from casino_env import CasinoError
from casino_env.common.arrays import Array
from casino_env.common.checks import describe
from casino_env.problem import Position, World
from policies.reading.base import Reading
from policies.reading.signatures import bound
from policies.tables.actions import GameTable, Lookup
from policies.tables.base import NoChoice


class FunctionReading(Reading):
    def __init__(self, function: Callable[..., Any], world: World) -> None:
        self.source, self.world = function, world
        if isinstance(function, Lookup):
            self._call = lambda position: function(*position)
            self.assumptions = {"actions": f"the table gives {world.answer_meaning}"}
            self.columns = (world.coordinates[0], *compress(world.coordinates[1:], function.reads[1:]))
        else:
            self._call, self.columns, self.assumptions = bound(function, world)

    @property
    def keeps_no_memory(self) -> bool:
        return isinstance(self.source, (GameTable, Lookup))

    def chances_at(self, positions: Array) -> Array:
        rows = np.full((positions.shape[1], len(self.world.actions)), np.nan)
        for row, position in zip(rows, positions.T.tolist(), strict=True):
            with suppress(CasinoError):  # That is an error only if the policy can get there.
                row[:] = self.ask(position)
        return rows

    def lacks(self, positions: Array) -> Array | None:
        return np.isin(positions[0], self.source.defaulted) if isinstance(self.source, Lookup) else None

    def ask(self, position: Position) -> Sequence[float]:
        world = self.world
        try:
            answer = self._call(position)
            if answer is not None and not (isinstance(answer, float) and math.isnan(answer)):
                return world.chances_of(answer)
        except (Exception, SystemExit) as error:
            where = world.named(position, self.columns)
            # A table that lacks an entry is at fault only because play gets there.
            cause = (
                f"can reach {where}, and failed there"
                if isinstance(error, LookupError)
                else f"failed at {where}"
            )
            raise CasinoError(f"the policy {cause}: {describe(error)}") from error
        missing = NoChoice(
            f"the policy can reach {world.named(position)} but has no {world.answer_name} there; add one"
        )
        raise missing.at(**dict(zip(world.coordinates, world.arguments(position), strict=True)))
