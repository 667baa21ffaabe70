"""The definition of a fit of points: how its results depend on the data, to any order.

The kernel gives the values. The expressions here equal them, and are there for their derivatives.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from quatjax._kernels.backend import Backend
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import (
    Array,
    as_numbers,
    eps,
    finite_or_zero,
    flags_like,
    is_finite,
    namespace,
    ones_like,
    sqrt,
    stop_gradient,
    where,
    zeros_like,
)
from quatjax._math.linalg import Matrix, Vector
from quatjax._math.operands import Operands, Results
from quatjax._math.sums import Grouping
from quatjax._modes.motions import points as move
from quatjax._modes.points.fit import SYMMETRIC, FitOptions, mirrored, rotation_of, scale_of
from quatjax._modes.solve import as_solution, gain_of_turning


class Cloud(NamedTuple):
    """A point set in its own units, in which all derivatives stay of order 1."""

    # The origin lies at the centroid. It and the unit of length are held constant.
    origin: Array
    unit: Array
    # The mean of `points` is 0, but its derivative is not.
    mean: Vector
    # This is the mean square radius.
    square: Array
    # These are (points - origin) / unit, and 0 where they are masked out.
    points: Array = None


class Moments(NamedTuple):
    mobile: Cloud
    target: Cloud
    # This is the weighted mean of x yᵀ (equation 11), in the clouds' units.
    covariance: Matrix
    weight: Array
    # These values come from the kernel.
    known: Results
    grouping: Grouping
    fraction: Array = None


def _with_points(
    backend: Backend, m: Moments, cloud: Cloud, points: Array, mask: Array, center: bool
) -> Cloud:
    grouping, fraction = m.grouping, m.fraction
    points = where(mask[..., None], points - grouping.spread(cloud.origin, 1), 0)
    points = points * grouping.spread(1 / cloud.unit)[..., None]
    mean = zeros_like(cloud.origin)
    if center:
        summed = grouping.outer_sum(fraction[..., None], points)[..., 0, :]
        mean = backend.with_derivatives_of(mean, summed)
    x, mean = linalg.split(points), linalg.split(mean)
    (raw,) = grouping.weighted_sums([linalg.dot(x, x)], fraction)
    square = backend.with_derivatives_of(cloud.square, raw - linalg.dot(mean, mean))
    return cloud._replace(mean=mean, square=square, points=points)


def _with_derivatives(backend: Backend, m: Moments, sets: Operands, options: FitOptions) -> Moments:
    grouping, each = m.grouping, sets.mobile[..., 0]
    usable = grouping.spread(m.known["valid"])
    mask = usable & (flags_like(each, True) if sets.mask is None else sets.mask)
    if sets.weights is None and sets.mask is None:
        # The weight is the number of points, which the shape of a symbolic array does not tell.
        weight = m.weight
        fraction = backend.xp.broadcast_to(grouping.spread(linalg.safe_inverse(weight)), mask.shape)
    else:
        fraction, weight = grouping.fractions(sets.weights, mask, each)
    m = m._replace(weight=weight, fraction=fraction)
    x = _with_points(backend, m, m.mobile, sets.mobile, mask, options.center)
    y = _with_points(backend, m, m.target, sets.target, mask, options.center)
    raw = linalg.split_matrix(grouping.outer_sum(fraction[..., None] * x.points, y.points))
    centred = [
        linalg.subtract(row, linalg.scaled(y.mean, mean_x)) for row, mean_x in zip(raw, x.mean)
    ]
    covariance = backend.with_derivatives_of(m.covariance, mirrored(centred, options.mirror))
    return m._replace(mobile=x, target=y, covariance=covariance)


def moments(backend: Backend, sets: Operands, options: FitOptions, known: Results) -> Moments:
    """Gives the moments that the kernel found their derivatives. A bad item counts as empty."""
    safe = finite_or_zero(known)

    def cloud(origin: Array, square: Array) -> Cloud:
        unit = sqrt(square if options.scale else safe["mobile_square"] + safe["target_square"])
        unit = where(unit > 0, unit, 1)
        return Cloud(origin, unit, linalg.split(zeros_like(origin)), square / unit**2)

    x = cloud(safe["mobile_centroid"], safe["mobile_square"])
    y = cloud(safe["target_centroid"], safe["target_square"])
    covariance = linalg.split_matrix(safe["covariance"] / (x.unit * y.unit)[..., None, None])
    values = Moments(x, y, covariance, safe["weight"], known, backend.grouping(sets.segments))
    return _with_derivatives(backend, values, sets, options) if backend.differentiates else values


def translation(x: Cloud, y: Cloud, matrix: Matrix) -> Array:
    """Computes t = ȳ - s R x̄, where `matrix` is s R in the caller's units."""
    start, end = (linalg.add(linalg.split(c.origin), linalg.scaled(c.mean, c.unit)) for c in (x, y))
    return linalg.join(linalg.subtract(end, linalg.matvec(matrix, start)))


