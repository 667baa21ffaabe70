"""The fit of points, which minimises Σ w |s R x + t - y|² (section 5, and appendix A).

About the centroids, that is to maximise tr(R E) for the cross-covariance E = Σ w x yᵀ (equations 9
to 11). The best R is the top eigenvector of E's profile matrix (equations 12 to 14).

This code needs no wider type, and reads the mobile points twice: once for the cross-covariance,
and once for the residuals. Those keep the digits that a difference of moments would lose.
"""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

from quatjax._kernels.backend import Backend
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import (
    Array,
    eps,
    flags_like,
    is_finite,
    maximum,
    ones_like,
    sqrt,
    where,
    where_items,
    zeros_like,
)
from quatjax._math.linalg import Matrix, Vector
from quatjax._math.operands import MOTION, Operands, Results, nan_unless
from quatjax._math.sums import Weighting

# The option `scale` is a switch for the least-squares scale, or else has this value.
SYMMETRIC = 2
SCALES = (False, True, SYMMETRIC)


class FitOptions(NamedTuple):
    """Says what a fit of points may do besides turning them."""

    center: bool = True
    scale: int = False
    mirror: bool = False
    # With this, each item is mirrored if it fits better that way.
    either_hand: bool = False


class Origins(NamedTuple):
    """These are subtracted from the points before anything is summed."""

    mobile: Vector
    # The target's origin is its centroid, in two parts whose sum would round.
    target_pivot: Vector
    target_rest: Vector


class Moments(NamedTuple):
    """Holds the weighted means of the offsets from the origins, and the moments about those."""

    mean_x: Vector
    mean_y: Vector
    square_x: Array
    square_y: Array
    covariance: Matrix


class Fit(NamedTuple):
    # The covariance in these moments includes any mirror.
    moments: Moments
    finite: Array
    # The score is tr(R E) for each unit of weight.
    score: Array
    gap: Array
    quaternion: Vector
    scale: Array
    # The matrix is s R.
    matrix: Matrix
    centroid_x: Vector
    centroid_y: Vector
    # This is the rounding error of `centroid_x`: the mean offset of the mobile points from it.
    rounded_off: Vector

    def motion(self) -> tuple[Vector, Vector]:
        """Returns the quaternion and the translation t = ȳ - s R x̄. They are NaN for a bad item."""

        def checked(vector: Vector) -> Vector:
            return linalg.select(self.finite, vector, [math.nan] * len(vector))

        translation = linalg.subtract(self.centroid_y, linalg.matvec(self.matrix, self.centroid_x))
        return checked(self.quaternion), checked(translation)


def mirrored(matrix: Matrix, mirror: bool) -> Matrix:
    """Applies any mirror to a matrix that has a row for each mobile axis.

    The mirror negates every axis in 3D (section 5). In 2D and 4D that would be a rotation, so there
    it negates only the last.
    """
    if not mirror:
        return matrix
    first = 0 if len(matrix) == 3 else len(matrix) - 1
    return matrix[:first] + [linalg.scaled(row, -1) for row in matrix[first:]]


def rotation_of(quaternion: Vector, mirror: bool) -> Matrix:
    columns = linalg.transposed(quaternions.rotation_matrix(quaternion))
    return linalg.transposed(mirrored(columns, mirror))


def _origins(weighting: Weighting, sets: Operands, options: FitOptions) -> Origins:
    if not options.center:
        zero = [zeros_like(weighting.total)] * sets.mobile.shape[-1]
        return Origins(zero, zero, zero)
    if options.scale or weighting.is_long:
        of_mobile = linalg.add(*weighting.centroid(sets.mobile))
    else:
        of_mobile = weighting.pivot(sets.mobile)
    return Origins(of_mobile, *weighting.centroid(sets.target))


def moment_terms(x: Vector, y: Vector) -> list[Vector]:
    """Lists the terms whose means `centred` needs, in groups that fit into a CPU's registers."""
    return [
        *linalg.side_by_side(x, linalg.flattened(linalg.outer(x, y))),
        *linalg.side_by_side(y, [linalg.dot(y, y)]),
        [linalg.dot(x, x)],
    ]


def centred(means: Vector, dimension: int, center: bool) -> Moments:
    """Takes the moments about the centroids: E = mean(x yᵀ) - x̄ ȳᵀ, and the squares likewise."""
    rows, (square_y, square_x) = linalg.in_rows(means[:-2], dimension), means[-2:]
    mean_x, products, mean_y = rows[0], rows[1:-1], rows[-1]
    if not center:
        mean_x = mean_y = [zeros_like(square_y)] * dimension
    return Moments(
        mean_x,
        mean_y,
        maximum(square_x - linalg.dot(mean_x, mean_x), 0),
        maximum(square_y - linalg.dot(mean_y, mean_y), 0),
        linalg.minus_outer(products, mean_x, mean_y),
    )


def scale_of(kind: int, overlap: Array, square_x: Array, square_y: Array) -> Array:
    """The least-squares scale is tr(R E) / mean |x|². The symmetric one is the ratio of the radii.

    The result is 0 for coincident mobile points.
    """
    if kind == SYMMETRIC:
        return linalg.safe_sqrt(square_y) * linalg.safe_inverse(linalg.safe_sqrt(square_x))
    return overlap * linalg.safe_inverse(square_x)


