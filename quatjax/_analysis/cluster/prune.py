"""Drops each frame that is near an earlier one which was kept."""

import numpy as np

from quatjax._analysis.cluster import pivots
from quatjax._analysis.cluster.distances import Frames
from quatjax._system.progress import progress


def prune(frames: Frames, cutoff: float) -> np.ndarray:
    places = pivots.places(frames, frames, pivots.choose(frames))
    kept = np.zeros(len(places.frames), bool)
    starts = range(0, len(kept), frames.height)
    for start in progress(starts, len(starts), "blocks"):
        left = np.arange(start, min(start + frames.height, len(kept)))
        earlier = places.of(np.flatnonzero(kept[:start]))
        # In a trajectory the latest frames are the likeliest to be near.
        columns = earlier.frames[earlier.least_distance_to(places.of(left)) <= cutoff][::-1]
        for first in range(0, len(columns), frames.width):
            if len(left):
                part = columns[first : first + frames.width]
                left = left[frames.count_near(places.frames[left], part, cutoff, True)[0] == 0]
        if len(left):
            near = frames.near(places.frames[left], places.frames[left], cutoff, True)
            dropped = np.zeros(len(left), bool)
            for i, place in enumerate(left):
                if not dropped[i]:
                    kept[place], dropped = True, dropped | near[i]
    return places.frames[kept]
