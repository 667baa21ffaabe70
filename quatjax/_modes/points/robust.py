"""Robust fits of 3D points, which minimise Σ w δ² ρ(d² / δ²) over the distances d.

At a minimum, the motion is the least-squares fit with the weights w ρ'. So we weight and fit in
turn, which never raises the cost (Huber 1964; Holland and Welsch 1977). The derivatives come from
the condition that holds at the minimum, and not from those rounds.
"""

import functools
import math
from typing import NamedTuple

from quatjax._kernels.backend import Backend, Loop
from quatjax._kernels.kernel import Kernel, Request
from quatjax._kernels.signature import QUALITY, SWITCH, WEIGHTING, Signature, motion
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import (
    Array,
    eps,
    finite_or_zero,
    flags_like,
    is_finite,
    is_single,
    map_arrays,
    maximum,
    ones_like,
    sqrt,
    stop_gradient,
    where,
    where_items,
    zeros_like,
)
from quatjax._math.linalg import Matrix, Vector
from quatjax._math.operands import MOTION, Operands, Results, nan_unless
from quatjax._math.sums import Weighting
from quatjax._modes.motions import points as move
from quatjax._modes.points import fit as least_squares
from quatjax._modes.points.fit import FitOptions, Origins
from quatjax._modes.points.mode import fit_points
from quatjax._modes.solve import nearest_rotation

LOSSES = ("huber", "cauchy")
# Each round gains the same number of digits, so float64 needs more of them.
_ROUNDS, _ROUNDS_IN_FLOAT64 = (Loop(most_steps=2000, fixed_steps=steps) for steps in (40, 64))


def _share(loss: str, square: Array) -> Array:
    """Computes ρ'(z), the share of its weight that a point keeps at z = d² / δ²."""
    return 1 / (sqrt(where(square > 1, square, 1)) if loss == "huber" else 1 + square)


def _softening(loss: str, square: Array, share: Array) -> Array:
    """Computes -2 ρ''(z), by which a point resists less along its own residual."""
    return where(square > 1, share * share * share, 0) if loss == "huber" else 2 * share * share


class _Motion(NamedTuple):
    """Its residuals are (y - origin_y) - matrix (x - origin_x) - shift."""

    origin_x: Vector
    origin_y: Vector
    matrix: Matrix
    shift: Vector

    def offsets(self, weighting: Weighting, sets: Operands) -> tuple[Vector, Vector, Vector]:
        """Returns the mobile points and the targets from their origins, and the residuals."""
        x, y = map(weighting.offsets, (sets.mobile, sets.target), self[:2])
        matrix, shift = weighting.at_points((self.matrix, self.shift))
        residual = linalg.subtract(linalg.subtract(y, shift), linalg.matvec_at_points(matrix, x))
        return x, y, weighting.masked(residual)


class _Round(NamedTuple):
    motion: _Motion
    # The last round changed the matrix and the shift by this much.
    change: tuple[Matrix, Vector]
    # The round before it moved the points by this root mean square.
    distance: Array
    quaternion: Vector
    # These are the scale, the gap, tr(R E), both mean squares, and the mean share of the weight.
    numbers: Vector
    settled: Array