class Residuals(NamedTuple):
    """Describes the residuals y - matrix x - shift, in the clouds' units."""

    x: Array
    y: Array
    fraction: Array
    matrix: Array
    shift: Array

    @staticmethod
    def of(m: Moments, matrix: Matrix) -> "Residuals":
        shift = linalg.join(linalg.subtract(m.target.mean, linalg.matvec(matrix, m.mobile.mean)))
        points = m.mobile.points, m.target.points
        return Residuals(*points, m.fraction, linalg.join_matrix(matrix), shift)

    def vectors(self, grouping: Grouping) -> Array:
        return self.y - grouping.transform(self.x, self.matrix.mT) - grouping.spread(self.shift, 1)


def mean_square(grouping: Grouping, center: bool, residuals: Residuals) -> Array:
    """Computes the weighted mean square of the residuals (equation 9), about their own mean."""
    r = linalg.split(residuals.vectors(grouping))
    if not center:
        return grouping.weighted_sums([linalg.dot(r, r)], residuals.fraction)[0]
    square, *mean = grouping.weighted_sums([linalg.dot(r, r), *r], residuals.fraction)
    return square - linalg.dot(mean, mean)


def _change_at_best_motion(grouping: Grouping, at: Residuals, change: Residuals) -> Array:
    """Computes the change of the mean square. The best motion is stationary, so it drops out."""
    residual = at.vectors(grouping)
    # One product is enough to turn the residual back, because matrixᵀ matrix is a multiple of I.
    column = linalg.split(at.matrix[..., 0])
    stretch = grouping.spread(linalg.dot(column, column))[..., None]
    back = grouping.transform(at.y - grouping.spread(at.shift, 1), at.matrix) - stretch * at.x
    moved = (2 * at.fraction[..., None] * (residual * change.y - back * change.x)).sum((-2, -1))
    r = linalg.split(residual)
    return moved + (linalg.dot(r, r) * change.fraction).sum(-1)


def root_mean_square(m: Moments, square: Array, factor: Array | float = 1.0) -> Array:
    """Takes the root, in the caller's units. Its derivative is 0 at a fit perfect to rounding."""
    far_x, far_y = (namespace(square).max(abs(c.origin), -1) / c.unit for c in m[:2])
    floor = stop_gradient(eps(square) * (16 + factor * far_x + far_y))
    return linalg.safe_sqrt(square, floor) * m.target.unit


