"""The steps of a fit of points, arranged so that XLA makes few kernels of them for a GPU.

tests/gpu counts those kernels and the bytes that they move.
"""

from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from quatjax._backends.jax.sums import is_shared
from quatjax._backends.jax.workarounds import (
    all_false,
    computed_with,
    joined_by_selects,
    read_anew,
    summed_inside_reduction,
)
from quatjax._core import linalg
from quatjax._core.arrays import Tree
from quatjax._core.backend import Backend
from quatjax._core.linalg import Matrix, Vector
from quatjax._core.problem import FitOptions, PairedData, Results
from quatjax._core.weighting import Weighting
from quatjax._libraries.jax.fence import stored
from quatjax._modes.points import fit as steps

# Up to this many points, one thread does an item's whole fit.
_SHORT = 16
# Below this many items, XLA would rather store every point's offset than compute it for each sum.
_FEW_ITEMS = 1024


def _residual(x: Vector, y: Vector, matrix: Matrix) -> Vector:
    return linalg.subtract(y, linalg.matvec(matrix, x))


def _results(fit: steps.Fit, square: Array, weight: Array, mirror: bool) -> Results:
    # Each joined result takes a kernel of its own, which should read as little as it can.
    results = steps.results(fit, stored(fit.motion()), square, weight, mirror)
    return results | {"reflected": results["valid"] if mirror else all_false(fit.gap)}


def _in_one_pass(backend: Backend, mobile: Array, target: Array, options: FitOptions) -> Results:
    """For short sets without weights. Written out point by point, it has no sum to end a kernel."""
    (length, dimension), center = mobile.shape[-2:], options.center

    def offsets(points: Array) -> tuple[Vector, list[Vector]]:
        # Each number keeps an axis of length 1, since XLA would stop fusing at a reshape.
        flat = jnp.split(points.reshape(*points.shape[:-2], -1), length * dimension, -1)
        rows = [flat[start : start + dimension] for start in range(0, len(flat), dimension)]
        origin = rows[0] if center else [jnp.zeros_like(flat[0])] * dimension
        return origin, [linalg.subtract(row, origin) for row in rows]

    (origin_x, x), (origin_y, y) = offsets(mobile), offsets(target)
    terms = ([term for group in steps.moment_terms(*pair) for term in group] for pair in zip(x, y))
    means = [linalg.total(column) * (1 / length) for column in zip(*terms)]
    start = steps.Origins(origin_x, origin_y, [0] * dimension)
    fit = steps.best_fit(backend, start, steps.centred(means, dimension, center), options)
    shift = _residual(fit.moments.mean_x, fit.moments.mean_y, fit.matrix)
    residuals = [linalg.subtract(_residual(*pair, fit.matrix), shift) for pair in zip(x, y)]
    square = linalg.total(linalg.dot(residual, residual) for residual in residuals) * (1 / length)
    square = jnp.where(fit.finite, square, jnp.nan)
    results = _results(fit, square, jnp.full_like(square, length), options.mirror)
    return {name: result.squeeze(mobile.ndim - 2) for name, result in results.items()}


def _running_means(weights: Array, *sets: Array) -> list[Vector]:
    """Centroids to within their own rounding, in one kernel, and exact for coincident points."""

    def merge(first: Vector, second: Vector) -> tuple[Array, ...]:
        (weight, *start), (other, *end) = first, second
        between = linalg.add(
            start, linalg.scaled(linalg.subtract(end, start), other / (weight + other))
        )
        return weight + other, *linalg.select(
            other == 0, start, linalg.select(weight == 0, end, between)
        )

    slots = tuple(
        jnp.broadcast_arrays(weights, *(x for points in sets for x in linalg.split(points)))
    )
    nothing = (np.zeros((), weights.dtype),) * len(slots)
    _, *means = lax.reduce(slots, nothing, merge, (slots[0].ndim - 1,))
    return [
        means[start : start + sets[0].shape[-1]]
        for start in range(0, len(means), sets[0].shape[-1])
    ]


def _means_of_heads(share: float, *sets: Array) -> list[Vector]:
    """The mean of any share of a set's points lies within 1 / √share radii of its centroid."""
    heads = [points[..., : max(2, round(points.shape[-2] * share)), :] for points in sets]
    return _running_means(jnp.ones((), sets[0].dtype), *heads)


