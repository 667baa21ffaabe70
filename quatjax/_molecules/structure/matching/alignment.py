"""Aligns two sequences, with gaps that cost little where residues are known to be missing.

Biopython's aligner takes cubic time once the cost of a gap depends on its place.
"""

import functools
from typing import NamedTuple

import numpy as np

from quatjax._system.extras import require

# Scores are in hundredths of BLOSUM62's unit, so that ties are exact.
UNIT = 100
_NEVER = -(1 << 40)


class GapCosts(NamedTuple):
    """Holds the costs of skipping the other sequence's residues, before each of a sequence's own
    and after its last.
    """

    opening: np.ndarray
    each: np.ndarray


def gap_costs(is_broken: np.ndarray, skips: np.ndarray) -> GapCosts:
    """Numbers that skip are the weaker sign, since Kabat's do so in an unbroken chain."""
    opening = np.select([is_broken, skips], [0.3 * UNIT, 2 * UNIT], 11 * UNIT)
    each = np.where(is_broken | skips, 1, UNIT)
    return GapCosts(*(np.pad(cost[1:], 1).astype(np.int64) for cost in (opening, each)))


@functools.cache
def substitution_scores() -> np.ndarray:
    """Builds the table of scores, indexed by the letters' codes. An X says nothing, either way."""
    blosum = require("Bio.Align.substitution_matrices").load("BLOSUM62")
    scores, amino_acids = np.zeros((128, 128), np.int64), codes(blosum.alphabet)
    scores[np.ix_(amino_acids, amino_acids)] = np.array(blosum)
    scores[np.ix_(codes("acgu"), codes("acgu"))] = 9 * np.eye(4) - 5
    scores[ord("X")] = scores[:, ord("X")] = 0
    return UNIT * scores


def codes(letters: str) -> np.ndarray:
    return np.frombuffer(letters.encode(), np.uint8)


def align(scores: np.ndarray, rows: GapCosts, columns: GapCosts) -> tuple[np.ndarray, int]:
    """Aligns by Gotoh's method, a row at a time. Gives the places `(2, pairs)`, and the total.

    On a tie, a repeat takes the first place that it can.
    """
    height, width = scores.shape
    across, down, stays_down, starts_across = np.zeros((4, height + 1, width + 1), bool)
    best, in_gap = np.zeros(width + 1, np.int64), np.full(width + 1, _NEVER)
    paired, passed, places = in_gap.copy(), in_gap.copy(), np.arange(width + 1)
    for i in range(1, height + 1):
        opened = best - columns.opening
        stays_down[i] = in_gap >= opened
        in_gap = np.maximum(in_gap, opened) - columns.each
        paired[1:] = best[:-1] + scores[i - 1]
        down[i], best = in_gap >= paired, np.maximum(in_gap, paired)
        refund = rows.each[i] * places
        record = np.maximum.accumulate(best + refund)
        starts_across[i, 0], starts_across[i, 1:] = True, record[1:] > record[:-1]
        passed[1:] = record[:-1] - refund[1:] - rows.opening[i]
        across[i], best = passed >= best, np.maximum(passed, best)

    i, j, pairs = height, width, []
    while i and j:
        if across[i, j]:
            j = int(np.flatnonzero(starts_across[i, :j])[-1])
        if down[i, j]:
            while stays_down[i, j]:
                i -= 1
            i -= 1
        else:
            i, j = i - 1, j - 1
            pairs.append((i, j))
    return np.array(pairs[::-1], np.int64).reshape(-1, 2).T, int(best[-1])
