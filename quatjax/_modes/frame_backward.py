"""The first derivative of a fit of 3D frames, written out as a backward pass, for every measure.

A frame that lies the angle θ about the axis n from the best rotation pulls on it with the torque
ψ(θ) n, and the weighted mean of those is 0. The measures differ only in ψ. So the best rotation
answers the results' cotangents with a turn λ, and each frame's cotangent follows from how λ·ψ n
changes when that frame turns. _native/kernels/pull_back_frames.cc is its twin.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from quatjax._core import implicit, linalg, quaternions
from quatjax._core.arrays import (
    Array,
    as_numbers,
    eps,
    is_finite,
    namespace,
    ones_like,
    sqrt,
    where,
    zeros_like,
)
from quatjax._core.backend import Backend, FramePass
from quatjax._core.frames import Frames, residual
from quatjax._core.linalg import CYCLIC, Matrix, Vector
from quatjax._core.problem import Results, Sets
from quatjax._core.signatures import FRAME_SUMS, Signature
from quatjax._modes.median_sums import SAME

_Cotangents = dict[str, Vector]


class _Pull(NamedTuple):
    """What a measure makes of one frame."""

    angle: Array
    axis: Vector
    torque: Array  # ψ
    along: Array  # how ψ n changes along n
    across: Array  # and across it
    score: Array  # the frame's term of the score
    slope: Array  # and its derivative


def _pull(measure: str, relative: Vector, best: Vector) -> _Pull:
    c, *vector = quaternions.canonical(residual(relative, best))
    s = sqrt(linalg.dot(vector, vector))
    angle, one, over_s = 2 * namespace(s).arctan2(s, c), ones_like(s), linalg.safe_inverse(s)
    arc = angle, linalg.scaled(vector, over_s)
    if measure == "matrix":
        return _Pull(*arc, c * s, (c * c - s * s) * 0.5, c * c * 0.5, c * c, -s * c)
    if measure == "chord":
        return _Pull(*arc, s, c * 0.5, c * 0.5, c, s * -0.5)
    half_cotangent = c * over_s * 0.5
    if measure == "geodesic":
        across = where(s > 0, angle * half_cotangent, 1)
        return _Pull(*arc, angle, one, across, angle * angle * 0.25, angle * 0.5)
    apart = as_numbers(angle > SAME * eps(angle), angle)
    return _Pull(*arc, apart, zeros_like(s), apart * half_cotangent, angle * 0.5, apart * 0.5)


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


def _of_frames(frames: Frames, torque: Vector, on_weight: Array, weight: Array) -> _Cotangents:
    """From the torque on each relative rotation, for each unit of its fraction of the weight."""
    counts, fraction = weight > 0, linalg.safe_inverse(weight)
    counts = counts if frames.mask is None else counts & frames.mask
    fraction = fraction if frames.weights is None else fraction * frames.weights
    pure = [zeros_like(torque[0]), *linalg.scaled(torque, 2 * fraction)]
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


def _for_each_frame(backend: Backend, function: Callable, sets: Sets, *per_item: object) -> Results:
    results = backend.for_each_frame(function, *backend.for_another_pass((sets, per_item)))
    return results | {"weights_bar": results["weights_bar"][..., 0]}


def _answer(
    measure: str, frames: Frames, best: Vector, turn: Vector, numbers: Vector
) -> _Cotangents:
    square_bar, score_bar, rmsd, held, weight = numbers
    own = _pull(measure, frames.relative(), best)
    if measure == "median":
        holds = where(held > 0, 1 - own.torque, own.across)
        along = where(held > 0, holds, 0)
        own = own._replace(torque=where(held > 0, 0, own.torque), along=along, across=holds)
    along = linalg.dot(own.axis, turn)
    direct = 2 * square_bar * own.angle + score_bar * weight * own.slope
    torque = linalg.scaled(own.axis, direct + (own.along - own.across) * along)
    torque = linalg.add(torque, linalg.scaled(turn, own.across))
    torque = linalg.add(torque, linalg.scaled(linalg.cross(own.axis, turn), own.torque * 0.5))
    # More weight on a frame moves each mean by that frame's difference from it.
    moves = own.torque * along + square_bar * (own.angle * own.angle - rmsd * rmsd)
    return _of_frames(frames, torque, moves / weight + score_bar * own.score, weight)


def _balance(
    measure: str, backend: Backend, frames: Frames, best: Vector | None, _: Sequence[str]
) -> Results:

    def terms(relative: Vector, best: Vector) -> Vector:
        own = _pull(measure, relative, best)
        held = as_numbers(own.angle <= SAME * eps(own.angle), own.angle)
        bends = linalg.outer_triangle(own.axis, own.along - own.across)
        stiffness = (1 - held) * linalg.safe_inverse(own.angle)
        # The score is stationary at the best rotation, so only the angles pull on it.
        arc = linalg.scaled(own.axis, own.angle)
        return [own.angle * own.angle, *arc, *bends, own.across, held, stiffness]

    assert best is not None
    (square, *means), weight = backend.means(frames, terms, best)
    packed = linalg.join_matrix(linalg.in_rows(means, 4))
    return {"square_angle": square, "balance": packed, "weight": weight}


_BALANCE = Signature(
    "frame_balance",
    FRAME_SUMS.operands,
    {"square_angle": "", "balance": "34", "weight": ""},
    (),
    False,
)


@functools.cache
def _balance_pass(measure: str) -> FramePass:
    return FramePass(_BALANCE, functools.partial(_balance, measure))


def balance(backend: Backend, sets: Sets, measure: str, best: Vector) -> Results:
    """The means that a backward pass needs. A fit may take them with its mean square angle."""
    return backend.values_only.frame_means(_balance_pass(measure), sets, best, *_BALANCE.results)


def fit(backend: Backend, sets: Sets, measure: str, values: Results, bars: Results) -> Results:
    """The cotangents of each item. A bad item gets 0."""
    best, rmsd, same = (
        linalg.split(values["quaternion"]),
        values["rmsd"],
        SAME * eps(values["rmsd"]),
    )
    bars = dict.fromkeys(("mean_square", "score"), zeros_like(rmsd)) | bars
    square_bar, score_bar = bars["mean_square"], bars["score"]
    if "rmsd" in bars:
        # The root has no derivative at a fit that is perfect up to rounding.
        square_bar = square_bar + where(rmsd > same, bars["rmsd"] / (2 * rmsd), 0)

    if "balance" not in values:
        values = balance(backend, sets, measure, best)
    *means, across, held, stiffness = linalg.flattened(linalg.split_matrix(values["balance"]))
    weight = values["weight"]
    weight = where(is_finite(rmsd), weight, 0)
    torque = linalg.subtract(
        _torque_of_results(best, bars), linalg.scaled(means[:3], 2 * square_bar)
    )
    # At order 1, where the pseudo-inverse knows what is noise.
    unit = {"matrix": 4.0, "median": linalg.safe_inverse(stiffness)}.get(measure, 1.0)
    hessian = [
        linalg.scaled(row, unit) for row in linalg.shifted(linalg.symmetric(means[3:]), across)
    ]
    turn = linalg.scaled(linalg.matvec(implicit.pseudo_inverse(hessian), torque), unit)
    if measure == "median":
        # A median that sits on a frame moves with that frame, whatever the others do.
        turn = linalg.select(held > 0, linalg.scaled(torque, linalg.safe_inverse(held)), turn)

    numbers = [square_bar, score_bar, rmsd, held, weight]
    return _for_each_frame(backend, functools.partial(_answer, measure), sets, best, turn, numbers)


def scatter(backend: Backend, sets: Sets, values: Results, bars: Results) -> Results:
    """The same for the scatter matrix and the total weight alone."""
    mean, weight = values["scatter"], values["weight"]
    bars = {"scatter": zeros_like(mean), "weight": zeros_like(weight)} | bars
    bar, weight_bar = bars["scatter"], bars["weight"]
    numbers = [(bar * mean).sum((-2, -1)), weight_bar, where(is_finite(mean[..., 0, 0]), weight, 0)]

    def answer(frames: Frames, symmetric_bar: Matrix, numbers: Vector) -> _Cotangents:
        relative, (at_mean, weight_bar, weight) = frames.relative(), numbers
        push = linalg.matvec(symmetric_bar, relative)
        on_weight = (linalg.dot(relative, push) - at_mean) / weight + weight_bar
        return _of_frames(frames, quaternions.divide(push, relative)[1:], on_weight, weight)

    return _for_each_frame(
        backend, answer, sets, linalg.split_matrix(0.5 * (bar + bar.mT)), numbers
    )
