"""Mode "qfa": 3D frames reduce to the scatter matrix of their relative rotations.

Its top eigenvector is the optimum of the matrix measure, and the start for the other measures.
"""

import functools
from collections.abc import Sequence

from quatjax._core import linalg
from quatjax._core.arrays import Array, eps, flags_like
from quatjax._core.backend import Backend
from quatjax._core.mode import Mode, Options
from quatjax._core.motions import turn_frames
from quatjax._core.problem import Pair, Problem, Results, Sets
from quatjax._modes import frame_backward, frame_results
from quatjax._modes.chord import chord_mean
from quatjax._modes.frame_sums import FRAME_SUMS
from quatjax._modes.geodesic import geodesic_mean
from quatjax._modes.median import median
from quatjax._modes.solve import spectral_gap


def _fit(
    measure: str,
    restarts: int,
    with_gap: bool,
    with_balance: bool,
    backend: Backend,
    problem: Problem,
) -> Results:
    sets = problem.frame_sets()
    reduced = backend.frame_means(FRAME_SUMS, sets, None, "scatter", "weight")
    solving = backend if measure == "matrix" or with_gap else backend.values_only
    eigen = solving.eigensystem(reduced["scatter"], "values", "vector", lower=with_gap)
    values, quaternion = linalg.split(eigen["values"]), linalg.split(eigen["vector"])
    score, converged = values[0], flags_like(values[0], True)

    if measure == "geodesic":
        quaternion, converged = geodesic_mean(backend, sets, quaternion, restarts)
    elif measure == "median":
        quaternion, score, converged = median(backend, sets, quaternion, restarts)
    elif measure == "chord":
        quaternion, score, converged = chord_mean(backend, sets, quaternion)

    last: Results = {}
    if with_balance:
        last = frame_backward.balance(backend, sets, measure, quaternion)
    if backend.differentiates or not last:
        last |= backend.frame_means(FRAME_SUMS, sets, quaternion, "square_angle")
    square = last.pop("square_angle")
    # The paper's arcs lie on the quaternion sphere, and are half the rotation angles.
    score = (square / 4 if measure == "geodesic" else score) * reduced["weight"]
    gap, valid = spectral_gap(backend, values, 16 * eps(score)), (reduced["weight"] > 0) & converged
    return frame_results.fields(quaternion, square, score, gap, valid) | last


def fit(
    backend: Backend, sets: Sets, measure: str, restarts: int, wanted: Sequence[str]
) -> Results:
    """The steps of the kernel `fit_frames`."""
    with_gap = "gap" in wanted and backend.differentiates_gap
    problem = Problem(None, Pair(sets.mobile, sets.target), sets.weights, sets.mask)
    method = functools.partial(_fit, measure, restarts, with_gap, "balance" in wanted)
    return frame_results.guarded(backend, method, problem, 3)


class Frames3D(Mode):
    name = "qfa"
    frame_forms = ((4,), (3, 3))
    option_names = ("measure", "restarts")
    measures = ("matrix", "chord", "geodesic", "median")

    def align(
        self, backend: Backend, problem: Problem, options: Options, wanted: Sequence[str]
    ) -> Results:
        sets = frame_results.as_quaternions(backend, problem.frame_sets(), 3)
        return backend.fit_frames(sets, options.measure, options.restarts, wanted)

    def deviation(self, backend: Backend, problem: Problem, wanted: Sequence[str]) -> Results:
        return frame_results.deviation(backend, problem, FRAME_SUMS, 3)

    def superpose(self, backend: Backend, problem: Problem, options: Options) -> Array:
        turn = self.align(
            backend, problem, options, ("rotation", "quaternion", "scale", "reflected")
        )
        return turn_frames(turn, problem.frame_sets().mobile)

    def is_one_kernel(self, options: Options) -> bool:
        return options.measure == "matrix"