def _round(backend: Backend, flags: dict, sets: Operands, last: _Round) -> _Round:
    weighting, old = backend.weighting(sets), last.motion
    x, y, residual = old.offsets(weighting, sets)
    residual = linalg.scaled(residual, weighting.at_points(1 / sets["loss_scale"]))
    share = _share(flags["loss"], linalg.dot(residual, residual))
    share = weighting.masked(linalg.gathered([share]))[0]
    turned, shifted = weighting.at_points(last.change)
    step = linalg.add(linalg.matvec_at_points(turned, x), shifted)
    groups = [*least_squares.moment_terms(x, y), [linalg.dot(step, step), ones_like(share)]]
    means = linalg.concatenated(*(weighting.means(linalg.scaled(terms, share)) for terms in groups))
    means, mean_share = linalg.scaled(means[:-1], linalg.safe_inverse(means[-1])), means[-1]

    options, zero = FitOptions(flags["center"], flags["scale"]), linalg.scaled(old.shift, 0)
    moments = least_squares.centred(means[:-1], 3, options.center)
    fit = least_squares.best_fit(backend, Origins(*old[:2], zero), moments, options)
    # The origins follow the points that count, since outliers may have drawn the centroids far off.
    moved_x, moved_y = map(linalg.subtract, (fit.centroid_x, fit.centroid_y), old[:2])
    shift = linalg.subtract(
        linalg.subtract(moments.mean_y, moved_y), linalg.matvec(fit.matrix, fit.rounded_off)
    )
    old_shift = linalg.add(linalg.subtract(old.shift, moved_y), linalg.matvec(old.matrix, moved_x))
    change = list(map(linalg.subtract, fit.matrix, old.matrix)), linalg.subtract(shift, old_shift)

    # Rounding makes a thin set jitter about its long axis, so its steps stop shrinking sooner.
    distance = where(last.numbers[-1] < 0, math.inf, sqrt(means[-1]))
    rounding = eps(distance) * sqrt(moments.square_y + fit.scale**2 * moments.square_x)
    jitter = 32 * rounding / sqrt(maximum(fit.gap, eps(distance)))
    goes_on = (distance > rounding) & ((distance < last.distance) | (distance > jitter))
    numbers = [fit.scale, fit.gap, fit.score, moments.square_x, moments.square_y, mean_share]
    found = (
        _Motion(fit.centroid_x, fit.centroid_y, fit.matrix, shift),
        change,
        distance,
        fit.quaternion,
        numbers,
    )
    kept = map_arrays(functools.partial(where_items, last.settled), last[:-1], found)
    return _Round(*kept, last.settled | ~goes_on | ~fit.finite)


class _Minimum(NamedTuple):
    """Holds what the definition needs of the last round. The kernel saves it as one array."""

    origin_x: Vector
    origin_y: Vector
    shift: Vector
    quaternion: Vector
    scale: Array
    square_x: Array
    square_y: Array
    mean_share: Array
    rmsd: Array

    @staticmethod
    def listed(last: _Round, rmsd: Array) -> Vector:
        return [
            *last.motion.origin_x,
            *last.motion.origin_y,
            *last.motion.shift,
            *last.quaternion,
            *last.numbers,
            rmsd,
        ]

    @staticmethod
    def of(saved: Array) -> "_Minimum":
        x = list(linalg.flattened(linalg.split_matrix(saved)))
        return _Minimum(x[:3], x[3:6], x[6:9], x[9:13], x[13], *x[16:])


def _primal(backend: Backend, request: Request) -> Results:
    given, flags = stop_gradient(request.operands), request.flags
    delta = given["loss_scale"]
    sets = given.sets() | {"loss_scale": where((delta > 0) & (delta < math.inf), delta, math.nan)}
    wanted = "rotation", "scale", "mobile_centroid", "target_centroid"
    start = fit_points(backend, given.sets(), FitOptions(flags["center"], flags["scale"]), wanted)
    # The loss scale may have batch axes of its own, and a loop needs its whole state at once.
    zero = zeros_like(start["scale"] * delta)
    origins = (linalg.split(start[name] + zero[..., None]) for name in wanted[2:])
    matrix = linalg.split_matrix(start["rotation"] * (start["scale"] + zero)[..., None, None])
    unmoved = _Motion(next(origins), next(origins), matrix, [zero] * 3)
    first = _Round(
        unmoved,
        ([[zero] * 3] * 3, [zero] * 3),
        zero + math.inf,
        [zero] * 4,
        [zero - 1] * 6,
        zero > 0,
    )
    rounds = _ROUNDS if is_single(sets.mobile) else _ROUNDS_IN_FLOAT64
    last = backend.until_settled(functools.partial(_round, backend, flags), sets, first, rounds)

    weighting, (scale, gap, score, *_, mean_share) = backend.weighting(sets), last.numbers
    residual, (origin_x, origin_y, matrix, shift) = (
        last.motion.offsets(weighting, sets)[2],
        last.motion,
    )
    (square,) = weighting.means([linalg.dot(residual, residual)])
    translation = linalg.add(linalg.subtract(origin_y, linalg.matvec(matrix, origin_x)), shift)
    results = {
        "rotation": linalg.join_matrix(quaternions.rotation_matrix(last.quaternion)),
        "translation": linalg.join(translation),
        "scale": scale,
        "quaternion": linalg.join(last.quaternion),
        "rmsd": sqrt(square),
        "mean_square": square,
        "score": score * mean_share * weighting.total,
        "gap": gap,
        "reflected": flags_like(square, False),
        "valid": last.settled & (mean_share > 0),
        "minimum": linalg.join_matrix(linalg.in_rows(_Minimum.listed(last, sqrt(square)), 5)),
    }
    results = nan_unless(is_finite(square + sets["loss_scale"]), results)
    if "moved" in request.wanted:
        results["moved"] = move.moved(backend.grouping(sets.segments), sets.mobile, results)
    return results


