"""The first derivative of a fit of 3D frames, written out as a backward pass, for every measure.

A frame that lies the angle θ about the axis n from the best rotation pulls on it with the torque
ψ(θ) n, and the weighted mean of those is 0. The measures differ only in ψ. So the best rotation
answers the results' cotangents with a turn λ, and each frame's cotangent follows from how λ·ψ n
changes when that frame turns.

A backward pass can be generated from a measure's optimality condition, as those of "qfa4d" are.
This one is written out only because it is faster.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel
from quatjax._math import implicit, linalg, quaternions
from quatjax._math.arrays import (
    Array,
    as_numbers,
    eps,
    fence,
    is_finite,
    kept,
    namespace,
    ones_like,
    sqrt,
    where,
    zeros_like,
)
from quatjax._math.linalg import CYCLIC, Vector
from quatjax._math.operands import Operands, Results
from quatjax._modes.frames.arcs import SAME
from quatjax._modes.frames.passes import Frames, frame_pass, means, residual

Cotangents = dict[str, Vector]


class _LossTerms(NamedTuple):
    """Holds what a measure makes of one frame, which lies the angle θ about the axis n."""

    angle: Array
    axis: Vector
    # This is ψ. The next two say how ψ n changes when the frame turns along n, and across it.
    torque: Array
    along: Array
    across: Array
    # These are the frame's term of the score, and its derivative with respect to θ.
    score: Array
    slope: Array


def _loss_terms(measure: str, relative: Vector, best: Vector) -> _LossTerms:
    """With c = cos(θ / 2), the score's terms are c², c, (θ / 2)² and θ / 2 in the four measures."""
    c, *vector = quaternions.without_sign(residual(relative, best))
    s = sqrt(linalg.dot(vector, vector))
    angle, one, over_s = 2 * namespace(s).arctan2(s, c), ones_like(s), linalg.safe_inverse(s)
    arc = angle, linalg.scaled(vector, over_s)
    if measure == "matrix":
        return _LossTerms(*arc, c * s, (c * c - s * s) * 0.5, c * c * 0.5, c * c, -s * c)
    if measure == "chord":
        return _LossTerms(*arc, s, c * 0.5, c * 0.5, c, s * -0.5)
    half_cotangent = c * over_s * 0.5
    if measure == "geodesic":
        across = where(s > 0, angle * half_cotangent, 1)
        return _LossTerms(*arc, angle, one, across, angle * angle * 0.25, angle * 0.5)
    apart = as_numbers(angle > SAME * eps(angle), angle)
    return _LossTerms(*arc, apart, zeros_like(s), apart * half_cotangent, angle * 0.5, apart * 0.5)


def _torque_of_results(best: Vector, bars: Results) -> Vector:
    torque = [zeros_like(best[0])] * 3
    if "quaternion" in bars:
        torque = linalg.matvec(implicit.turning_directions(best), linalg.split(bars["quaternion"]))
        torque = linalg.scaled(torque, 0.5)
    if "rotation" in bars:
        back = linalg.transposed(quaternions.rotation_matrix(best))
        product = linalg.matmul(linalg.split_matrix(bars["rotation"]), back)
        torque = linalg.add(torque, [product[k][j] - product[j][k] for _, j, k in CYCLIC])
    return torque


def of_frames(frames: Frames, torque: Vector, on_weight: Array, weight: Array) -> Cotangents:
    """Returns the cotangents of the frames and their weights, from the torque on each frame.

    That is the torque on its relative rotation, for each unit of its fraction of the weight.
    """
    counts, fraction = weight > 0, linalg.safe_inverse(weight)
    counts = counts if frames.mask is None else counts & frames.mask
    fraction = fraction if frames.weights is None else fraction * frames.weights
    pure = [zeros_like(torque[0]), *kept(linalg.scaled(torque, 2 * fraction))]
    turned = quaternions.multiply(pure, linalg.direction(frames.target))

    def of_any_length(bar: Vector, given: Vector) -> Vector:
        bar = linalg.divided(bar, linalg.dot(given, linalg.direction(given)))
        return linalg.select(counts, bar, [0] * 4)

    results = {"target_bar": of_any_length(turned, frames.target)}
    if frames.mobile is not None:
        # To turn the mobile frame is to turn the target the other way.
        back = quaternions.multiply(quaternions.conjugate(frames.relative()), turned)
        results["mobile_bar"] = of_any_length(linalg.scaled(back, -1), frames.mobile)
    return results | {"weights_bar": [where(counts, on_weight, 0)]}


def for_each_frame(
    backend: Backend, function: Callable, sets: Operands, *per_item: object
) -> Results:
    """Computes function(frames, *per_item), and joins the cotangents that it gives into arrays."""
    # The fence keeps XLA from copying the algebra of an item into the loop over its frames.
    vectors = function(
        Frames.of(sets, 3), *backend.grouping(sets.segments).at_points(fence(per_item))
    )
    results = {name: linalg.join(vector) for name, vector in vectors.items()}
    return results | {"weights_bar": results["weights_bar"][..., 0]}


