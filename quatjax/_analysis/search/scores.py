"""The jobs of `quatjax.scores`. Each score is measured anew, with the fit that is returned."""

import math
from typing import NamedTuple

from quatjax._analysis.search.kernel import search
from quatjax._analysis.search.plans import Goal
from quatjax._kernels.backend import Backend, Loop, reorders
from quatjax._math.arrays import (
    Array,
    as_numbers,
    cast,
    dtype_of,
    finite_or_zero,
    is_finite,
    is_traced,
    maximum,
    ones_like,
    sqrt,
    stop_gradient,
    where,
    with_rank,
)
from quatjax._math.operands import FIELDS, Operands, Results, nan_unless
from quatjax._math.precision import in_precision
from quatjax._modes import fits
from quatjax._modes.motions.points import move_points
from quatjax._modes.points.fit import FitOptions
from quatjax._modes.points.mode import FIT_POINTS, fit_points

_UNTIL_THE_SAME = Loop(most_steps=50, fixed_steps=50)


class _Agreeing(NamedTuple):
    kept: Array
    settled: Array


def _prepared(given: Operands) -> Operands:
    """Gives the sets one precision, and one number of batch axes."""
    aligned, dtype = FIT_POINTS.with_one_batch_rank(given.sets()), given.dtype
    mobile, target = (in_precision(x, dtype) for x in (aligned.mobile, aligned.target))
    sets, weights = Operands.of(mobile, target, mask=aligned.mask), aligned.weights
    # Only a traced mask of fractions gives weights here.
    return sets if weights is None else _spoilt_unless(is_finite(weights).all(-1), sets)


def _spoilt_unless(usable: Array, sets: Operands) -> Operands:
    return sets.replace(target=where(usable[..., None, None], sets.target, math.nan))


def _spoilt_by(sets: Operands, numbers: list[Array], length: Array | None = None) -> Operands:
    """What the checks refuse makes its item NaN where it is traced."""
    for number in filter(is_traced, numbers):
        sets = _spoilt_unless(is_finite(_like_a_count(number, sets)), sets)
    if length is not None and (is_traced(length) or is_traced(sets.mask)):
        sets = _spoilt_unless(_like_a_count(length, sets) >= _count(sets), sets)
    return sets


def _count(sets: Operands) -> Array:
    ones = ones_like(sets.target[..., 0])
    return (ones if sets.mask is None else where(sets.mask, ones, 0)).sum(-1)


def _like_a_count(number: Array, sets: Operands) -> Array:
    return with_rank(cast(number, dtype_of(sets.mobile)), sets.mobile.ndim - 2)


def _fit(backend: Backend, sets: Operands, weights: Array, scale: bool = False) -> Results:
    weighted = sets.replace(weights=weights)
    return fit_points(backend.values_only, stop_gradient(weighted), FitOptions(scale=scale), FIELDS)


def _squares(backend: Backend, sets: Operands, fit: Results) -> Array:
    """A masked point gets an infinite distance, so that its gradient is 0 whatever it holds."""
    mobile, target, mask = sets.mobile, sets.target, sets.mask
    if mask is not None:
        mobile, target = (where(mask[..., None], x, 0) for x in (mobile, target))
    offsets = move_points(backend, mobile, fit) - target

    def square_length(vectors: Array) -> Array:
        x, y, z = (vectors[..., axis] for axis in range(3))
        return x * x + y * y + z * z

    squares = square_length(offsets)
    if backend.differentiates:
        squares = backend.with_derivatives_of(
            stop_gradient(squares), square_length(finite_or_zero(offsets))
        )
    return squares if mask is None else where(mask, squares, math.inf)


def _with_rmsd_of_all(fit: Results, squares: Array, sets: Operands) -> Results:
    """Measures the RMSD over all points, since the search's weights mean nothing to the caller."""
    total = stop_gradient(where(is_finite(squares), squares, 0)).sum(-1)
    return fit | {"rmsd": where(fit["valid"], sqrt(total / _count(sets)), math.nan)}


def _share(total: Array, length: Array, fit: Results) -> Array:
    return where(fit["valid"], total / where(fit["valid"], length, 1), math.nan)