# The definition works on offsets from the origins, in units of the radii of the points that count.
# Its estimate is the quaternion, then any shift, and then any scale.


def _parts(flags: dict, estimate: Vector) -> tuple[Matrix, Vector, Array]:
    shift = estimate[4:7] if flags["center"] else [zeros_like(estimate[0])] * 3
    factor = estimate[-1] if flags["scale"] else ones_like(estimate[0])
    return quaternions.rotation_matrix(estimate[:4]), shift, factor


def _at_points(
    backend: Backend, flags: dict, estimate: Vector, data: Operands
) -> tuple[Vector, Vector, Array, Array]:
    """Returns each turned point R x, its residual, its z = d² / δ², and the scale."""
    grouping = backend.grouping(data.segments)
    rotation, shift, factor = grouping.at_points(_parts(flags, estimate))
    turned = linalg.matvec_at_points(rotation, linalg.split(data.mobile))
    residual = linalg.subtract(
        linalg.subtract(linalg.split(data.target), shift), linalg.scaled(turned, factor)
    )
    square = linalg.dot(residual, residual) * grouping.spread(data["inverse_scale"]) ** 2
    return turned, residual, square, factor


def _condition(
    backend: Backend, flags: dict, estimate: Vector, data: Operands
) -> tuple[Vector, Matrix]:
    """A point pulls with ρ' Jᵀ r, where J says how it moves with each unknown."""
    grouping = backend.grouping(data.segments)
    z, residual, square, factor = _at_points(backend, flags, estimate, data)
    share = _share(flags["loss"], square)
    pull = [*linalg.scaled(linalg.cross(z, residual), factor), *residual, linalg.dot(z, residual)]

    # The Hessian of least squares is JᵀJ, less the curvature of the turn along the residual.
    moved, zero, one = linalg.scaled(z, factor), zeros_like(share), ones_like(share)
    goal = linalg.add(moved, residual)
    overlap, (a, b, c) = linalg.dot(goal, moved), moved
    of_turn = [
        (overlap if i == j else zero) - 0.5 * (goal[i] * moved[j] + goal[j] * moved[i])
        for i in range(3)
        for j in range(i + 1)
    ]
    of_shift = [zero, c, -b, one, -c, zero, a, zero, one, b, -a, zero, zero, zero, one]
    stiffness = linalg.symmetric([*of_turn, *of_shift, zero, zero, zero, *z, linalg.dot(z, z)])

    free = [0, 1, 2, *[3, 4, 5] * flags["center"], *[6] * flags["scale"]]
    softening = (
        _softening(flags["loss"], square, share) * grouping.spread(data["inverse_scale"]) ** 2
    )
    lower = [
        share * stiffness[i][j] - softening * pull[i] * pull[j]
        for i in free
        for j in free
        if j <= i
    ]
    forces = grouping.weighted_sums(linalg.gathered([pull[i] for i in free]), share * data.weights)
    return forces, linalg.symmetric(grouping.weighted_sums(linalg.gathered(lower), data.weights))


def _score_and_gap(
    backend: Backend, flags: dict, data: Operands, rotation: Matrix, weights: Array, with_gap: bool
) -> tuple[Array, Array | None]:
    """Computes the sum tr(R E) under the final weights, and the gap of that E."""
    grouping, x, y = backend.grouping(data.segments), *map(linalg.split, (data.mobile, data.target))
    terms = linalg.concatenated(*least_squares.moment_terms(x, y), [ones_like(x[0])])
    *sums, total = grouping.weighted_sums(terms, weights)
    e = least_squares.centred(
        linalg.scaled(sums, linalg.safe_inverse(total)), 3, flags["center"]
    ).covariance
    gap = (
        nearest_rotation(backend, linalg.join_matrix(e).mT, "gap", unit=True)["gap"]
        if with_gap
        else None
    )
    return total * linalg.total(linalg.diagonal(linalg.matmul(rotation, e))), gap


