"""Finds the best pairing of NumPy arrays, a batch of bounded size at a time."""

import math
from collections.abc import Iterator

import numpy as np

from quatjax._analysis.symmetry import fitted, in_place
from quatjax._analysis.symmetry.pairings import Node, TooManyPairings, described
from quatjax._kernels.backend import Backend
from quatjax._math.arrays import Array, Shape, map_arrays, next_power_of_four
from quatjax._math.operands import Operands
from quatjax._math.precision import working_dtype
from quatjax._modes import fits

# Up to these counts, to measure every pairing is faster than to search.
MOST_LISTED, _MOST_IN_A_TABLE = 48, 512
MOST_DISTANCES = 2 * 10**7
_ATOMS_AT_ONCE = 1 << 19


def is_feasible(pairings: Node, fit: bool) -> bool:
    return fitted.is_feasible(pairings) if fit else pairings.work <= MOST_DISTANCES


def require_feasible(pairings: Node, fit: bool) -> None:
    if fit and not is_feasible(pairings, fit):
        raise fitted.too_much_work(pairings)
    if not is_feasible(pairings, fit):
        raise TooManyPairings(
            f"{described(pairings.count)} pairings take {described(pairings.work)} distances, and "
            f"the limit is {MOST_DISTANCES:,}; compare fewer identical fragments"
        )


def with_axis_for_pairings(sets: Operands, orders: Array) -> Operands:
    weights, mask = (x if x is None else x[..., None, :] for x in (sets.weights, sets.mask))
    mobile = (
        sets.mobile.take(orders, -2)
        if isinstance(orders, np.ndarray)
        else sets.mobile[..., orders, :]
    )
    return Operands.of(mobile, sets.target[..., None, :, :], weights, mask)


def batch_shape(sets: Operands) -> Shape:
    weighting = (x.shape[:-1] for x in (sets.weights, sets.mask) if x is not None)
    return np.broadcast_shapes(sets.mobile.shape[:-2], sets.target.shape[:-2], *weighting)


def _batches(sets: Operands, step: int) -> Iterator[Operands]:
    """Yields flat runs of items, each with its own copy of every array."""
    batch = batch_shape(sets) or (1,)
    for start in range(0, math.prod(batch), step):
        index = np.unravel_index(np.arange(start, min(start + step, math.prod(batch))), batch)
        yield map_arrays(
            lambda x, rank, index=index: np.broadcast_to(x, batch + x.shape[-rank:])[index],
            sets,
            {"mobile": 2, "target": 2, "weights": 1, "mask": 1},
        )


def _in_few_shapes(sets: Operands) -> Operands:
    """Pads a flat batch to powers of four, since JAX would compile for each new molecule."""
    (flat,) = _batches(sets, math.prod(batch_shape(sets)))
    mask = np.ones(flat.mobile.shape[:2], bool) if flat.mask is None else flat.mask
    widths = [(0, next_power_of_four(max(size, 64)) - size) for size in mask.shape]
    return map_arrays(lambda x: np.pad(x, [*widths, (0, 0)][: x.ndim]), flat.replace(mask=mask))


def _rmsd(backend: Backend, sets: Operands, fit: bool) -> np.ndarray:
    options = fits.RIGID if fit else fits.IN_PLACE
    if not backend.compiles or 0 in (batch := batch_shape(sets)):
        return backend.run(fits.rmsd, sets, options=options)
    values = backend.run(fits.rmsd, _in_few_shapes(sets), options=options)
    return values[: math.prod(batch)].reshape(batch)


