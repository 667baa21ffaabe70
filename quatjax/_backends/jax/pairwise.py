"""The kernel for all pairs: an item is one frame, and its result is its row of the table.

Every frame is first fitted to one common structure r, and written as r + d. A pair's
cross-covariance is then rᵀr + rᵀd_b + d_aᵀr + d_aᵀd_b, of which only the last term is a large
product. Its rounding is in proportion to the differences d, so alike frames keep their digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax._kernels.backend import Backend
from quatjax._libraries.jax.fence import fence
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import finite_or_zero
from quatjax._math.linalg import Matrix
from quatjax._math.operands import Operands
from quatjax._math.sums import Weighting
from quatjax._modes.points import fit as point_fit
from quatjax._modes.points.fit import FitOptions

_TILE, _BATCH, _RUN = 256, 64, 108
# A product of two runs is off by up to 7 eps of its terms, and a longer one by more. A mean
# square below this share of those terms would show that in its fourth digit.
_CLOSE = 0.006


class _Side(NamedTuple):
    """Holds the frames of the table's rows or columns. All sums are weighted means."""

    difference: Array  # (frames, 3, N), times the root of each point's share of the weight
    with_common: Array  # dᵀr, (frames, 3, 3)
    square_difference: Array
    square_radius: Array


def _centred(weighting: Weighting, frames: Array) -> linalg.Vector:
    x = weighting.offsets(frames, *weighting.centroid(frames))
    return weighting.masked([c - mean[:, None] for c, mean in zip(x, weighting.means(x))])


def _covariance(weighting: Weighting, x: linalg.Vector, y: linalg.Vector) -> Matrix:
    means = weighting.means([a * b for a in x for b in y])
    return [means[:3], means[3:6], means[6:]]


def _fitted(
    backend: Backend, weighting: Weighting, frames: Array, target: linalg.Vector
) -> linalg.Vector:
    x = fence(_centred(weighting, frames))
    quaternion = backend.solve(_covariance(weighting, x, target))[0]
    rotation = fence(quaternions.rotation_matrix(quaternion))
    return fence(linalg.matvec([[entry[:, None] for entry in row] for row in rotation], x))


