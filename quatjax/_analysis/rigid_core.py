"""Fits the rigid core of a structure that also has moving parts."""

import math
from typing import NamedTuple

from quatjax._kernels.backend import Backend, Loop, reorders
from quatjax._math import linalg
from quatjax._math.arrays import (
    Array,
    cast,
    eps,
    maximum,
    ones_like,
    sqrt,
    stop_gradient,
    where,
    with_rank,
    zeros_like,
)
from quatjax._math.operands import Operands, Results, nan_unless
from quatjax._modes import fits

USUAL_CUTOFF = 3.0
_ROUNDS = Loop(most_steps=100, fixed_steps=100)
# The median can rise and fall as one point leaves and returns. After this many rounds the limit
# may only rise. Under a fixed limit each round lowers Σ w min(distance, limit)², so it settles.
_FREE_ROUNDS = 30


class _Round(NamedTuple):
    kept: Array
    limit: Array
    number: Array
    settled: Array


def _counts(sets: Operands) -> Array:
    counts = ones_like(sets.mobile[..., 0] + sets.target[..., 0])
    counts = counts if sets.weights is None else counts * sets.weights
    return counts if sets.mask is None else where(sets.mask, counts, 0)


def _settle(backend: Backend, sets: Operands, multiple: Array | float, kept: Array) -> _Round:
    """Refits the points within `multiple` times the median distance, until those stay the same."""

    def refit(sets: Operands, last: _Round) -> _Round:
        counts = _counts(sets)
        present = counts != 0
        size = where(present, abs(sets.mobile).max(-1) + abs(sets.target).max(-1), 0)
        rounding = 32 * eps(size) * size.max(-1, keepdims=True)

        core = sets.replace(mask=last.kept)
        residual = linalg.split(backend.run(fits.superpose, core, options=fits.RIGID) - sets.target)
        distance = where(present, sqrt(linalg.dot(residual, residual)), math.inf)
        order = distance.argsort(-1)
        ordered, below = (backend.xp.take_along_axis(x, order, -1) for x in (distance, counts))
        below = below.cumsum(-1)
        median = where(2 * below > below[..., -1:], ordered, math.inf).min(-1, keepdims=True)
        # Fewer than three points would leave the rotation free.
        third = ordered[..., :3].max(-1, keepdims=True)
        limit = maximum(maximum(multiple * median, third), rounding)
        limit = where(last.number < _FREE_ROUNDS, limit, maximum(limit, last.limit))
        kept = present & ~(distance > limit)
        return _Round(kept, limit, last.number + 1, (kept == last.kept).all(-1))

    zero = zeros_like(_counts(sets)[..., :1])
    return backend.until_settled(refit, sets, _Round(kept, zero, zero, zero[..., 0] > 0), _ROUNDS)


@reorders
def align_core(backend: Backend, given: Operands, cutoff: Array) -> tuple[Results, Array]:
    sets = stop_gradient(fits.prepared(backend, given))
    # Moving parts drag a fit of everything, so we first close in on the half that fits best.
    half = _settle(backend.values_only, sets, 1, _counts(sets) != 0).kept
    core = _settle(backend.values_only, sets, cast(cutoff, given.dtype), half)
    fields = backend.run(fits.align, given.replace(mask=core.kept), options=fits.RIGID)
    # A traced cutoff cannot be refused.
    fields = nan_unless(with_rank((cutoff > 0) & (cutoff < math.inf), fields["valid"].ndim), fields)
    return fields | {"valid": fields["valid"] & core.settled}, core.kept