def _definition(backend: Backend, request: Request) -> Results:
    sets, flags, wanted = request.operands.sets(), request.flags, request.wanted
    grouping, each = backend.grouping(sets.segments), sets.mobile[..., 0]
    asked = request._replace(wanted=(*motion(3), "quaternion", *QUALITY, "minimum"))
    known = backend.values_only.call(FIT_ROBUSTLY.suited_to(sets), asked)
    is_good, safe = is_finite(known["scale"]), _Minimum.of(finite_or_zero(known["minimum"]))
    origin_x, origin_y, shift, quaternion, _, square_x, square_y, mean_share, _ = safe
    radii = (sqrt(x if flags["scale"] else square_x + square_y) for x in (square_x, square_y))
    unit_x, unit_y = (where(x > 0, x, 1) for x in radii)

    mask = grouping.spread(is_good) & (flags_like(each, True) if sets.mask is None else sets.mask)
    fraction, weight = grouping.fractions(sets.weights, mask, each)

    def offsets(points: Array, origin: Vector, unit: Array) -> Array:
        points = where(mask[..., None], points - grouping.spread(linalg.join(origin), 1), 0)
        return points * grouping.spread(1 / unit)[..., None]

    data = Operands.of(
        offsets(sets.mobile, origin_x, unit_x),
        offsets(sets.target, origin_y, unit_y),
        fraction * grouping.spread(linalg.safe_inverse(mean_share)),
        inverse_scale=unit_y / where(is_good, request.operands["loss_scale"], 1),
    ).with_segments(sets.segments)
    estimate = list(linalg.select(is_good, quaternion, [1, 0, 0, 0]))
    estimate += list(linalg.divided(shift, unit_y)) * flags["center"]
    estimate += [safe.scale * unit_x / unit_y] * flags["scale"]
    estimate = backend.implicit_argmin(
        functools.partial(_condition, backend, flags), estimate, data
    )

    (rotation, shift, factor), scale_unit = _parts(flags, estimate), unit_y / unit_x
    _, residual, square, _ = _at_points(backend, flags, estimate, data)
    moved_origin = linalg.scaled(linalg.matvec(rotation, origin_x), factor * scale_unit)
    expressions = {
        "rotation": linalg.join_matrix(rotation),
        "translation": linalg.join(linalg.subtract(linalg.scaled(shift, unit_y), moved_origin)),
        "scale": factor * scale_unit,
        "quaternion": linalg.join(estimate[:4]),
    }
    if "score" in wanted or "gap" in wanted:
        weights, with_gap = (
            fraction * _share(flags["loss"], square),
            "gap" in wanted and backend.differentiates_gap,
        )
        score, expressions["gap"] = _score_and_gap(
            backend, flags, data, rotation, weights, with_gap
        )
        expressions["score"] = score * weight * unit_x * unit_y
    (square,) = grouping.weighted_sums([linalg.dot(residual, residual)], fraction)
    square = backend.with_derivatives_of((safe.rmsd / unit_y) ** 2, square)
    # The root has no derivative at a fit that is perfect up to rounding.
    far = linalg.largest_entry([linalg.scaled(origin_x, safe.scale), origin_y]) / unit_y
    expressions["rmsd"] = linalg.safe_sqrt(square, eps(square) * (16 + 2 * far)) * unit_y
    expressions["mean_square"] = square * unit_y**2
    results = known | {
        name: backend.with_derivatives_of(known[name], expression)
        for name, expression in expressions.items()
        if expression is not None and (name in wanted or name in MOTION)
    }
    if "moved" in wanted:
        results["moved"] = move.moved_differentiably(grouping, sets.mobile, results)
    return results


FIT_ROBUSTLY: Kernel[Backend] = Kernel(
    Signature(
        "fit_robustly",
        {"mobile": "N3", "target": "N3", **WEIGHTING, "loss_scale": ""},
        {**motion(3), "quaternion": "4", **QUALITY, "minimum": "45", "moved": "=mobile"},
        {"loss": LOSSES, "center": SWITCH, "scale": SWITCH},
        weighted=("score",),
        effort=20,
    ),
    _primal,
    _definition,
    saved=(*MOTION, "minimum"),
).with_derived_backward(without=["minimum"])