def best_fit(
    backend: Backend, start: Origins, moments: Moments, options: FitOptions, with_gap: bool = True
) -> Fit:
    """Solves for R (equation 14), and then for the scale and the centroids."""
    moments = moments._replace(covariance=mirrored(moments.covariance, options.mirror))
    quaternion, score, gap = backend.solve(moments.covariance, with_gap)
    scale, matrix = ones_like(score), rotation_of(quaternion, options.mirror)
    if options.scale:
        squares = moments.square_x, moments.square_y
        scale = where(moments.square_x > 0, scale_of(options.scale, score, *squares), 1)
        matrix = linalg.scaled_matrix(matrix, scale)
    centroid_x = linalg.add(start.mobile, moments.mean_x)
    centroid_y = linalg.add(start.target_pivot, linalg.add(start.target_rest, moments.mean_y))
    finite = is_finite(score + moments.square_y)
    if with_gap:
        noise = 16 * eps(score) * sqrt(moments.square_x) * sqrt(moments.square_y)
        gap = where(score <= noise, 0, gap)
    rounded_off = linalg.add(linalg.subtract(start.mobile, centroid_x), moments.mean_x)
    solution = finite, score, gap, quaternion, scale, matrix
    return Fit(moments, *solution, centroid_x, centroid_y, rounded_off)


def _mean_square(weighting: Weighting, mobile: Array, y: Vector, fit: Fit, center: bool) -> Array:
    """Computes the mean of |y - s R x|² (equation 9) in a second pass. It is NaN for a bad item."""
    x = weighting.offsets(mobile, fit.centroid_x)
    shift = linalg.subtract(fit.moments.mean_y, linalg.matvec(fit.matrix, fit.rounded_off))
    matrix, shift = weighting.at_points((fit.matrix, shift))
    residual = linalg.subtract(linalg.subtract(y, shift), linalg.matvec_at_points(matrix, x))
    groups = linalg.side_by_side(weighting.masked([linalg.dot(residual, residual)]), x)
    means = linalg.concatenated(*map(weighting.means, groups))
    square, mean = means[0], means[1:]
    # An error in the centroid shifts every residual alike, and this pass has measured it.
    errors = linalg.scaled(linalg.subtract(mean, fit.rounded_off), fit.scale * float(center))
    return where(fit.finite, square - linalg.dot(errors, errors), math.nan)


def _results(
    fit: Fit,
    square: Array,
    weight: Array,
    mirror: bool,
    wanted: Collection[str],
) -> Results:
    """Computes the wanted results, apart from the moved points."""
    quaternion, translation = fit.motion()

    def checked(result: Array) -> Array:
        return where_items(fit.finite, result, math.nan)

    recipes: dict[str, Callable[[], Array]] = {
        "scale": lambda: checked(fit.scale),
        "score": lambda: checked(fit.score * weight),
        "gap": lambda: checked(fit.gap),
        "weight": lambda: checked(weight),
        "mobile_centroid": lambda: checked(linalg.join(fit.centroid_x)),
        "target_centroid": lambda: checked(linalg.join(fit.centroid_y)),
        "mobile_square": lambda: checked(fit.moments.square_x),
        "target_square": lambda: checked(fit.moments.square_y),
        "covariance": lambda: checked(linalg.join_matrix(fit.moments.covariance)),
        "rmsd": lambda: sqrt(abs(square)),
        "mean_square": lambda: abs(square),
        "rotation": lambda: linalg.join_matrix(rotation_of(quaternion, mirror)),
        "translation": lambda: linalg.join(translation),
        "quaternion": lambda: quaternions.join(quaternion),
        "valid": lambda: fit.finite & (weight > 0),
        "reflected": lambda: fit.finite & (weight > 0) & flags_like(weight, mirror),
    }
    return {name: recipe() for name, recipe in recipes.items() if name in wanted}


def fit(backend: Backend, sets: Operands, options: FitOptions, wanted: Collection[str]) -> Results:
    weighting = backend.weighting(sets)
    start = _origins(weighting, sets, options)
    x = weighting.offsets(sets.mobile, start.mobile)
    y = weighting.target_offsets(sets.target, start.target_pivot, start.target_rest)
    means = linalg.concatenated(*map(weighting.means, moment_terms(x, y)))
    moments = centred(means, len(x), options.center)
    best = best_fit(backend, start, moments, options, "gap" in wanted)
    square = _mean_square(weighting, sets.mobile, y, best, options.center)
    wanted = {*wanted, *MOTION} if "moved" in wanted else wanted
    return _results(best, square, weighting.total, options.mirror, wanted)


def deviation(backend: Backend, sets: Operands) -> Results:
    """Computes the mean of |y - x|² and its root, without a fit."""
    weighting = backend.weighting(sets)
    residual = weighting.masked(linalg.split(sets.target - sets.mobile))
    (square,) = weighting.means([linalg.dot(residual, residual)])
    return nan_unless(is_finite(square), {"rmsd": sqrt(square), "mean_square": square})