def searched(
    backend: Backend, pairings: Node, fit: bool, mobile: Array, target: Array, weights: Array
) -> np.ndarray:
    """Takes arrays of one batch shape, with the mask in the weights. It never calls JAX."""
    shape, size = weights.shape, pairings.size
    mobile, target = mobile.reshape(-1, size, 3), target.reshape(-1, size, 3)
    weights, orders = weights.reshape(-1, size), np.empty(mobile.shape[:2], np.int64)
    step = fitted.items_at_once(pairings) if fit else max(1, _ATOMS_AT_ONCE // pairings.work)
    for part in (slice(start, start + step) for start in range(0, len(orders), step)):
        batch = pairings, mobile[part], target[part], weights[part]
        orders[part] = (
            fitted.best_orders(backend.host, *batch) if fit else in_place.best_orders(*batch)
        )
    return orders.reshape(shape)


def _orders(backend: Backend, pairings: Node, part: Operands, fit: bool) -> np.ndarray:
    if pairings.count <= MOST_LISTED:
        values = _rmsd(backend, with_axis_for_pairings(part, pairings.orders), fit)
        return pairings.orders[np.nan_to_num(values, nan=np.inf).argmin(-1)]
    mobile, weights = part.mobile, part.weights
    weights = np.ones(mobile.shape[:-1], mobile.dtype) if weights is None else weights
    weights = weights if part.mask is None else np.where(part.mask, weights, 0)
    return searched(backend, pairings, fit, mobile, part.target, weights)


def _step(pairings: Node) -> int:
    return max(1, _ATOMS_AT_ONCE // (pairings.size * min(pairings.count, 1 + MOST_LISTED)))


def match(backend: Backend, sets: Operands, pairings: Node, fit: bool) -> np.ndarray:
    parts = [_orders(backend, pairings, part, fit) for part in _batches(sets, _step(pairings))]
    orders = np.concatenate(parts) if parts else np.empty(0, np.int64)
    return orders.reshape(*batch_shape(sets), pairings.size)


def _least(backend: Backend, pairings: Node, part: Operands, fit: bool) -> np.ndarray:
    if pairings.count <= MOST_LISTED:
        values = _rmsd(backend, with_axis_for_pairings(part, pairings.orders), fit)
        return np.fmin.reduce(values, -1)
    ordered = np.take_along_axis(part.mobile, _orders(backend, pairings, part, fit)[..., None], -2)
    return _rmsd(backend, part.replace(mobile=ordered), fit)


def rmsd(backend: Backend, sets: Operands, pairings: Node, fit: bool) -> np.ndarray:
    is_few = pairings.count <= MOST_LISTED and pairings.count * sets.mobile.size <= _ATOMS_AT_ONCE
    if is_few and sets.target.ndim == 2:
        return np.asarray(_least(backend, pairings, sets, fit))
    parts = [_least(backend, pairings, part, fit) for part in _batches(sets, _step(pairings))]
    values = np.concatenate(parts) if parts else np.empty(0, sets.dtype)
    return values.reshape(batch_shape(sets))


def _block(backend: Backend, pairings: Node, sets: Operands, fit: bool) -> np.ndarray:
    a, b = sets.mobile, sets.target
    if not fit or pairings.count > _MOST_IN_A_TABLE or backend.compiles:
        return rmsd(backend, sets.replace(mobile=a[:, None]), pairings, fit)
    copies = a.take(pairings.orders, 1).reshape(-1, *a.shape[1:])
    table = backend.run(fits.pairwise_rmsd, sets.replace(mobile=copies))
    return np.fmin.reduce(table.reshape(len(a), pairings.count, len(b)), 1)


def table(
    backend: Backend, sets: Operands, pairings: Node, fit: bool, symmetric: bool
) -> np.ndarray:
    """If it is `symmetric`, the two sets of frames are one, and only the upper half is computed."""
    a, b = sets.mobile, sets.target
    values = np.empty((len(a), len(b)), working_dtype(a, b))
    copies = min(pairings.count, _MOST_IN_A_TABLE)
    step = max(1, min(256, 4 * _ATOMS_AT_ONCE // (copies * max(len(b), 3 * pairings.size))))
    step = min(step, max(16, len(a) // 8)) if symmetric else step
    for top in range(0, len(a) if len(b) else 0, step):
        rows, left = slice(top, top + step), top if symmetric else 0
        values[rows, left:] = block = _block(
            backend, pairings, sets.replace(mobile=a[rows], target=b[left:]), fit
        )
        if symmetric:
            values[left:, rows] = block.T
            corner = block[:, : len(block)]
            upper = np.triu(corner, 1)
            values[rows, rows] = np.where(np.isnan(corner), np.nan, upper + upper.T)
    return values


def maps_onto_itself(pairings: Node) -> bool:
    """Tells whether the atoms as they stand are one of the pairings."""
    points = np.arange(pairings.size, dtype=float).repeat(3).reshape(1, -1, 3)
    order = in_place.best_orders(pairings, points, points, np.ones((1, pairings.size)))
    return bool((order == np.arange(pairings.size)).all())