def _frame_vjp(
    measure: str, frames: Frames, best: Vector, turn: Vector, numbers: Vector
) -> Cotangents:
    square_bar, score_bar, rmsd, held, weight = numbers
    loss = _loss_terms(measure, frames.relative(), best)
    if measure == "median":
        holds = where(held > 0, 1 - loss.torque, loss.across)
        along = where(held > 0, holds, 0)
        loss = loss._replace(torque=where(held > 0, 0, loss.torque), along=along, across=holds)
    along = linalg.dot(loss.axis, turn)
    direct = 2 * square_bar * loss.angle + score_bar * weight * loss.slope
    torque = linalg.scaled(loss.axis, direct + (loss.along - loss.across) * along)
    torque = linalg.add(torque, linalg.scaled(turn, loss.across))
    torque = linalg.add(torque, linalg.scaled(linalg.cross(loss.axis, turn), loss.torque * 0.5))
    # More weight on a frame moves each mean by that frame's difference from it.
    moves = loss.torque * along + square_bar * (loss.angle * loss.angle - rmsd * rmsd)
    return of_frames(frames, torque, moves / weight + score_bar * loss.score, weight)


def _balance(
    measure: str, backend: Backend, frames: Frames, best: Vector, _: Sequence[str]
) -> Results:
    """Computes the means from which the turn λ follows, and packs them into one matrix."""

    def terms(relative: Vector, best: Vector) -> Vector:
        loss = _loss_terms(measure, relative, best)
        held = as_numbers(loss.angle <= SAME * eps(loss.angle), loss.angle)
        bends = linalg.outer_triangle(loss.axis, loss.along - loss.across)
        stiffness = (1 - held) * linalg.safe_inverse(loss.angle)
        arc = linalg.scaled(loss.axis, loss.angle)
        # The score is stationary at the best rotation, unless a median sits on a frame.
        pull = linalg.scaled(loss.axis, loss.slope if measure == "median" else zeros_like(held))
        return [loss.angle * loss.angle, *arc, *pull, *bends, loss.across, held, stiffness]

    (square, *rest), weight = frames.means(backend, terms, best)
    packed = linalg.join_matrix(linalg.in_rows(rest, 5))
    return {"square_angle": square, "balance": packed, "weight": weight}


_BALANCE = {"square_angle": "", "balance": "35", "weight": ""}


@functools.cache
def _balance_pass(measure: str) -> Kernel[Backend]:
    """This pass needs no C++, because only a fit in array operations calls it by itself."""
    kernel = frame_pass("frame_balance", 3, _BALANCE, functools.partial(_balance, measure))
    return dataclasses.replace(kernel, signature=dataclasses.replace(kernel.signature, cpp=None))


def balance(backend: Backend, sets: Operands, measure: str, best: Vector) -> Results:
    """Computes the means for a backward pass. A fit may take them with its mean square angle."""
    return means(backend.values_only, _balance_pass(measure), sets, best, *_BALANCE)


def fit(backend: Backend, sets: Operands, measure: str, values: Results, bars: Results) -> Results:
    """Returns the cotangents of each item, from the fit's saved `values`. A bad item gets 0."""
    best, rmsd = linalg.split(values["quaternion"]), values["rmsd"]
    bars = dict.fromkeys(("mean_square", "score"), zeros_like(rmsd)) | bars
    square_bar, score_bar = bars["mean_square"], bars["score"]
    if "rmsd" in bars:
        # The root has no derivative at a fit that is perfect up to rounding.
        square_bar = square_bar + where(rmsd > SAME * eps(rmsd), bars["rmsd"] / (2 * rmsd), 0)

    if "balance" not in values:
        values = balance(backend, sets, measure, best)
    *rest, across, held, stiffness = linalg.flattened(linalg.split_matrix(values["balance"]))
    arc, pull, bends = rest[:3], rest[3:6], rest[6:]
    weight = where(is_finite(rmsd), values["weight"], 0)
    torque = linalg.subtract(_torque_of_results(best, bars), linalg.scaled(arc, 2 * square_bar))
    # The Hessian is brought to order 1, where the pseudo-inverse can tell what is noise.
    unit = {"matrix": 4.0, "median": linalg.safe_inverse(stiffness)}.get(measure, 1.0)
    hessian = [linalg.scaled(row, unit) for row in linalg.shifted(linalg.symmetric(bends), across)]
    turn = linalg.scaled(linalg.matvec(implicit.pseudo_inverse(hessian), torque), unit)
    if measure == "median":
        # A median that sits on a frame moves with that frame, whatever the others do.
        torque = linalg.subtract(torque, linalg.scaled(pull, score_bar * weight))
        turn = linalg.select(held > 0, linalg.scaled(torque, linalg.safe_inverse(held)), turn)

    numbers = [square_bar, score_bar, rmsd, held, weight]
    return for_each_frame(
        backend, functools.partial(_frame_vjp, measure), sets, best, turn, numbers
    )
