"""Says where a search starts, and how it narrows down."""

import functools
from typing import NamedTuple

import numpy as np

SHORTEST_FRAGMENT = 3
# Triples are judged by at most so many points, until only so many of them survive.
SAMPLE, FEWEST_SURVIVORS = 2048, 8
# With a scale, a fit could shrink all points onto one target that many pairs share. So the pairs
# whose targets lie in one cube, whose edge is the radius, then have one vote between them.
# Candidates whose ranks differ by less than this share count as one.
SAME = 1e-5
# Triples are drawn in rounds, until a body as large as the best would have given so many seeds.
MOST_ROUNDS, CERTAINTY = 256, 14
# Fragments get more rounds for a longer chain, which has more places to try, and for a shorter
# one, where each point counts for more. The rounds are the ratio of its length and this one.
USUAL_CHAIN, MOST_ROUNDS_OF_FRAGMENTS = 256, 12
# Up to this length, every other round takes any three points instead.
VERY_SHORT_CHAIN = 32
# Each round shifts the seeds by these, which never repeat, and stretches or shrinks the reach.
ROUND_SHIFTS = (0.8191725134, 0.6710436067, 0.5497004779)


class Goal(NamedTuple):
    """By default a search wants the most points within its radius, and starts from fragments."""

    # A smooth search wants the largest sum of 1 / (1 + (distance / radius)²) instead.
    smooth: bool = False
    # Where the points are in no order, the seeds are triples.
    triples: bool = False
    scale: bool = False


class Step(NamedTuple):
    """The best candidates are refitted, each with weights that follow from its own distances.

    With d in units of the radius, a smooth step weights a point by 1 / (1 + d²)², which can only
    raise the TM-score. Any other step takes the points within `reach`. With `edge`, those near the
    reach count that many times more, which draws them in. With `memory`, a point keeps that share
    of its last weight, so that the fit approaches the least largest distance rather than swinging.
    """

    survivors: int
    repeats: int
    reach: float = 1
    smooth: bool = False
    edge: float = 0
    memory: float = 0


_FOR_TM_SCORE = (
    Step(128, 1, reach=4),
    Step(128, 2, smooth=True),
    Step(32, 4, smooth=True),
    Step(8, 60, smooth=True),
)
# Once a core has been found, it is tilted towards the points that lie somewhat beyond the cutoff.
_FOR_GDT = (
    Step(48, 2, reach=2.5),
    Step(24, 4, reach=1.6, edge=3, memory=0.8),
    Step(16, 5, reach=1.3, edge=5, memory=0.9),
    Step(8, 6, reach=1.1, edge=10, memory=0.9),
    Step(8, 6, reach=1.6, edge=100, memory=0.9),
    Step(8, 8, reach=1.25, edge=100, memory=0.95),
    Step(8, 8, reach=1.07, edge=100, memory=0.95),
)
_FOR_CONSENSUS = (Step(8, 1, 2), Step(8, 4))


def plan(goal: Goal) -> tuple[Step, ...]:
    if goal.triples:
        return _FOR_CONSENSUS
    return _FOR_TM_SCORE if goal.smooth else _FOR_GDT


# Each kind of fragment has a length, as a share of the chain and in points, and a number of seeds.
_FRAGMENTS = (
    (1, 0, 1),
    (1 / 2, 0, 7),
    (1 / 4, 0, 24),
    (1 / 8, 0, 48),
    (1 / 16, 0, 64),
    (0, 4, 80),
    (0, 3, 32),
)


@functools.cache
def seeds() -> np.ndarray:
    """Each row has the places of a triple's points, and then a fragment's place and length."""
    fragments = [
        (place, share, points)
        for share, points, count in _FRAGMENTS
        for place in np.linspace(0, 1, count)
    ]
    return np.hstack([np.random.default_rng(0).random((len(fragments), 3)), fragments])
