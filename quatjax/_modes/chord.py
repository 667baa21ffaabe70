"""The chord measure: the normalised mean of quaternions whose signs agree."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import Array, flags_like, ones_like, stop_gradient, where
from quatjax._core.backend import Backend, FramePass, Loop
from quatjax._core.frames import Frames
from quatjax._core.linalg import Vector
from quatjax._core.problem import Results, Sets
from quatjax._core.quaternions import halves
from quatjax._core.signatures import FRAME_SUMS, WEIGHTING, Signature

# The operands of a pass over 4D frames.
PAIRS = {"mobile": "N24", "target": "N24", **WEIGHTING, "estimate": "24"}
_SIGN_ROUNDS = Loop(most_steps=1000, blind_steps=12)


def _signed(relative: Vector, estimate: Vector) -> Vector:
    # A rotation at right angles to the estimate takes the sign of its first component.
    leading = functools.reduce(lambda later, x: where(x != 0, x, later), relative[::-1])
    along = linalg.dot(relative, estimate)
    return linalg.scaled(relative, linalg.sign(where(along == 0, leading, along)))


def _sums(backend: Backend, frames: Frames, estimate: Vector | None, _: Sequence[str]) -> Results:
    """The mean of the relative rotations, each with the sign that agrees with the estimate."""
    assert estimate is not None
    return {"mean": quaternions.join(backend.means(frames, _signed, estimate)[0])}


_SUMS = FramePass(Signature("chord_sums", FRAME_SUMS.operands, {"mean": "4"}, (), False), _sums)
_SUMS_4D = FramePass(Signature("chord4d_sums", PAIRS, {"mean": "24"}, (), False), _sums)


def _summed_again(backend: Backend, sets: Sets, estimate: Vector) -> tuple[Vector, Array]:
    frame_pass, dimension = (_SUMS, 3) if len(estimate) == 4 else (_SUMS_4D, 4)
    sums = backend.frame_means(frame_pass, sets, estimate, "mean")["mean"]
    mean, score = [], ones_like(estimate[0])
    for v, old in zip(halves(quaternions.split(sums, dimension)), halves(estimate)):
        length = linalg.safe_sqrt(linalg.dot(v, v))
        mean += linalg.select(length == 0, old, linalg.scaled(v, linalg.safe_inverse(length)))
        score = score * length
    return mean, score


class _Round(NamedTuple):
    estimate: Vector
    settled: Array


def chord_mean(backend: Backend, sets: Sets, start: Vector) -> tuple[Vector, Array, Array]:
    """V / ‖V‖ with settled signs, ‖V‖ per unit weight, and whether the signs settled.

    In 4D the two quaternions of a rotation change sign together, and the score is ‖V‖ ‖V'‖.
    """

    def step(sets: Sets, last: _Round) -> _Round:
        mean, _ = _summed_again(backend.values_only, sets, last.estimate)
        moved = (abs(change) > 0 for change in linalg.subtract(mean, last.estimate))
        return _Round(mean, ~functools.reduce(operator.or_, moved))

    first = _Round(stop_gradient(start), flags_like(start[0], False))
    last = backend.until_settled(step, stop_gradient(sets), first, _SIGN_ROUNDS)
    return *_summed_again(backend, sets, last.estimate), last.settled
