"""Mode "combined": one rotation for points and frames together (section 8).

Each kind of data has a profile matrix, which is divided by its top eigenvalue to remove the units.
The fit maximises q·[(1 - t) M / ε_x + t σ U / ε_f]·q, or else goes part of the way from the one
solution to the other by slerp.
"""

from typing import NamedTuple

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel, Request
from quatjax._kernels.signature import DISTANCES, QUALITY, WEIGHTING, Signature, motion
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import (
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
from quatjax._math.linalg import Matrix, Vector
from quatjax._math.operands import Operands, Results, nan_unless
from quatjax._modes.frames import results as frame_results
from quatjax._modes.frames.conversion import as_quaternions
from quatjax._modes.frames.matrix import SCATTER
from quatjax._modes.frames.passes import means
from quatjax._modes.mode import Mode
from quatjax._modes.motions.frames import FORMS, TURN_FRAMES
from quatjax._modes.motions.points import TRANSFORM_POINTS
from quatjax._modes.motions.superposition import Move, superposition
from quatjax._modes.points import definition as points
from quatjax._modes.points.fit import SCALES, FitOptions, scale_of
from quatjax._modes.points.mode import DEVIATION, moments
from quatjax._modes.solve import eigensystem, spectral_gap

# Eigenvalues of a matrix of order 1 are one and the same if they are within so many eps.
_TIE = 64


class _Solution(NamedTuple):
    """Holds the fit of one kind of data by itself."""

    # The profile matrix and its eigenvalues are both divided by the top one.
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
        """Chooses the rotation nearest to `other` where several fit equally well, as for a line.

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


def _mean_square(backend: Backend, sets: Operands, known: Results, matrix: Matrix) -> Array:
    """Sums the points' residuals themselves, since a difference of moments would lose digits."""
    sets, matrix = stop_gradient((sets, matrix))
    weighting = backend.weighting(sets)
    x = weighting.offsets(sets.mobile, linalg.split(known["mobile_centroid"]))
    y = weighting.offsets(sets.target, linalg.split(known["target_centroid"]))
    residual = linalg.subtract(y, linalg.matvec_at_points(weighting.at_points(matrix), x))
    square, *mean = weighting.means([linalg.dot(residual, residual), *residual])
    # The rounding of the centroids shifts every residual alike.
    return finite_or_zero(abs(square - linalg.dot(mean, mean)))


def _scale_and_distances(
    backend: Backend, sets: Operands, m: points.Moments, q: Vector, scales: int
) -> Results:
    """Measures the points under the rotation q. Their overlap tr(R E) is q·M·q."""
    overlap = linalg.dot(q, linalg.matvec(quaternions.profile(m.covariance), q))
    factor, units = ones_like(overlap), m.target.unit / m.mobile.unit
    matrix = quaternions.rotation_matrix(q)
    if scales:
        # A negative scale would be a mirror image. Coincident points keep a scale of 1.
        best = scale_of(scales, maximum(overlap, 0), m.mobile.square, m.target.square)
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


def _fit(backend: Backend, request: Request) -> Results:
    given, sets, scales = request.operands, request.operands.sets(), int(request.flags["scale"])
    with_gap = "gap" in request.wanted and backend.differentiates_gap
    m = moments(backend, sets, FitOptions(scale=bool(scales)))
    inverse_size = linalg.safe_inverse(stop_gradient(sqrt(m.mobile.square * m.target.square)))
    profile = quaternions.profile([linalg.scaled(row, inverse_size) for row in m.covariance])
    of_points = _Solution.of(backend, profile)

    # The frames' profile matrix U is the traceless part of their scatter, up to a factor.
    frames = sets.replace(mobile=given["mobile_frames"], target=given["target_frames"])
    frames = as_quaternions(backend, frames, 3)
    scatter = linalg.split_matrix(means(backend, SCATTER, frames, [], "scatter")["scatter"])
    trace = linalg.total(scatter[i][i] for i in range(4))
    of_frames = _Solution.of(backend, linalg.shifted(scatter, -trace / 4))

    def blended(a: Array, b: Array) -> Matrix:
        rows = zip(of_points.matrix, of_frames.matrix)
        return [linalg.add(linalg.scaled(p, a), linalg.scaled(f, b)) for p, f in rows]

    nominal = 1 - given["t"], given["t"] * given["sigma"]
    # Where one kind of data says nothing, the other decides whatever t is.
    a, b = (where(kind.is_informative, x, 0) for kind, x in zip((of_points, of_frames), nominal))
    fraction = where(
        a + b > 0, b * linalg.safe_inverse(a + b), as_numbers(of_frames.is_informative, a)
    )
    matrix = linalg.join_matrix(blended(1 - fraction, fraction))
    eigen = eigensystem(backend, matrix, "values", "vector", unit=True, lower=with_gap)
    q = linalg.split(eigen["vector"])
    if request.flags["blend"] == "slerp":
        by_points = of_points.nearest_to(of_frames.quaternion)
        by_frames = of_frames.nearest_to(by_points)
        q = linalg.normalized(quaternions.slerp(by_points, by_frames, fraction))
        q = quaternions.canonical(q)

    rotation = quaternions.rotation_matrix(q)
    fields = _scale_and_distances(backend, sets, m, q, scales)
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
    usable = is_finite(m.known["weight"] + trace) & frame_results.usable_blend(given)
    return nan_unless(usable, fields)


def _deviation(backend: Backend, request: Request) -> Results:
    def of_points(backend: Backend, request: Request) -> Results:
        sets = request.operands.sets()
        return backend.call(DEVIATION.suited_to(sets), Request(sets, {}, request.wanted))

    # The frames are not measured, so only the guard can tell of a bad one.
    return frame_results.with_bad_items_masked(of_points, 3, backend, request)


_OPERANDS = {"mobile": "N3", "target": "N3", **WEIGHTING}
_OPERANDS |= {"mobile_frames": FORMS[3], "target_frames": FORMS[3], "t": "", "sigma": ""}
_SIGNATURE = Signature(
    "fit_combined",
    _OPERANDS,
    {**motion(3), "quaternion": "4", **QUALITY},
    {"blend": ("eigen", "slerp"), "scale": SCALES},
)
_FIT = frame_results.composite_kernel(_SIGNATURE, _fit, 3).with_derived_backward()
_SUPERPOSE = superposition(
    "superpose_combined",
    _FIT,
    Move(TRANSFORM_POINTS, "mobile", "moved"),
    Move(TURN_FRAMES[3], "mobile_frames", "moved_frames"),
)
_DEVIATION = Kernel(
    Signature("deviation_of_combined", _OPERANDS, DISTANCES),
    _deviation,
    _deviation,
    is_composite=True,
).with_derived_backward()
COMBINED = Mode(
    name="combined",
    point_forms=((3,),),
    frame_forms=((4,), (3, 3)),
    option_names=("t", "sigma", "blend", "scale"),
    fit=_FIT,
    deviation=_DEVIATION,
    superposition=_SUPERPOSE,
)
