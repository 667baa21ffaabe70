"""Tells where rounding float64 to float32 would change a result, as it does far from the origin."""

import os
import sys
from collections.abc import Callable, Sequence

import numpy as np

from quatjax._math.arrays import FLOAT32, FLOAT64, Array, Shape, is_traced
from quatjax._math.operands import Segments
from quatjax._math.sums import Segmented
from quatjax._system import notices

# Rounding may cost this share of a set's radius without a warning.
_TOLERANCE = 1e-4
_ROUNDING = 2.0**-24
_POINTS_AT_ONCE = 1 << 18


def jax_keeps_float64() -> bool:
    """Tells whether `jax_enable_x64` is on, or would be if JAX were imported."""
    if "jax" in sys.modules:
        return sys.modules["jax"].dtypes.canonicalize_dtype(FLOAT64) == FLOAT64
    return os.environ.get("JAX_ENABLE_X64", "").lower() in ("1", "t", "true", "y", "yes", "on")


def to_float32(array: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", under="ignore"):
        return array.astype(FLOAT32)


def counted_points(weights: Array, mask: Array) -> np.ndarray | None:
    """Tells which points take part in a fit, as far as that is known."""
    counted = None if mask is None or is_traced(mask) else np.asarray(mask)
    if weights is None or is_traced(weights):
        return counted
    weighted = np.asarray(weights) != 0
    return weighted if counted is None else counted & weighted


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def _ends(points: np.ndarray, counted: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Returns the first and the last point that count in each set."""
    if counted is None:
        return points[..., 0, :], points[..., -1, :]
    shape = np.broadcast_shapes(points.shape[:-1], counted.shape)
    points = np.broadcast_to(points, (*shape, points.shape[-1]))
    first, last = (
        np.take_along_axis(points, np.broadcast_to(index, shape[:-1])[..., None, None], -2)
        for index in (counted.argmax(-1), -1 - counted[..., ::-1].argmax(-1))
    )
    return first[..., 0, :], last[..., 0, :]


def _costs_too_much(
    points: np.ndarray,
    counted: np.ndarray | None,
    bound: np.ndarray,
    cost: Callable[[Callable[[np.ndarray, int], np.ndarray]], np.ndarray],
    tolerance: float,
) -> bool:
    """Tells whether a cost exceeds `tolerance` times the radius of its set.

    A single point has no radius, and always passes. `bound` is a cheap upper bound for each item.
    Where it cannot settle the matter, cost(pick) gives the cost at each point, and pick(array, item
    rank) takes those items from an array.
    """
    length = points.shape[-2]
    least_radius = _length(np.subtract(*_ends(points, counted))) / np.sqrt(2 * length)
    suspect = np.atleast_1d(~(bound <= tolerance * least_radius))
    batch: Shape = suspect.shape
    suspects, step = np.flatnonzero(suspect), max(1, _POINTS_AT_ONCE // length)
    for start in range(0, len(suspects), step):
        index = np.unravel_index(suspects[start : start + step], batch)

        def pick(array: np.ndarray, rank: int, index: tuple[np.ndarray, ...] = index) -> np.ndarray:
            return np.broadcast_to(array, batch + array.shape[array.ndim - rank :])[index]

        sets = pick(points, 2)
        used = np.isfinite(sets).all(-1) & (True if counted is None else pick(counted, 1))
        share = used / np.maximum(used.sum(-1, keepdims=True), 1)
        offsets = np.where(used[..., None], sets - _ends(sets, used)[0][:, None], 0)
        offsets = offsets - (share[..., None] * offsets).sum(1, keepdims=True)
        radius = np.sqrt((share * _length(offsets) ** 2).sum(-1))
        error = np.sqrt((share * np.where(used, cost(pick), 0) ** 2).sum(-1))
        if ((error > tolerance * radius) & (radius > 0)).any():
            return True
    return False


@np.errstate(all="ignore")
def spoils_points(
    points: np.ndarray, counted: np.ndarray | None = None, tolerance: float = _TOLERANCE
) -> bool:
    """Tells whether float32 is too coarse for any of the `(..., N, D)` sets."""
    if not points.size:
        return False

    def cost(pick: Callable[[np.ndarray, int], np.ndarray]) -> np.ndarray:
        sets = pick(points, 2)
        return _length(sets - sets.astype(FLOAT32))

    bound = 2 * _ROUNDING * _length(_ends(points, counted)[0])
    return _costs_too_much(points, counted, bound, cost, tolerance)


@np.errstate(all="ignore")
def spoils_motion(
    motion: tuple[np.ndarray, np.ndarray, np.ndarray],
    mobile: np.ndarray,
    target: np.ndarray,
    counted: np.ndarray | None,
) -> bool:
    """Tells whether a rotation, translation and scale would miss their target once rounded."""
    rotation, translation, scale = motion
    if not scale.size:
        return False

    def cost(pick: Callable[[np.ndarray, int], np.ndarray]) -> np.ndarray:
        exact = pick(rotation, 2), pick(translation, 1), pick(scale, 0)
        rounded = [x.astype(FLOAT32).astype(FLOAT64) for x in exact]
        matrix, other = (x[2][:, None, None] * x[0] for x in (exact, rounded))
        shift = (rounded[1] - exact[1])[:, None]
        return np.maximum(_length(pick(mobile, 2) @ (other - matrix).mT + shift), _length(shift))

    bound = 4 * _ROUNDING * (_length(translation) + scale * _length(_ends(mobile, counted)[0]))
    return _costs_too_much(target, counted, bound, cost, _TOLERANCE)


@np.errstate(all="ignore")
def _spoils_segments(points: np.ndarray, counted: np.ndarray | None, segments: Segments) -> bool:
    grouping = Segmented(segments)
    used = segments.members(counted) & np.isfinite(points).all(-1)
    offsets = points - grouping.spread(grouping.heaviest(points, used * 1.0), 1)
    # A mean square from one of its points is about twice a set's square radius.
    terms = _length(offsets) ** 2 / 2, _length(points - points.astype(FLOAT32)) ** 2
    spread, error = grouping.sums([np.where(used, term, 0) for term in terms])
    return bool(((error > _TOLERANCE**2 * spread) & (spread > 0)).any())


def harmlessly_narrowed(points: np.ndarray, counted: np.ndarray | None) -> np.ndarray:
    """Returns the points in float32, if that stays within the accuracy contract of float32."""
    if points.dtype == FLOAT32 or spoils_points(points, counted, 16 * _ROUNDING):
        return points
    return to_float32(points)


def warn(what: str) -> None:
    notices.warn(
        f"rounding {what} to float32 costs more than {_TOLERANCE:g} of the set's radius. For "
        "float64, use quatjax.numpy or switch on jax_enable_x64; or move the points near the origin"
    )


def warn_about_input(
    sets: Sequence[Array], weights: Array, mask: Array, segments: Segments | None = None
) -> None:
    """Warns if float64 points that have to go to JAX would be spoilt by its float32."""
    wide = [x for x in sets if isinstance(x, np.ndarray) and x.dtype == FLOAT64]
    if wide and not jax_keeps_float64():
        counted = counted_points(weights, mask)
        if segments is not None and not is_traced(segments.ids):
            check_segments(wide, counted, Segments(*map(np.asarray, segments)))
        elif any(spoils_points(points, counted) for points in wide):
            warn("the input, which has to go to JAX,")


def check_segments(sets: Sequence[Array], counted: np.ndarray | None, segments: Segments) -> None:
    """Checks a ragged batch by its points, since its motions and moved points are as coarse."""
    if any(_spoils_segments(points, counted, segments) for points in sets):
        warn("the points of a segment")


def check_motion(sets: Sequence[np.ndarray], counted: np.ndarray | None, fit: Array) -> None:
    """Checks the fields of a fit of these two sets, or a tuple that starts with them."""
    fit = fit[0] if isinstance(fit, tuple) else fit
    if spoils_motion(
        (fit["rotation"], fit["translation"], fit["scale"]), sets[0], sets[1], counted
    ):
        warn("the fit's translation and rotation")


def check_moved(_: Sequence[np.ndarray], counted: np.ndarray | None, moved: Array) -> None:
    """Checks moved points, or a tuple that starts with them."""
    if spoils_points(moved[0] if isinstance(moved, tuple) else moved, counted):
        warn("the moved points")


def in_jaxs_precision(result: np.ndarray) -> np.ndarray:
    return to_float32(result) if result.dtype == FLOAT64 and not jax_keeps_float64() else result


def points_in_float32(points: np.ndarray, counted: np.ndarray | None = None) -> np.ndarray:
    if points.dtype != FLOAT64:
        return points
    check_moved((), counted, points)
    return to_float32(points)


def points_in_jaxs_precision(points: np.ndarray, counted: np.ndarray | None = None) -> np.ndarray:
    return points if jax_keeps_float64() else points_in_float32(points, counted)


@np.errstate(all="ignore")
def _spoils_rotation(name: str, given: np.ndarray) -> bool:
    """Tells whether it is a rotation to more digits than float32 holds, as in a float64 fit.

    What the loss of those digits costs depends on the points that it will turn, which are not seen
    here.
    """
    if name == "vectors":
        return given.ndim > 1 and spoils_points(given.reshape(-1, 3))
    given = given.reshape(-1, *given.shape[-1 - (name == "matrix") :])[:_POINTS_AT_ONCE]
    is_exact = abs(_length(given) - 1) < _ROUNDING**1.5 if name != "rotvec" else True
    return bool((is_exact & (_length(given - to_float32(given)) > 0)).any())


def warn_about_quaternions(given: dict[str, object]) -> None:
    """Warns if float32 would spoil any of the named arguments of `quatjax.quaternion`."""
    wide = {k: x for k, x in given.items() if isinstance(x, np.ndarray) and x.dtype == FLOAT64}
    if wide and not jax_keeps_float64() and any(map(_spoils_rotation, wide, wide.values())):
        notices.warn(
            "quatjax.quaternion rounds this float64 input to float32, which can move a point by "
            "1e-7 of its distance from the origin. For float64, use quatjax.numpy.quaternion or "
            "switch on jax_enable_x64"
        )
