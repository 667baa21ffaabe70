"""The first derivative of a fit of points, written out as a backward pass.

With x and y taken from their centroids, E is the weighted mean of x yᵀ, and S = R E is symmetric.
A name that ends in _bar is a cotangent. _native/kernels/pull_back_points.cc is its twin.
"""

from collections.abc import Sequence

from quatjax._kernels.backend import Backend
from quatjax._math import linalg
from quatjax._math.arrays import (
    Array,
    eps,
    finite_or_zero,
    flags_like,
    is_finite,
    sqrt,
    stop_gradient,
    where,
    where_items,
    zeros_like,
)
from quatjax._math.linalg import per_entry
from quatjax._math.operands import Operands, Results
from quatjax._math.sums import Grouping
from quatjax._modes.points.fit import SYMMETRIC, FitOptions
from quatjax._modes.solve import through_rotation


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[..., None, :]).sum(-1)


def _may_be_on(option: Array) -> bool:
    """An option is a switch, or for a generated kernel a number that is not known yet."""
    return not isinstance(option, int) or bool(option)


def _if_on(option: Array, value: Array) -> Array:
    if isinstance(option, int):
        return value if option else 0 * value
    return where(option if option.dtype.kind == "b" else option > 0, value, 0)


def _centred(
    grouping: Grouping, points: Array, counts: Array, fraction: Array, center: Array
) -> tuple[Array, Array]:
    """Returns all points' offsets from the centroid, and the centroid.

    The mean is taken twice, because the pivot may lie far out.
    """

    def mean(offsets: Array) -> Array:
        return grouping.outer_sum(fraction[..., None], where(counts, offsets, 0))[..., 0, :]

    origin = finite_or_zero(grouping.heaviest(points, fraction))
    if not _may_be_on(center):
        return points, zeros_like(origin)
    origin = _if_on(center, stop_gradient(origin + mean(points - grouping.spread(origin, 1))))
    offsets = points - grouping.spread(origin, 1)
    rest = _if_on(center, mean(offsets))
    return offsets - grouping.spread(rest, 1), origin + rest


