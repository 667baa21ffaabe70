"""Computes the mean structure and the fluctuations of a whole trajectory, differentiably."""

import math
from collections.abc import Callable
from typing import NamedTuple

from quatjax._kernels.backend import Backend, Loop
from quatjax._math import linalg
from quatjax._math.arrays import (
    Array,
    cast,
    dtype_of,
    eps,
    finite_or_zero,
    is_traced,
    sqrt,
    stop_gradient,
    where_items,
    zeros_like,
)
from quatjax._math.operands import Operands
from quatjax._math.precision import in_precision, working_dtype
from quatjax._modes import fits
from quatjax._system import notices

MOST_ROUNDS = 1000


def has_settled(change: Array, last_change: Array, size: Array) -> Array:
    """Judges by how far the mean moved in this round and the last, and by its distance from 0."""
    # Frames far from the origin jitter by more than the mean's own rounding.
    stalled = (change >= last_change) & (change <= eps(size) ** 0.5 * size)
    return ~(change > 16 * eps(size) * size) | stalled


def warn_unless(settled: Array) -> None:
    if not is_traced(settled) and not settled:
        notices.warn(f"the mean structure has not settled after {MOST_ROUNDS} rounds")


class _Round(NamedTuple):
    structure: Array
    change: Array
    settled: Array


def _superposed(backend: Backend, sets: Operands) -> Array:
    return backend.run(fits.superpose, sets, options=fits.RIGID)


def mean_structure(backend: Backend, sets: Operands) -> tuple[Array, Array]:
    """Returns the mean structure of the mobile frames, and whether the iteration settled."""
    frames = in_precision(sets.mobile, working_dtype(sets.mobile))
    # We take a sum, because a slice of a sharded axis makes the devices exchange all their frames.
    first = where_items(backend.xp.arange(frames.shape[0]) == 0, frames, 0).sum(0)

    def step(mean: Array) -> Array:
        # Summing deviations keeps the digits that a long sum of positions would lose.
        mean = finite_or_zero(mean)
        fitted = _superposed(backend, sets.replace(mobile=frames, target=mean))
        mean = mean + (fitted - mean[None]).mean(0)
        return _superposed(backend, sets.replace(mobile=mean, target=first))

    def settle(
        step: Callable[[Array], Array], start: Array, is_linear: bool
    ) -> tuple[Array, Array]:
        def distance(a: Array, b: Array) -> Array:
            pair = Operands.of(a, b) if is_linear else sets.replace(mobile=a, target=b)
            return backend.run(fits.rmsd, pair, options=fits.IN_PLACE)

        def advance(_: None, last: _Round) -> _Round:
            new = step(last.structure)
            change, size = distance(last.structure, new), distance(new, zeros_like(new))
            return _Round(new, change, has_settled(change, last.change, size))

        unmoved = distance(start, start)
        state = _Round(start, unmoved + math.inf, unmoved > 0)
        last = backend.until_settled(advance, None, state, Loop(MOST_ROUNDS, MOST_ROUNDS))
        return last.structure, last.settled

    return backend.fixed_point(step, first, settle)


def rmsf(backend: Backend, sets: Operands) -> Array:
    """Measures the fluctuations of the mobile frames, after fitting them to the target."""
    fitted = _superposed(backend, sets)
    deviations = fitted - cast(finite_or_zero(sets.target), dtype_of(fitted))[None]

    def mean_square(deviations: Array) -> Array:
        centred = linalg.split(deviations - deviations.mean(0, keepdims=True))
        return linalg.dot(centred, centred).mean(0)

    value = sqrt(mean_square(stop_gradient(deviations)))
    smooth = linalg.safe_sqrt(mean_square(finite_or_zero(deviations)))
    return backend.with_derivatives_of(value, smooth)
