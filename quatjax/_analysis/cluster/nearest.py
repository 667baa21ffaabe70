"""Finds the k nearest references of each query."""

import numpy as np

from quatjax._analysis.cluster import pivots
from quatjax._analysis.cluster.distances import Frames, interval
from quatjax._system.progress import progress

_MOST_CANDIDATES = 1 << 18


class _Block:
    """Searches for some queries that lie close together."""

    def __init__(self, queries: Frames, rows: np.ndarray, references: Frames, k: int) -> None:
        self.queries, self.rows, self.references, self.k = queries, rows, references, k
        # Each query has upper bounds on its k least distances so far.
        self.least = np.full((len(rows), k), np.inf)
        # These pairs may be among the nearest. Each has the query's place, the reference and a
        # lower bound.
        self.candidates = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]

    @property
    def reach(self) -> np.ndarray:
        return self.least.max(1)

    def compare_with(self, columns: np.ndarray) -> None:
        queries, references = self.queries, self.references
        tile = queries.tile(self.rows, references, columns, queries is references)
        error = queries.error[self.rows] + references.error[columns].max()
        both = np.concatenate([self.least, interval(tile.least(self.k), error[:, None])[1]], 1)
        self.least = np.partition(both, self.k - 1)[:, : self.k]

        dtype = np.promote_types(queries.dtype, references.dtype)
        limit = np.minimum(interval(self.reach, error)[1], np.finfo(dtype).max)
        place, column, values = tile.between(np.zeros_like(limit), limit)
        self.candidates.append((place, columns[column], interval(values, error[place])[0]))
        # Duplicates are all candidates, and would fill the memory.
        if sum(len(found[0]) for found in self.candidates) > _MOST_CANDIDATES + self.least.size:
            self.candidates = [self.settled()[:3]]

    def _distances(self, place: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The distances are exact wherever rounding could change their order for a query."""
        queries, references, rows = self.queries, self.references, self.rows[place]
        values = queries.pairs(rows, references, column)
        error = queries.error_of_pairs[rows] + references.error_of_pairs[column].max(initial=0)
        low, high = interval(values, error + 4 * np.finfo(queries.dtype).eps * values**2)
        order = np.lexsort((values, place))
        overlap = (np.diff(place[order]) == 0) & (low[order[1:]] <= high[order[:-1]])
        doubtful = np.union1d(order[1:][overlap], order[:-1][overlap])
        values[doubtful] = queries.exact(rows[doubtful], references, column[doubtful])
        return values

    def settled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Returns the best pairs so far: the query's place, the reference, RMSD and rank."""
        place, column, low = map(np.concatenate, zip(*self.candidates))
        wanted = low <= self.reach[place]
        place, column = place[wanted], column[wanted]
        values = self._distances(place, column)
        order = np.lexsort((values, place))
        place, column, values = place[order], column[order], values[order]
        tie = self.queries.tie[self.rows[place]] + self.references.tie[column]
        levels = np.cumsum((np.diff(values, prepend=0) > tie) | (np.diff(place, prepend=0) > 0))
        order = np.lexsort((column, levels))
        rank = np.arange(len(place)) - np.searchsorted(place, place)
        kept = order[rank < self.k]
        return place[kept], column[kept], values[kept], rank[rank < self.k]


def nearest(queries: Frames, references: Frames, k: int) -> tuple[np.ndarray, np.ndarray]:
    dtype = np.promote_types(queries.dtype, references.dtype)
    rmsd, index = np.full((len(queries), k), np.nan, dtype), np.full((len(queries), k), -1)
    if not (len(queries.finite) and len(references.finite)):
        return rmsd, index
    chosen = pivots.choose(references)
    known = pivots.places(references, references, chosen)
    asked = known if queries is references else pivots.places(queries, references, chosen)
    asked = asked.in_compact_blocks(queries.height)
    starts = range(0, len(asked.frames), queries.height)
    for start in progress(starts, len(starts), "blocks"):
        places = asked.of(slice(start, start + queries.height))
        block = _Block(queries, places.frames, references, k)
        # The likeliest references go first, so that the reach soon rules out the others.
        bounds = known.least_distance_to(places)
        order = np.argsort(bounds)
        bounds, done, width = bounds[order], 0, max(queries.width // 32, 8)
        while done < (end := np.searchsorted(bounds, block.reach.max(), "right")):
            end = min(end, done + width)
            block.compare_with(known.frames[order[done:end]])
            done, width = end, queries.width
        place, column, values, rank = block.settled()
        rmsd[places.frames[place], rank], index[places.frames[place], rank] = values, column
    return rmsd, index
