"""Prices that are linear between knots. They keep the program of a long deadline small and quick.

Any prices give a valid bound. So knots are added only where they keep the gap open.
"""

import numpy as np

from casino_env.common.arrays import Array
from policies.solvers.search.terms import Terms

GROWTH = 0.2  # Of the distance between knots, relative to their distance from 0.


class Knots:
    """The `priced` terms in blocks. A block runs outward from one knot to just before the next.

    `members` has shape (blocks, width) and lists each block's terms, padded with its last one where
    `real` is False. A term's price is its `near` times the price of its own knot, plus its `far`
    times that of the knot `following`. With `spacing` 0 every term is a knot.
    """

    def __init__(self, terms: Terms, priced: Array, chords: Array, spacing: float, deadline: int) -> None:
        blocks, following = [], []
        losses, gains, peaks = (chain[priced[chain]] for chain in terms.chains)
        # An exit at the deadline has its parity, so odd and even gains get knots of their own.
        for side, stride in ((losses, 1), (gains[::2], 2), (gains[1::2], 2), (peaks, 1)):
            first = 0
            while first < len(side):
                width = int(spacing * min(GROWTH * first, deadline**0.5 / 3 / stride))
                width = max(min(width, len(side) - 1 - first), 1)
                blocks.append(side[first : first + width])
                first += width
                following.append(len(blocks) - (first == len(side)))
        widths = np.array([*map(len, blocks)], dtype=int)
        places = np.arange(widths.max(initial=1))
        self.real = places < widths[:, None]
        self.members: Array = np.zeros(self.real.shape, dtype=int)
        for row, block in enumerate(blocks):
            self.members[row] = block.take(places, mode="clip")
        self.following = np.array(following, dtype=int)
        # The best prices of losses follow the steps of utility. Those of gains are level, until they
        # rise with the slope of w's `chords` where the deadline makes a gain rare.
        steps = np.maximum(np.abs(terms.step), 1e-100)
        shape = np.where(terms.sign < 0, steps, np.maximum(chords / steps, 1))[self.members] * self.real
        self.far = shape * places / widths[:, None]
        self.near = shape - self.far

    @property
    def are_all_terms(self) -> bool:
        return self.members.shape[1] == 1

    def parts(self, values: Array) -> tuple[Array, Array]:
        """Return what `values`, one for each term, add to each block's own knot and to the following one."""
        inside = values[self.members]
        return (self.near * inside).sum(axis=1), (self.far * inside).sum(axis=1)

    def gathered(self, values: Array) -> Array:
        """Return one weighted sum for each knot."""
        own, following = self.parts(values)
        return own + np.bincount(self.following, following, len(own))

    def spread(self, at_knots: Array) -> Array:
        """Return the transpose of `gathered`, for the terms `members[real]`."""
        return (self.near * at_knots[:, None] + self.far * at_knots[self.following, None])[self.real]
