"""Vectors and matrices that are also one array, for a library that launches each operation alone.

The functions of `linalg` then take one or two operations, whatever the number of components. All
other code sees an ordinary list, which it must not change.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from quatjax._math.arrays import Array, library_of, namespace


class Stacked(list):
    """A list whose components are the last axis of `array`, or for a matrix the last two."""

    def __init__(self, array: Array, rank: int = 1) -> None:
        slices = library_of(array).components(array if rank == 1 else array.mT)
        super().__init__(slices if rank == 1 else map(Stacked, slices))
        self.array, self.rank = array, rank

    def elementwise(self, function: Callable[..., Array], *others: list) -> "Stacked":
        return Stacked(function(self.array, *(whole(x, self.array) for x in others)), self.rank)

    def __getitem__(self, index: Array) -> Array:
        # torch.export cannot load a program that splits an array of no components.
        if isinstance(index, slice) and super().__getitem__(index):
            start, stop, step = index.indices(len(self))
            if step == 1:
                return Stacked(self.array.narrow(-self.rank, start, stop - start), self.rank)
        return super().__getitem__(index)


def _is_plain(value: object) -> bool:
    """NumPy's float64 is a Python float too, but stands for an array without axes."""
    return type(value) in (int, float)


def spread_over(array: Array, axis: int) -> Array:
    """Makes an array broadcast along a new axis, which is counted from the end.

    One item has no batch axes before that one. It broadcasts as it is, and spares an operation.
    """
    return array.unsqueeze(axis) if array.ndim >= -axis else array


def whole(components: Sequence[Array], like: Array | None = None) -> Array:
    """Joins a vector or a matrix into one array. Plain numbers get the type of `like`."""
    if isinstance(components, Stacked):
        return components.array
    if isinstance(components[0], list):
        rows = list(map(whole, components))
        return namespace(*rows).stack(namespace(*rows).broadcast_arrays(*rows), -2)
    if all(_is_plain(x) for x in components):
        return library_of(like).table(np.array(components, float), like)
    xp = namespace(*components)
    arrays = [x for x in components if not _is_plain(x)]
    filled = (xp.full_like(arrays[0], x) if _is_plain(x) else x for x in components)
    return xp.stack(xp.broadcast_arrays(*filled), -1)


def row_at(matrices: Array, places: Array) -> Array:
    """Takes one row of each matrix. One place for all needs far fewer operations."""
    if not places.ndim:
        return matrices.index_select(-2, places[None]).squeeze(-2)
    return namespace(places).take_along_axis(matrices, places[..., None, None], -2).squeeze(-2)


def combination(rows: Array, factors: Array) -> Array:
    """Computes Σ factors[..., i] rows[..., i, :], without storing all the products."""
    (row, factor), *others = zip(rows.unbind(-2), factors[..., None].unbind(-2))
    total = row * factor
    for row, factor in others:
        total = total.addcmul(row, factor)
    return total


def at_once(rank: int, function: Callable[..., Array]) -> Callable[[Callable], Callable]:
    """Gives a function of lists a second form, on whole arrays, whose result has this rank.

    That form gets each plain array with a further last axis, so that it broadcasts against a
    vector.
    """

    def decorate(of_lists: Callable) -> Callable:
        @functools.wraps(of_lists)
        def either(*arguments: Array) -> Array:
            for like in arguments:
                if type(like) is Stacked:
                    result = function(*(_argument(x, like.array) for x in arguments))
                    return Stacked(result, rank) if rank else result
            return of_lists(*arguments)

        return either

    return decorate


def _argument(value: Array, like: Array) -> Array:
    if isinstance(value, list | tuple):
        return whole(value, like)
    return value if _is_plain(value) else spread_over(value, -1)


@functools.cache
def _coefficients(function: Callable, shape: tuple[int, ...]) -> np.ndarray:
    units = np.eye(math.prod(shape)).reshape(-1, *shape)
    return np.stack([np.array(function(unit.tolist())) for unit in units], -1)


def linear(function: Callable[[list], list]) -> Callable[[list], list]:
    """Marks a linear map. On stacked components it becomes one product with a table, and a sum."""

    @functools.wraps(function)
    def either(components: list) -> list:
        if type(components) is not Stacked:
            return function(components)
        array, rank = components.array, components.rank
        table = _coefficients(function, tuple(map(int, array.shape[-rank:])))
        flat = array if rank == 1 else array.flatten(-rank)
        for _ in table.shape[1:]:
            flat = spread_over(flat, -2)
        return Stacked((flat * library_of(array).table(table, array)).sum(-1), table.ndim - 1)

    return either
