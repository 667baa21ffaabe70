"""Computes the mean structure and the fluctuations of a whole trajectory, differentiably."""

import math
from collections.abc import Callable
from typing import NamedTuple

from quatjax._kernels.backend import Backend, Loop
from quatjax._math import linalg
from quatjax._math.arrays import (
    Array,
    as_numbers,
    cast,
    dtype_of,
    eps,
    finite_or_zero,
    is_traced,
    minimum,
    sqrt,
    stop_gradient,
    where,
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


def _has_own_points(sets: Operands) -> bool:
    """A mask with a row for each frame says which points it has. Any other chooses those to fit."""
    return sets.mask is not None and sets.mask.ndim == 2


def _mean_of(values: Array, sets: Operands) -> Array:
    """Averages `(frames, N, ...)` over the frames that have each point. It is 0 where none has."""
    if not _has_own_points(sets):
        return values.mean(0)
    counts = as_numbers(sets.mask, values).sum(0)
    total = where_items(sets.mask, values, 0).sum(0)
    return total * linalg.safe_inverse(counts)[(..., *[None] * (values.ndim - 2))]


class _Growth(NamedTuple):
    structure: Array
    is_placed: Array
    settled: Array


def _pieced_together(backend: Backend, sets: Operands, first: Array, is_placed: Array) -> Array:
    """Completes the first frame from those that share three points with it, and so on."""

    def grow(sets: Operands, last: _Growth) -> _Growth:
        shared = sets.mask & last.is_placed[None]
        overlap = where((sets.mask & ~shared).any(-1), shared.sum(-1), -1)
        # Where no frame has three, those with the most are the best that can be had.
        helps = sets.mask & (overlap >= minimum(overlap.max(), 3))[:, None]
        fitted = _superposed(backend, sets.replace(target=last.structure, mask=shared))
        added = _mean_of(fitted, sets.replace(mask=helps))
        structure = where_items(last.is_placed, last.structure, added)
        return _Growth(structure, last.is_placed | helps.any(0), overlap.max() < 0)

    start = _Growth(first, is_placed, is_placed.sum() < 0)
    rounds = Loop(MOST_ROUNDS, MOST_ROUNDS)
    return backend.until_settled(grow, *stop_gradient((sets, start)), rounds).structure


def mean_structure(backend: Backend, sets: Operands) -> tuple[Array, Array]:
    """Returns the mean structure of the mobile frames, and whether the iteration settled."""
    frames = in_precision(sets.mobile, working_dtype(sets.mobile))
    # We take a sum, because a slice of a sharded axis makes the devices exchange all their frames.
    is_first = backend.xp.arange(frames.shape[0]) == 0
    start = first = where_items(is_first, frames, 0).sum(0)
    sets = on_first = of_mean = sets.replace(mobile=frames)
    if _has_own_points(sets):
        sets = sets.replace(mobile=where_items(sets.mask, frames, 0))
        on_first = sets.replace(mask=(sets.mask & is_first[:, None]).any(0))
        of_mean, first = sets.replace(mask=sets.mask.any(0)), where_items(on_first.mask, first, 0)
        start = _pieced_together(backend.values_only, sets, first, on_first.mask)

    def step(mean: Array) -> Array:
        # Summing deviations keeps the digits that a long sum of positions would lose.
        mean = finite_or_zero(mean)
        mean = mean + _mean_of(_superposed(backend, sets.replace(target=mean)) - mean[None], sets)
        mean = _superposed(backend, on_first.replace(mobile=mean, target=first))
        return where_items(of_mean.mask, mean, 0) if _has_own_points(sets) else mean

    def settle(
        step: Callable[[Array], Array], start: Array, is_linear: bool
    ) -> tuple[Array, Array]:
        def distance(a: Array, b: Array) -> Array:
            pair = Operands.of(a, b) if is_linear else of_mean.replace(mobile=a, target=b)
            return backend.run(fits.rmsd, pair, options=fits.IN_PLACE)

        def advance(_: None, last: _Round) -> _Round:
            new = step(last.structure)
            change, size = distance(last.structure, new), distance(new, zeros_like(new))
            return _Round(new, change, has_settled(change, last.change, size))

        unmoved = distance(start, start)
        state = _Round(start, unmoved + math.inf, unmoved > 0)
        last = backend.until_settled(advance, None, state, Loop(MOST_ROUNDS, MOST_ROUNDS))
        return last.structure, last.settled

    mean, settled = backend.fixed_point(step, start, settle)
    return where_items(of_mean.mask, mean, math.nan) if _has_own_points(sets) else mean, settled


def rmsf(backend: Backend, sets: Operands) -> Array:
    """Measures the fluctuations of the mobile frames, after fitting them to the target."""
    fitted = _superposed(backend, sets)
    deviations = fitted - cast(finite_or_zero(sets.target), dtype_of(fitted))[None]

    def mean_square(deviations: Array) -> Array:
        centred = linalg.split(deviations - _mean_of(deviations, sets)[None])
        return _mean_of(linalg.dot(centred, centred), sets)

    value = sqrt(mean_square(stop_gradient(deviations)))
    value = where(sets.mask.any(0), value, math.nan) if _has_own_points(sets) else value
    smooth = linalg.safe_sqrt(mean_square(finite_or_zero(deviations)))
    return backend.with_derivatives_of(value, smooth)