def fit(
    backend: Backend, sets: Operands, options: FitOptions, m: Moments, wanted: Sequence[str]
) -> Results:
    """Follows the steps of fit.py, with the implicit rule in the place of the solver."""
    x, y, known, grouping = m.mobile, m.target, m.known, m.grouping
    unit = stop_gradient(sqrt(x.square * y.square))
    q, score, gap = as_solution(
        backend, m.covariance, finite_or_zero(known["quaternion"]), unit, "gap" in wanted
    )
    rotation, factor = rotation_of(q, options.mirror), ones_like(score)
    if options.scale:
        factor = where(
            x.square > 0, scale_of(options.scale, score, x.square, y.square), x.unit / y.unit
        )
    matrix = [linalg.scaled(row, factor) for row in rotation]
    expressions = {
        "rotation": linalg.join_matrix(rotation),
        "translation": translation(x, y, [linalg.scaled(row, y.unit / x.unit) for row in matrix]),
        "scale": factor * (y.unit / x.unit),
        "quaternion": quaternions.join(q),
        "score": score * (x.unit * y.unit) * m.weight,
        "gap": gap,
        "weight": m.weight,
        "covariance": linalg.join_matrix(m.covariance) * (x.unit * y.unit)[..., None, None],
    }
    if "rmsd" in wanted or "mean_square" in wanted:
        value, residuals = (finite_or_zero(known["rmsd"]) / y.unit) ** 2, Residuals.of(m, matrix)
        of_residuals = functools.partial(mean_square, grouping, options.center)
        # The mean square is not stationary in a symmetric scale.
        if sets.segments is None and options.scale != SYMMETRIC:
            change = functools.partial(_change_at_best_motion, grouping)
            square = backend.with_rule(value, of_residuals, change, residuals)
        else:
            square = backend.with_derivatives_of(value, of_residuals(residuals))
        expressions["rmsd"] = root_mean_square(m, square, factor)
        expressions["mean_square"] = square * y.unit**2
    results = known | {
        name: backend.with_derivatives_of(known[name], expression)
        for name, expression in expressions.items()
        if expression is not None and (name in wanted or "moved" in wanted)
    }
    if "moved" in wanted:
        results["moved"] = move.moved_differentiably(grouping, sets.mobile, results)
    return results


def distance(backend: Backend, sets: Operands, options: FitOptions, m: Moments) -> Results:
    """Defines the mean square of a rigid fit without the rotation's own derivatives.

    It is that of the residuals at the known rotation, less what a further turn would gain. That
    takes a third of the operations, which counts where each one is launched alone.
    """
    grouping, known, unit = m.grouping, m.known, m.target.unit
    mask = grouping.spread(known["valid"])
    mask = mask if sets.mask is None else mask & sets.mask
    fraction = grouping.spread(linalg.safe_inverse(m.weight))
    if sets.weights is not None or sets.mask is not None:
        fraction, _ = grouping.fractions(sets.weights, mask, sets.mobile[..., 0])
    fraction, mask, units = (x[..., None] for x in (fraction, mask, grouping.spread(unit)))

    def centred(points: Array, cloud: Cloud) -> Array:
        points = where(mask, points - grouping.spread(cloud.origin, 1), 0) / units
        if not options.center:
            return points
        mean = linalg.join(grouping.sums(linalg.split(fraction * points)))
        return points - grouping.spread(mean, 1)

    rotation, y = finite_or_zero(known["rotation"]), centred(sets.target, m.target)
    x = grouping.transform(centred(sets.mobile, m.mobile), rotation.mT)
    residual, size = y - x, sqrt(m.mobile.square * m.target.square)
    square = linalg.join(grouping.sums(linalg.split(fraction * residual * residual))).sum(-1)
    weighted = fraction * y * grouping.spread(linalg.safe_inverse(size))[..., None]
    square = square - gain_of_turning(grouping.outer_sum(x, weighted)) * (2 * size)
    value = (finite_or_zero(known["rmsd"]) / unit) ** 2
    expressions = {
        "rmsd": root_mean_square(m, backend.with_derivatives_of(value, square)),
        "mean_square": square * unit**2,
    }
    return {name: backend.with_derivatives_of(known[name], x) for name, x in expressions.items()}


def deviation(backend: Backend, sets: Operands, known: Results) -> Results:
    """Differentiates the mean of |y - x|² in units of its own root, so that nothing underflows."""
    grouping, moving = backend.grouping(sets.segments), known["rmsd"] > 0
    unit = where(moving, known["rmsd"], 1)
    mask = grouping.spread(is_finite(known["rmsd"]))
    mask = mask if sets.mask is None else mask & sets.mask
    difference = where(mask[..., None], sets.target - sets.mobile, 0)
    residual = linalg.split(difference * grouping.spread(1 / unit)[..., None])
    mask = backend.xp.broadcast_to(mask, residual[0].shape)
    fraction, _ = grouping.fractions(sets.weights, mask, residual[0])
    (square,) = grouping.weighted_sums([linalg.dot(residual, residual)], fraction)
    square = backend.with_derivatives_of(as_numbers(moving, unit), square)
    expressions = {"rmsd": linalg.safe_sqrt(square) * unit, "mean_square": square * unit**2}
    return backend.with_derivatives_of(known, expressions)
