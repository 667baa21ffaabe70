"""Limits how much the search does. _native/kernels/assign_points.cc has the same numbers."""

# Up to so many orders, all are tried.
MOST_LISTED = 5040
# The table of costs is the square of the blocks that may change places.
MOST_BLOCKS = 4096
# Up to so many, a search takes about a second at most.
QUICK_BLOCKS = 1000
# The kernel gives its indices in the points' precision, and float32 is exact up to here.
MOST_POINTS = 1 << 24
MOST_ROUNDS = 200
# The descents get about so many distances for one table of each, within these numbers of them.
WORK_OF_DESCENTS, FEWEST_DESCENTS, MOST_DESCENTS = 5e7, 4, 32
# If one table has more distances than this, a start that is not the best after so many rounds is
# given up.
LARGE_TABLE, ROUNDS_OF_A_TRIAL = 1e6, 1
# A fit is doubtful if its mean square is above this share of that to the nearest like neighbour. It
# then gets up to so many further starts, spread over all rotations.
DOUBTFUL, MOST_SPREAD = 0.06, 256
# Every pair of chains is a start, if there are at most so many chains of at least so many points.
MOST_CHAINS, SHORTEST_CHAIN = 32, 8
# A global search among more single points than this, of which some are spare, is not reliable.
MOST_SPARE_POINTS = 64
# Costs that differ by less than this share of the square radius are a tie.
SAME = 1e-13


def require_feasible(size: int, block: int) -> None:
    if size % block:
        raise ValueError(f"block is {block}, but the {size} points are no whole number of those")
    if size > MOST_POINTS or size // block > MOST_BLOCKS:
        raise ValueError(
            f"mobile has {size // block:,} {'points' if block == 1 else f'blocks of {block}'}, and "
            f"assign takes at most {MOST_BLOCKS:,}, of {MOST_POINTS:,} points in all"
        )