def distance_scale(length: Array) -> Array:
    """Computes Zhang and Skolnick's d0 in ångström.

    At that scale, unrelated chains of any length score alike.
    """
    return maximum(1.24 * maximum(length - 15, 1) ** (1 / 3) - 1.8, 0.5)


def tm_score(backend: Backend, given: Operands, length: Array, d0: Array) -> tuple[Array, Results]:
    sets = _spoilt_by(_prepared(given), [d0], length)
    length = _count(sets) if length is None else _like_a_count(length, sets)
    d0 = distance_scale(length) if d0 is None else _like_a_count(d0, sets)
    fit = _fit(backend, sets, search(backend, sets, d0, Goal(smooth=True)))
    squares, unit = _squares(backend, sets, fit), d0[..., None] ** 2
    closeness = where(is_finite(squares), unit / (unit + where(is_finite(squares), squares, 0)), 0)
    return _share(closeness.sum(-1), length, fit), _with_rmsd_of_all(fit, squares, sets)


def gdt(backend: Backend, given: Operands, length: Array, cutoffs: Array) -> tuple[Array, Results]:
    sets = stop_gradient(_spoilt_by(_prepared(given), [], length))
    length = _count(sets) if length is None else _like_a_count(length, sets)
    mask = None if sets.mask is None else sets.mask[..., None, :]
    sets = Operands.of(sets.mobile[..., None, :, :], sets.target[..., None, :, :], None, mask)
    sets, cutoffs = _spoilt_by(sets, [cutoffs]), _like_a_count(cutoffs, sets)
    fit = _fit(backend, sets, search(backend, sets, cutoffs, Goal()))
    squares = _squares(backend.values_only, sets, fit)
    within = as_numbers(squares <= cutoffs[..., None] ** 2, squares).sum(-1)
    return _share(within, length[..., None], fit), _with_rmsd_of_all(fit, squares, sets)


@reorders
def consensus(
    backend: Backend, given: Operands, cutoff: Array, order: Array, scale: bool
) -> tuple[Array, Results]:
    """The search sees the pairs in the random `order`."""
    sets, values = _spoilt_by(_prepared(given), [cutoff]), backend.values_only
    held, cutoff = stop_gradient(sets), _like_a_count(cutoff, sets)
    mask = None if held.mask is None else held.mask[..., order]
    shuffled = Operands.of(held.mobile[..., order, :], held.target[..., order, :], mask=mask)
    weights = search(backend, shuffled, cutoff, Goal(triples=True, scale=scale))
    weights = weights[..., order.argsort()]

    def agreeing(sets: Operands, weights: Array) -> Array:
        """Selects the pairs within the cutoff, or the nearest pair where there is none."""
        squares = _squares(values, sets, _fit(values, sets, weights, scale))
        limit = maximum(-backend.xp.max(-squares, -1)[..., None], cutoff.reshape(()) ** 2)
        return (squares <= limit) & is_finite(squares)

    def refit(sets: Operands, last: _Agreeing) -> _Agreeing:
        kept = agreeing(sets, as_numbers(last.kept, sets.mobile))
        return _Agreeing(kept, (kept == last.kept).all(-1))

    # Each refit lowers the sum of min(distance, cutoff)², so the pairs settle.
    kept = agreeing(held, weights)
    first = _Agreeing(kept, kept[..., 0] & False)
    kept = backend.until_settled(refit, held, first, _UNTIL_THE_SAME).kept
    fit = fits.align(backend, sets.replace(mask=kept), fits.RIGID._replace(scale=scale))
    is_finite_pair = is_finite(held.mobile + held.target).all(-1)
    is_usable = (is_finite_pair if held.mask is None else is_finite_pair | ~held.mask).all(-1)
    # A scale of 0 is left only where the pairs that agree all have one target.
    fit = nan_unless(is_usable & (stop_gradient(fit["scale"]) > 0), fit)
    squares = _squares(values, held, stop_gradient(fit))
    within = as_numbers(squares <= cutoff[..., None] ** 2, squares).sum(-1)
    return _share(within, _count(held), fit), fit
