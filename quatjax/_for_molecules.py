"""All that the molecular toolbox may use of the engine, besides its public functions.

Most of it is the search over molecular graphs, and the further options of `assign`.
"""

import numpy as np

from quatjax._alignment import Alignment, from_numpy
from quatjax._analysis import rigid_core, streaming
from quatjax._analysis.assign import limits
from quatjax._analysis.assign.kernel import assign
from quatjax._analysis.chunks import Source
from quatjax._analysis.search.scores import distance_scale
from quatjax._analysis.symmetry import fitted, graphs, molecules, on_host
from quatjax._analysis.symmetry.molecules import Mismatch
from quatjax._analysis.symmetry.pairings import (
    Exchange,
    Independent,
    Node,
    TooManyPairings,
    described,
)
from quatjax._backends import choose
from quatjax._backends.native.backend import NATIVE
from quatjax._backends.routes import TO_NUMPY, JobTraits
from quatjax._math.arrays import Array
from quatjax._math.operands import Operands

__all__ = [
    "Array",
    "Exchange",
    "Independent",
    "Mismatch",
    "Node",
    "TooManyPairings",
    "align_core",
    "assign_within_reach",
    "described",
    "distance_scale",
    "fitted",
    "graphs",
    "limits",
    "mean_and_rmsf",
    "molecules",
    "on_host",
]


def align_core(mobile: Array, target: Array, weights: Array) -> Alignment[np.ndarray]:
    """Works as `trajectory.align_core`, on NumPy arrays and without JAX."""
    sets = Operands.of(mobile, target, weights)
    cutoff = np.float32(rigid_core.USUAL_CUTOFF)
    return from_numpy(TO_NUMPY.run(rigid_core.align_core, JobTraits.of(sets), sets, cutoff)[0])


def assign_within_reach(
    mobile: Array, target: Array, labels: Array, weights: Array, reach: Array, block: int, fit: bool
) -> np.ndarray:
    """Works as `assign`, with weights. Blocks that lie further apart than `reach` count little."""
    given = Operands.of(mobile, target, weights, labels=labels, target_labels=labels, reach=reach)
    return NATIVE.run(assign, given, block=block, fit=fit)


def mean_and_rmsf(
    source: Source, reference: Array | None, weights: Array, mask: Array
) -> tuple[np.ndarray, np.ndarray]:
    """Works as `stream_rmsf`, and also returns the mean positions from the same pass."""
    stream = streaming.Stream(choose.backend_for(), source, None, weights, mask)
    return streaming.mean_and_rmsf(stream, reference)