def fit(
    backend: Backend,
    sets: Operands,
    options: FitOptions,
    values: Results,
    bars: Results,
    wanted: Sequence[str],
) -> Results:
    """Returns the `wanted` cotangents of each item, from the fit's saved `values`.

    It runs the steps of fit.py backwards. A bad item gets 0.
    """
    grouping, each = backend.grouping(sets.segments), sets.mobile[..., 0]
    usable = is_finite(values["scale"])
    values, spread = finite_or_zero(values), grouping.spread
    bars = {k: x if k == "moved" else where_items(usable, x, 0) for k, x in bars.items()}
    rotation, scale, zero = values["rotation"], values["scale"], zeros_like(values["scale"])

    mask = spread(usable) & (flags_like(each, True) if sets.mask is None else sets.mask)
    fraction, weight = grouping.fractions(sets.weights, mask, each)
    counts = mask[..., None]
    every_x, centroid_x = _centred(grouping, sets.mobile, counts, fraction, options.center)
    y, centroid_y = _centred(grouping, sets.target, counts, fraction, options.center)
    x, y = where(counts, every_x, 0), where(counts, y, 0)
    e = grouping.outer_sum(fraction[..., None] * x, y)
    square_x, square_y = grouping.weighted_sums([(x * x).sum(-1), (y * y).sum(-1)], fraction)

    # The moved points are s R x + the target's centroid, and the translation is the moved origin.
    # Both pass their cotangents on to the matrix s R.
    centroid_y_bar: Array = bars.get("translation", zeros_like(centroid_x))
    matrix_bar = -centroid_y_bar[..., :, None] * centroid_x[..., None, :]
    if "moved" in bars:
        # Masked-out points move too, and count for nothing where they are not finite.
        moves, moving_x = counts, x
        if sets.mask is not None:
            moves = (spread(usable) & is_finite(every_x).all(-1))[..., None]
            moving_x = where(moves, every_x, 0)
        moved_bar = where(moves, bars["moved"], 0)
        centroid_y_bar = centroid_y_bar + linalg.join(grouping.sums(linalg.split(moved_bar)))
        matrix_bar = matrix_bar + grouping.outer_sum(moved_bar, moving_x)
    centroid_y_bar = _if_on(options.center, centroid_y_bar)
    centroid_x_bar = -scale[..., None] * _times(rotation.mT, centroid_y_bar)

    square_bar: Array = bars.get("mean_square", zero)
    if "rmsd" in bars:
        # The root has no derivative at a fit that is perfect up to rounding.
        radius = sqrt(square_y + (square_x - _if_on(options.scale, square_x)))
        far_x, far_y = (backend.xp.max(abs(centroid), -1) for centroid in (centroid_x, centroid_y))
        perfect = values["rmsd"] <= eps(scale) * (16 * radius + scale * far_x + far_y)
        square_bar = square_bar + bars["rmsd"] * where(perfect, 0, 0.5 / values["rmsd"])

    # The least-squares scale is tr S over the mobile mean square, and the score tr S times the
    # weight.
    trace_bar, score_bar = zero, bars.get("score", zero)
    square_x_bar = square_y_bar = zero
    if _may_be_on(options.scale):
        scale_bar = bars.get("scale", zero) + (matrix_bar * rotation).sum((-2, -1))
        is_symmetric = options.scale == SYMMETRIC
        trace_bar = _if_on(options.scale == 1, scale_bar) * linalg.safe_inverse(square_x)
        square_x_bar = -trace_bar * scale
    if _may_be_on(options.scale) and _may_be_on(is_symmetric):
        # The mean square changes with the logarithm of a symmetric scale by its own value.
        half = 0.5 * _if_on(is_symmetric, scale_bar * scale + square_bar * values["rmsd"] ** 2)
        half = where((square_x > 0) & (square_y > 0), half, 0)
        square_x_bar = square_x_bar - half * linalg.safe_inverse(square_x)
        square_y_bar = half * linalg.safe_inverse(square_y)
    e_bar = per_entry(trace_bar + weight * score_bar) * rotation.mT
    if bars.keys() & {"moved", "rotation", "translation", "quaternion"}:
        turning = bars | {"rotation": per_entry(scale) * matrix_bar + bars.get("rotation", 0)}
        e_bar = e_bar + through_rotation(
            backend, e, sqrt(square_x) * sqrt(square_y), values, turning
        )

    # The best motion is stationary, so the residuals add to the points' cotangents directly.
    across = e_bar - per_entry(2 * square_bar * scale) * rotation.mT

    def of_points(
        offsets: Array, stretch: Array, other: Array, matrix: Array, shift: Array
    ) -> Array:
        stretched = spread(2 * stretch)[..., None] * offsets + spread(shift, 1)
        bar = fraction[..., None] * (stretched + grouping.transform(other, matrix))
        # The tangent of a masked-out point may be NaN too.
        return where(counts, bar, 0) if backend.differentiates else bar

    results = {}
    if "mobile_bar" in wanted:
        bar = of_points(x, square_x_bar + square_bar * scale * scale, y, across.mT, centroid_x_bar)
        if "moved" in bars:
            bar = bar + grouping.transform(moved_bar, per_entry(scale) * rotation)
            bar = grouping.unless_padding(bar, bars["moved"])
        results["mobile_bar"] = bar
    if "target_bar" in wanted:
        results["target_bar"] = of_points(y, square_y_bar + square_bar, x, across, centroid_y_bar)
    if "weights_bar" in wanted:
        # More weight on a point moves each mean by that point's difference from it.
        residual = y - grouping.transform(x, per_entry(scale) * rotation.mT)
        along = spread(centroid_x_bar, 1) + spread(square_x_bar)[..., None] * x
        along_y = spread(centroid_y_bar, 1) + spread(square_y_bar)[..., None] * y
        along = (along + grouping.transform(y, e_bar.mT)) * x + along_y * y
        of_point = along.sum(-1) + spread(square_bar) * (residual * residual).sum(-1)
        (mean,) = grouping.weighted_sums([of_point], fraction)
        trace = (rotation * e.mT).sum((-2, -1))
        bar = (of_point - spread(mean)) * spread(linalg.safe_inverse(weight))
        results["weights_bar"] = where(mask, bar + spread(trace * score_bar), 0)
    return results
