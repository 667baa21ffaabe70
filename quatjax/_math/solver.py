"""The closed-form eigensolver, for any array library (section 6). docs/method.md derives it.

The profile matrix has the eigenvalues √X ± G₊ and -√X ± G₋, where X is the largest root of the
paper's cubic (equations 22 to 28). Roots of a polynomial lose digits when they cluster, so
only the best-separated one is taken from the formula. Each remaining pair comes from a 2×2 block.
The same straight-line code then serves every geometry. Its twin, solver.cc, follows it step by
step.

At a tie, rounding decides between equally good answers, and all components must come from the same
one. XLA may compute a value several times, fusing its products differently each time, so whatever
decides a choice, or is noise about to be magnified, passes a fence first.
"""

from quatjax._math import linalg, quaternions
from quatjax._math.arrays import (
    Array,
    as_numbers,
    eps,
    fence,
    is_single,
    maximum,
    minimum,
    namespace,
    reciprocal,
    sqrt,
    tiny,
    where,
)
from quatjax._math.linalg import CYCLIC, Matrix, Vector
from quatjax._math.stacked import linear

# Two eigenvalues that are at most this many eps apart count as equal.
_TIE = 8


def _rescaled(e: Matrix) -> tuple[Matrix, Array]:
    """Divides E by its largest entry, and also returns that. A zero matrix becomes the identity."""
    e = linalg.gathered(fence(e))
    size = linalg.largest_entry(e)
    flat = linalg.divided(linalg.flattened(e), maximum(size, tiny(size)))
    return linalg.shifted(linalg.in_rows(flat, len(e)), as_numbers(size < tiny(size), size)), size


def _fraction(x: Array) -> Array:
    return namespace(x).clip(x, 0, 1)


def _half_angle(
    a: Array, b: Array, tie: Array | float, at_tie: Vector | None = None
) -> tuple[Array, Vector]:
    """Returns the top eigenpair of [[a, b], [b, -a]] (supplement, section 5).

    The eigenvalue is r = √(a² + b²). The vector is (r + a, b) or the parallel (b, r - a), whichever
    does not cancel, and is not normalised. Where r <= `tie`, it is `at_tie` or else (1, 0).
    """
    a, b = fence((a, b))
    radius = fence(sqrt(a * a + b * b))
    larger = radius + abs(a)
    vector = linalg.select(a < 0, linalg.gathered([b, larger]), [larger, b])
    return radius, linalg.select(radius <= tie, at_tie or [1, 0], vector)


def _unit_canonical(vector: Vector) -> Vector:
    return quaternions.canonical(linalg.normalized(fence(vector)))


def _perpendiculars(n: Vector) -> tuple[Vector, Vector]:
    """Returns two unit vectors at right angles to each other and to the unit vector n.

    They are rows of the Householder mirror that swaps n with the farther end of the z axis.
    """
    pole = linalg.sign(fence(n[2]))
    normal = linalg.gathered([n[0], n[1], n[2] + pole])
    over_height = linalg.divided(normal, abs(normal[2]))
    mirror = linalg.minus_outer(linalg.identity(3, pole), normal, over_height)
    return mirror[0], linalg.scaled(mirror[1], pole)


def _strongest_row(m: Matrix, favour: float = 1) -> Vector:
    """Returns the row with the largest diagonal entry. The first entry counts `favour` times."""
    keys = linalg.diagonal(m)
    keys = keys if favour == 1 else linalg.concatenated([keys[0] * favour], keys[1:])
    return linalg.rows_at_largest(keys, m)[1][0]


def _cubic_root(h: Array) -> Array:
    """Computes 2 cos(arccos(h) / 3) for h in [0, 1] (equation 26).

    That is the largest root of x³ - 3x = 2h, so Newton's method polishes a polynomial fit.
    """
    x = (((-0.0080708 * h + 0.0350244) * h - 0.0918439) * h + 0.3328234) * h + 1.7320609
    for _ in range(1 if is_single(h) else 2):
        square = x * x
        x = x - (x * (square - 3) - 2 * h) / (3 * (square - 1))
    return x


@linear
def _differences(x: Vector) -> Matrix:
    return [[x[i] - x[j], x[i] - x[k]] for i, j, k in CYCLIC]


