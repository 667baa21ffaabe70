"""Mode "combined": points and frames reduce to a blend of their two profile matrices."""

import functools
from typing import NamedTuple

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import (
    Array,
    as_numbers,
    eps,
    finite_or_zero,
    flags_like,
    is_finite,
    maximum,
    ones_like,
    sqrt,
    stop_gradient,
    where,
)
from quatjax._core.backend import Backend
from quatjax._core.frames import FORMS
from quatjax._core.kernel import Flags, Kernel, Operands, Request, operands_of
from quatjax._core.linalg import Matrix, Vector
from quatjax._core.mode import Mode, Options
from quatjax._core.motions import nan_unless
from quatjax._core.problem import Blend, FitOptions, Pair, PairedData, Problem, Results
from quatjax._core.signature import DISTANCES, QUALITY, SWITCH, WEIGHTING, Signature, motion
from quatjax._modes.frames import results as frame_results
from quatjax._modes.frames.conversion import as_quaternions
from quatjax._modes.frames.matrix import SCATTER
from quatjax._modes.frames.mode3d import Frames3D
from quatjax._modes.frames.passes import means
from quatjax._modes.motions.frames import TURN_FRAMES
from quatjax._modes.motions.points import TRANSFORM_POINTS
from quatjax._modes.motions.superposition import Move, superposition
from quatjax._modes.points import derivative as points
from quatjax._modes.points.kernels import DEVIATION, moments
from quatjax._modes.solve import eigensystem, spectral_gap

# Eigenvalues of a matrix of order 1 are one and the same if they are within so many eps.
_TIE = 64


class _Solution(NamedTuple):
    """What one kind of data says by itself."""

    # The profile matrix and its eigenvalues, both divided by the top one.
    matrix: Matrix
    values: Vector
    quaternion: Vector
    is_informative: Array

    @staticmethod
    def of(backend: Backend, profile: Matrix) -> "_Solution":
        matrix = linalg.join_matrix(profile)
        eigen = eigensystem(backend, matrix, "values", "vector", unit=True, lower=False)
        values = linalg.split(eigen["values"])
        is_informative = values[0] > 16 * eps(values[0])
        inverse = linalg.safe_inverse(where(is_informative, values[0], 0))
        return _Solution(
            [linalg.scaled(row, inverse) for row in profile],
            stop_gradient(linalg.scaled(values, inverse)),
            linalg.split(eigen["vector"]),
            is_informative,
        )

    def nearest_to(self, other: Vector) -> Vector:
        """Of the rotations that fit equally well, as a line's do, the one nearest to `other`.

        That is its projection onto the top eigenspace. A factor M - ε I removes the part that
        belongs to the lower eigenvalue ε.
        """
        is_tied = [value > 1 - _TIE * eps(value) for value in self.values]
        projected = other
        for value, tied in zip(self.values[2:], is_tied[2:]):
            image = linalg.matvec(linalg.shifted(self.matrix, -value), projected)
            image = linalg.scaled(image, 1 / where(tied, 1, 1 - value))
            projected = linalg.select(tied, projected, image)
        is_choice = is_tied[1] & (linalg.dot(projected, projected) > eps(other[0]))
        return linalg.normalized(linalg.select(is_choice, projected, self.quaternion))


def _mean_square(backend: Backend, sets: PairedData, known: Results, matrix: Matrix) -> Array:
    """From the residuals themselves, since a difference of moments would lose half the digits."""
    sets, matrix = stop_gradient((sets, matrix))
    weighting = backend.weighting(sets)
    x = weighting.offsets(sets.mobile, linalg.split(known["mobile_centroid"]))
    y = weighting.offsets(sets.target, linalg.split(known["target_centroid"]))
    residual = linalg.subtract(y, linalg.matvec_at_points(weighting.at_points(matrix), x))
    square, *mean = weighting.means([linalg.dot(residual, residual), *residual])
    # The rounding of the centroids shifts every residual alike.
    return finite_or_zero(abs(square - linalg.dot(mean, mean)))


def _scale_and_distances(
    backend: Backend, sets: PairedData, m: points.Moments, q: Vector, scales: bool
) -> Results:
    overlap = linalg.dot(q, linalg.matvec(quaternions.profile(m.covariance), q))
    factor, units = ones_like(overlap), m.target.unit / m.mobile.unit
    matrix = quaternions.rotation_matrix(q)
    if scales:
        # A negative scale would be a mirror image. Coincident points keep a scale of 1.
        best = maximum(overlap, 0) * linalg.safe_inverse(m.mobile.square)
        factor = where(m.mobile.square > 0, best, 1 / units)
        matrix = [linalg.scaled(row, factor * units) for row in matrix]
    value = _mean_square(backend, sets, m.known, matrix)
    results = {"rmsd": sqrt(value), "mean_square": value}
    if backend.differentiates:
        expression = m.target.square + factor * (factor * m.mobile.square - 2 * overlap)
        square = backend.with_derivatives_of(value / m.target.unit**2, expression)
        root = points.root_mean_square(m, square, factor)
        smooth = {"rmsd": root, "mean_square": square * m.target.unit**2}
        results = backend.with_derivatives_of(results, smooth)
    return results | {"scale": factor * units if scales else factor}