def _typical_frame(weighting: Weighting, frames: Array) -> linalg.Vector:
    """Picks a frame of a size that many have, and centres it.

    It only has to be near most others.
    """
    count = frames.shape[0]
    x = _centred(weighting, frames[:: -(-count // 32)] if isinstance(count, int) else frames[:1])
    (square,) = weighting.means([linalg.dot(x, x)])
    typical = _alike(square[:, None], square[None]).sum(1).argmax()
    return fence(finite_or_zero([lax.dynamic_slice_in_dim(c, typical, 1) for c in x]))


def _alike(square: Array, other: Array) -> Array:
    return (square <= 4 * other) & (other <= 4 * square) & jnp.isfinite(square)


def _mean_of_alike(weighting: Weighting, x: linalg.Vector, typical: linalg.Vector) -> linalg.Vector:
    alike = _alike(*(weighting.means([linalg.dot(points, points)])[0] for points in (x, typical)))
    members = jnp.maximum(alike.astype(x[0].dtype).sum(), 1)
    return fence([jnp.where(alike[:, None], c, 0).sum(0, keepdims=True) / members for c in x])


def _side(weighting: Weighting, x: linalg.Vector, common: linalg.Vector) -> _Side:
    """`x` are the frames after their fit."""
    d = fence(linalg.subtract(x, common))
    shares = weighting.inverse[:, None] * (1 if weighting.weights is None else weighting.weights)
    return _Side(
        jnp.stack(linalg.scaled(d, jnp.sqrt(shares)), 1),
        linalg.join_matrix(_covariance(weighting, d, common)),
        *weighting.means([linalg.dot(d, d), linalg.dot(x, x)]),
    )


def _product(a: Array, b: Array) -> Array:
    """In runs, because equal terms all round the same way, and a long sum of them drifts."""

    def run(start: Array | int, length: int) -> Array:
        parts = (lax.dynamic_slice_in_dim(x, start, length, -1) for x in (a, b))
        return jnp.einsum("ain,bjn->ijab", *parts, precision=lax.Precision.HIGHEST)

    further, first = divmod(a.shape[-1] - 1, _RUN)
    if not further:
        return run(0, first + 1)
    return lax.fori_loop(
        0, further, lambda i, total: total + run(first + 1 + i * _RUN, _RUN), run(0, first + 1)
    )


def _from_products(backend: Backend, a: _Side, b: _Side, of_common: Matrix) -> tuple[Array, Array]:
    """Returns a tile's mean squares, and tells which of them rounding has spoilt."""
    product = _product(a.difference, b.difference)
    row, column = (
        linalg.split_matrix(a.with_common[:, None]),
        linalg.split_matrix(b.with_common[None].mT),
    )
    small = [[row[i][j] + column[i][j] + product[i, j] for j in range(3)] for i in range(3)]
    covariance = list(map(linalg.add, of_common, small))
    w, *axis = backend.solve(covariance)[0]

    # We need what the turn gains over tr E. rᵀr is symmetric, so the torque comes from small terms
    # alone.
    torque, profile = quaternions.profile(small)[0][1:], quaternions.profile(covariance)
    stiffness = linalg.shifted([row[1:] for row in profile[1:]], -profile[0][0])
    gain = 2 * w * linalg.dot(torque, axis) + linalg.dot(axis, linalg.matvec(stiffness, axis))
    differences = a.square_difference[:, None] + b.square_difference[None]
    square = differences - 2 * (product[0, 0] + product[1, 1] + product[2, 2]) - 2 * gain

    radii = a.square_radius[:, None] + b.square_radius[None]
    terms = differences + 4 * radii * linalg.dot(axis, axis)
    growth = max(1, a.difference.shape[-1] / 200) ** 0.5
    close = (_CLOSE if square.dtype == jnp.float32 else 1e-3) * growth
    # Frames far smaller than the common structure are lost in their differences from it.
    return square, (square < close * terms) | (differences * growth > 8 * radii)


def _tile(square: Array, spoilt: Array, fit: Callable[[Array, Array], Array]) -> Array:
    """Returns the RMSDs. Spoilt pairs are gathered, and fitted by themselves a batch at a time."""

    def refit(rmsd: Array) -> Array:
        counts = jnp.cumsum(spoilt.reshape(-1).astype(jnp.int32))

        def one_batch(state: tuple[Array, Array]) -> tuple[Array, Array]:
            rmsd, done = state
            # Past the last spoilt pair these places lie outside the tile, and are dropped.
            places = jnp.searchsorted(counts, done + jnp.arange(1, _BATCH + 1, dtype=jnp.int32))
            row, column = jnp.divmod(places, square.shape[1])
            return rmsd.at[row, column].set(fit(row, column), mode="drop"), done + _BATCH

        start = rmsd, jnp.zeros_like(counts[-1])
        return lax.while_loop(lambda state: state[1] < counts[-1], one_batch, start)[0]

    return lax.cond(spoilt.any(), refit, lambda rmsd: rmsd, jnp.sqrt(jnp.maximum(square, 0)))


def _table(backend: Backend, sets: Operands, symmetric: bool) -> Array:
    a, b = sets.mobile, sets.target
    down, across = a.shape[0], b.shape[0]
    # A length that jax.export leaves open may be as short as 1.
    height, width = (min(n, _TILE) if isinstance(n, int) else 1 for n in (down, across))
    tiles_down, tiles_across = -(-down // height), -(-across // width)

    weighting = backend.weighting(sets)

    def fitted_alone(rows: Array, columns: Array) -> Array:
        pairs = sets.replace(mobile=a[rows], target=b[columns])
        return point_fit.fit(backend, pairs, FitOptions(), ("rmsd",))["rmsd"]

    typical = _typical_frame(weighting, b)
    fitted = _fitted(backend, weighting, b, typical)
    common = _mean_of_alike(weighting, fitted, typical)
    of_common = [[entry[0] for entry in row] for row in _covariance(weighting, common, common)]
    all_columns = all_rows = _side(weighting, fitted, common)
    if not symmetric:
        all_rows = _side(weighting, _fitted(backend, weighting, a, typical), common)

    def fill_row(i: Array, table: Array) -> Array:
        def fill(j: Array, table: Array) -> Array:
            # The last tile of each side overlaps the one before it, so all have one shape.
            top, left = (
                jnp.minimum(i * height, down - height),
                jnp.minimum(j * width, across - width),
            )
            rows = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, top, height), all_rows)
            columns = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, left, width), all_columns)
            row, column = top + jnp.arange(height)[:, None], left + jnp.arange(width)[None]
            square, spoilt = _from_products(backend, rows, columns, of_common)
            tile = _tile(
                square,
                spoilt & (row < column) if symmetric else spoilt,
                lambda i, j: fitted_alone(top + i, left + j),
            )
            if not symmetric:
                return lax.dynamic_update_slice(table, tile, (top, left))
            tile = jnp.where((row == column) & jnp.isfinite(tile), 0, tile)
            for corner, values, mine in (
                ((top, left), tile, row <= column),
                ((left, top), tile.T, (row < column).T),
            ):
                old = lax.dynamic_slice(table, corner, values.shape)
                table = lax.dynamic_update_slice(table, jnp.where(mine, values, old), corner)
            return table

        return lax.fori_loop(i if symmetric else 0, tiles_across, fill, table)

    # The table is made from the data so that, under shard_map, it varies over the same axes.
    empty = jnp.zeros_like(a[:, 0, :1]) + jnp.zeros_like(b[None, :, 0, 0])
    return lax.fori_loop(0, tiles_down, fill_row, empty)


def table(backend: Backend, operands: Operands, symmetric: bool) -> Array:
    rows, columns = operands["rows"], operands["columns"]
    if rows.ndim > 3:
        size = jnp.broadcast_shapes(*(x.shape[:1] for x in operands.values()))[0]

        def one_table(index: Array) -> Array:
            item = {name: x[index % x.shape[0]] for name, x in operands.items()}
            return table(backend, Operands(item), symmetric)

        return lax.map(one_table, jnp.arange(size))
    sets = Operands.of(rows, columns[0], operands.get("weights"), operands.get("mask"))
    # A device that holds only some of the rows cannot use the symmetry.
    return _table(backend, sets, symmetric and rows.shape[0] == columns.shape[1])