def _top_direction(e: Matrix) -> Vector:
    """Finds the top eigenvector of E Eᵀ, whose eigenvalues are the X, Y and Z of equation 24."""
    b = linalg.gram(e)
    # The trace is removed by differences, so that none is left even if the rest is rounding noise.
    b = linalg.with_diagonal(b, linalg.matvec(_differences(linalg.diagonal(b)), [1 / 3, 1 / 3]))
    spread = linalg.dot(linalg.flattened(b), linalg.flattened(b))
    b = linalg.scaled_matrix(b, where(spread < 1e-34, 0, reciprocal(sqrt(spread * (1 / 6)))))
    h = fence(0.5 * linalg.determinant(b))
    # The root that stands apart is the largest for h >= 0, and else the smallest.
    is_smallest, size = h < 0, _cubic_root(abs(h))
    root = where(is_smallest, -size, size)
    adjugate = linalg.symmetric_adjugate(linalg.shifted(b, -root))
    apart = linalg.normalized(_strongest_row(adjugate))

    first, second = _perpendiculars(apart)
    image = linalg.matvec(b, first)
    along, across = linalg.dot(first, image) + 0.5 * root, linalg.dot(second, image)
    mix = linalg.normalized(_half_angle(along, across, eps(h))[1])
    return linalg.select(is_smallest, linalg.mixed(first, second, mix), apart)


def _profile_eigensystem(covariance: Matrix, lower: bool = True) -> tuple[Vector, Vector]:
    """Returns the descending eigenvalues and the top eigenvector of the 3D profile matrix M(E).

    The values are those of equation 28. Without `lower`, only the first is computed.
    """
    e, size = _rescaled(covariance)
    u = _top_direction(e)
    v = linalg.matvec(linalg.transposed(e), u)
    centre = sqrt(linalg.dot(v, v))

    # The quaternions that turn u into v form a plane, which holds the top two eigenvectors.
    projector = linalg.shifted(quaternions.profile(linalg.outer(u, linalg.divided(v, centre))), 1)
    first = linalg.normalized(_strongest_row(projector, favour=8))
    times_vector = linalg.transposed(linalg.transposed(quaternions.left_matrix(first))[1:])
    second = linalg.matvec(times_vector, u)
    m = quaternions.profile(e)
    image = linalg.matvec(m, first)
    along, across = linalg.dot(first, image) - centre, linalg.dot(second, image)
    # For a line all of that plane fits equally well. Its point nearest the identity turns least.
    nearest = linalg.gathered(fence([first[0], second[0]]))
    shortest = linalg.select(linalg.dot(nearest, nearest) < eps(size) ** 2, [1, 0], nearest)
    upper, mix = _half_angle(along, across, _TIE * eps(size) * centre, shortest)
    values, vector = [centre + upper], _unit_canonical(linalg.mixed(first, second, mix))
    if lower:
        third = linalg.matvec(times_vector, _perpendiculars(u)[0])
        image = linalg.matvec(linalg.shifted(m, centre), third)
        width = sqrt(linalg.dot(image, image))
        values += [centre - upper, minimum(width - centre, centre - upper)]
        values.append(minimum(-width - centre, values[2]))
    return linalg.scaled(values, size), vector


def symmetric_eigensystem(m: Matrix) -> tuple[Vector, Vector]:
    """Returns the descending eigenvalues and the top eigenvector of a symmetric 4×4 matrix.

    Such a matrix is a profile matrix plus a multiple of the identity (supplement, appendix).
    """
    values, vector = _profile_eigensystem(quaternions.unprofile(linalg.gathered(m)))
    mean = 0.25 * ((m[0][0] + m[1][1]) + (m[2][2] + m[3][3]))
    return [value + mean for value in values], vector


def solve(covariance: Matrix, with_gap: bool = True) -> tuple[Vector, Array, Array]:
    """Returns the quaternion of the R that maximises tr(R E), that maximum, and the gap.

    In 2D and 3D these come from the top eigenpair of M(E) (equation 14). In 4D the left quaternion
    p is the top eigenvector of M Mᵀ (supplement, section 2.5), and the right one is Mᵀ p / |Mᵀ p|.
    The gap may be None unless it is asked for.
    """
    if len(covariance) == 3:
        values, quaternion = _profile_eigensystem(covariance, with_gap)
        if not with_gap:
            return quaternion, values[0], None
        width = maximum(values[0] - values[3], tiny(values[0]))
        return quaternion, values[0], _fraction((values[0] - values[1]) / width)

    e, size = _rescaled(covariance)
    m = quaternions.profile(e)
    if len(e) == 2:
        mirrored = [e[0][0] - e[1][1], e[0][1] + e[1][0]]
        top, half_angle = _half_angle(m[0][0], m[0][1], 4 * eps(size))
        quaternion = _unit_canonical(half_angle)
        gap = top / (top + sqrt(linalg.dot(mirrored, mirrored)))
    else:
        values, left = symmetric_eigensystem([linalg.matvec(m, row) for row in m])
        # Solving for the right quaternion by itself would pair the wrong two at a tie.
        right = linalg.matvec(linalg.transposed(m), left)
        top = sqrt(linalg.dot(right, right))
        quaternion = left + linalg.scaled(right, 1 / top)
        gap = 1 - values[1] / values[0]
    return quaternion, top * size, where(size < tiny(size), 0, _fraction(gap))