def _fit(blend: str, scales: bool, with_gap: bool, backend: Backend, problem: Problem) -> Results:
    m = moments(backend, problem.point_sets(), FitOptions(scale=scales))
    inverse_size = linalg.safe_inverse(stop_gradient(sqrt(m.mobile.square * m.target.square)))
    profile = quaternions.profile([linalg.scaled(row, inverse_size) for row in m.covariance])
    of_points = _Solution.of(backend, profile)

    frames = as_quaternions(backend, problem.frame_sets(), 3)
    scatter = linalg.split_matrix(means(backend, SCATTER, frames, [], "scatter")["scatter"])
    trace = linalg.total(scatter[i][i] for i in range(4))
    of_frames = _Solution.of(backend, linalg.shifted(scatter, -trace / 4))

    def blended(a: Array, b: Array) -> Matrix:
        rows = zip(of_points.matrix, of_frames.matrix)
        return [linalg.add(linalg.scaled(p, a), linalg.scaled(f, b)) for p, f in rows]

    assert problem.blend is not None
    nominal = 1 - problem.blend.t, problem.blend.t * problem.blend.sigma
    # Where one kind of data says nothing, the other decides whatever t is.
    a, b = (where(kind.is_informative, x, 0) for kind, x in zip((of_points, of_frames), nominal))
    fraction = where(
        a + b > 0, b * linalg.safe_inverse(a + b), as_numbers(of_frames.is_informative, a)
    )
    matrix = linalg.join_matrix(blended(1 - fraction, fraction))
    eigen = eigensystem(backend, matrix, "values", "vector", unit=True, lower=with_gap)
    q = linalg.split(eigen["vector"])
    if blend == "slerp":
        by_points = of_points.nearest_to(of_frames.quaternion)
        by_frames = of_frames.nearest_to(by_points)
        q = linalg.normalized(quaternions.slerp(by_points, by_frames, fraction))
        q = quaternions.canonical(q)

    rotation = quaternions.rotation_matrix(q)
    fields = _scale_and_distances(backend, problem.point_sets(), m, q, scales)
    scaled = [linalg.scaled(row, fields["scale"]) for row in rotation] if scales else rotation
    fields |= {
        "rotation": linalg.join_matrix(rotation),
        "translation": points.translation(m.mobile, m.target, scaled),
        "quaternion": linalg.join(q),
        "score": linalg.dot(q, linalg.matvec(blended(*nominal), q)),
        "gap": spectral_gap(backend, linalg.split(eigen["values"]), 16 * eps(trace)),
        "reflected": flags_like(q[0], False),
        "valid": m.known["valid"],
    }
    usable = is_finite(m.known["weight"] + trace) & frame_results.usable_blend(problem.blend)
    return nan_unless(usable, fields)


def _problem(request: Request) -> Problem:
    given = request.operands
    frames = Pair(given["mobile_frames"], given["target_frames"])
    blend = Blend(given["t"], given["sigma"])
    return Problem.of_points(request.sets())._replace(frames=frames, blend=blend)


def _guarded_fit(backend: Backend, request: Request) -> Results:
    with_gap = "gap" in request.wanted and backend.differentiates_gap
    method = functools.partial(_fit, request.flags["blend"], bool(request.flags["scale"]), with_gap)
    return frame_results.guarded(backend, method, _problem(request), 3)


def _deviation(backend: Backend, request: Request) -> Results:
    def of_points(backend: Backend, problem: Problem) -> Results:
        operands = operands_of(problem.point_sets())
        return backend.call(DEVIATION, Request(operands, {}, request.wanted))

    # The frames are not measured, so only the guard can tell of a bad one.
    return frame_results.with_bad_items_masked(of_points, 3, backend, _problem(request))


_OPERANDS = {"mobile": "N3", "target": "N3", **WEIGHTING}
_OPERANDS |= {"mobile_frames": FORMS[3], "target_frames": FORMS[3], "t": "", "sigma": ""}
_SIGNATURE = Signature(
    "fit_combined",
    _OPERANDS,
    {**motion(3), "quaternion": "4", **QUALITY},
    {"blend": ("eigen", "slerp"), "scale": SWITCH},
)
_FIT = Kernel(
    _SIGNATURE.name, _SIGNATURE, _guarded_fit, _guarded_fit, is_composite=True
).with_derived_backward()
_SUPERPOSE = superposition(
    "superpose_combined",
    _FIT,
    Move(TRANSFORM_POINTS, "mobile", "moved"),
    Move(TURN_FRAMES[3], "mobile_frames", "moved_frames"),
)
_DEVIATION = Kernel(
    "deviation_of_combined",
    Signature("deviation_of_combined", _OPERANDS, DISTANCES),
    _deviation,
    _deviation,
    is_composite=True,
).with_derived_backward()


class Combined(Mode):
    name = "combined"
    point_forms, frame_forms = ((3,),), Frames3D.frame_forms
    option_names = ("t", "sigma", "blend", "scale")
    kernels = (_FIT, _SUPERPOSE, _DEVIATION)

    def kernel(self, options: Options, is_ragged: bool = False) -> tuple[Kernel[Backend], Flags]:
        return (
            (_FIT, {"blend": options.blend, "scale": options.scale})
            if options.fit
            else (_DEVIATION, {})
        )

    def operands(self, problem: Problem) -> Operands:
        assert problem.frames is not None and problem.blend is not None
        frames = dict(zip(("mobile_frames", "target_frames"), problem.frames))
        return operands_of(problem.point_sets()) | frames | problem.blend._asdict()

    def superpose(self, backend: Backend, problem: Problem, options: Options) -> Array:
        return tuple(self.moved_by(_SUPERPOSE, backend, problem, options))