def _origins(weighting: Weighting, mobile: Array, target: Array, scale: bool) -> list[Vector]:
    """Near enough to the centroids that sums from them keep their digits, without a whole pass."""
    has_one_target = is_shared(target, mobile)
    if weighting.counts is None and not has_one_target:
        return _means_of_heads(1 / 16, mobile, target)
    # Beside a centred target, the mobile origin may lie farther out.
    if weighting.counts is None:
        return _means_of_heads(1 / 16 if scale else 1 / 64, mobile) + _means_of_heads(1, target)
    if scale or not has_one_target or weighting.is_long:
        return _running_means(weighting.counts, mobile, target)
    return [weighting.pivot(mobile), *_running_means(weighting.counts, target)]


def _means(
    weighting: Weighting, terms: Callable[..., Vector], *arguments: object
) -> tuple[Vector, Array]:
    """The weighted means of terms(*arguments), and the total weight."""
    if weighting.counts is None:
        first = jax.tree.leaves(arguments)[0]
        if not (isinstance(first.size, int) and first.size < _FEW_ITEMS * first.shape[-1]):
            return weighting.means(terms(*arguments)), weighting.total
        return linalg.scaled(
            summed_inside_reduction(terms, *arguments), weighting.inverse
        ), weighting.total

    def weighted(counts: Array, *arguments: object) -> Vector:
        # A mask has made its weights 0, and anything else that it hides must go too.
        hidden = counts == 0 if weighting.mask is not None else False
        return [counts, *(jnp.where(hidden, 0, counts * x) for x in terms(*arguments))]

    total, *sums = summed_inside_reduction(weighted, weighting.counts, *arguments)
    return linalg.scaled(sums, linalg.safe_inverse(total)), total


def _with_quaternion_in_one_kernel(
    square: Array, error: Vector, best: steps.Fit
) -> tuple[Array, Array]:
    """square - |error|² as a sum along the quaternion's axis, which lets the two fuse."""
    quaternion = joined_by_selects([jnp.where(best.finite, q, jnp.nan) for q in best.quaternion])
    errors = joined_by_selects([jnp.zeros_like(square), *error])
    return computed_with(square[..., None] / 4 - errors * errors, quaternion).sum(-1), quaternion


def fit(
    backend: Backend, sets: PairedData, options: FitOptions, wanted: Collection[str]
) -> Results:
    weighting = backend.weighting(sets)
    mobile, target, (center, scale, mirror, _) = sets.mobile, sets.target, options
    (length, dimension), is_plain = mobile.shape[-2:], weighting.counts is None
    if is_plain and length <= _SHORT:
        return _in_one_pass(backend, mobile, target, options)
    zero = [jnp.zeros_like(weighting.total)] * dimension
    origins = _origins(weighting, mobile, target, scale) if center else [zero, zero]

    def per_point(mobile: Array, target: Array, per_item: Tree) -> tuple[list[Vector], Tree]:
        if is_plain and is_shared(target, mobile):
            # Work on a shared target would get kernels of its own.
            target = computed_with(target, mobile)
        return [linalg.split(mobile), linalg.split(target)], jax.tree.map(
            lambda x: x[..., None], per_item
        )

    def moment_terms(points: list[Vector], origins: list[Vector]) -> Vector:
        return [
            x for group in steps.moment_terms(*map(linalg.subtract, points, origins)) for x in group
        ]

    means, weight = _means(weighting, moment_terms, *per_point(mobile, target, origins))
    moments = steps.centred(means, dimension, center)
    best = steps.best_fit(backend, steps.Origins(origins[0], origins[1], zero), moments, options)

    # A pivot can lie so far out that the mean offset from it is rough. The residuals' mean tells.
    from_pivot = center and not is_plain

    def residual_terms(points: list[Vector], motion: tuple[list[Vector], Matrix, Vector]) -> Vector:
        origins, matrix, shift = motion
        x, y = map(linalg.subtract, points, origins)
        residual = linalg.subtract(_residual(x, y, matrix), shift)
        return [linalg.dot(residual, residual), *(residual if from_pivot else ())]

    mean_x = moments.mean_x
    if from_pivot:
        origins, mean_x = [best.centroid_x, origins[1]], best.rounded_off
    motion = origins, best.matrix, _residual(mean_x, moments.mean_y, best.matrix)
    (square, *error), _ = _means(
        weighting, residual_terms, *per_point(*read_anew((mobile, target, motion)))
    )
    error = error or zero
    if dimension != 3:
        square = jnp.where(best.finite, square - linalg.dot(error, error), jnp.nan)
        return _results(best, square, weight, mirror)
    square, quaternion = _with_quaternion_in_one_kernel(square, error, best)
    return _results(best, square, weight, mirror) | {"quaternion": quaternion}
