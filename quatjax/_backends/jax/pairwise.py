"""Walks the tiles of a table of all pairs in pure JAX. _modes/points/pairwise.py has the method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax._kernels.backend import Backend
from quatjax._math import linalg
from quatjax._math.arrays import is_left_open
from quatjax._math.operands import Operands
from quatjax._modes.points import fit as point_fit
from quatjax._modes.points.fit import FitOptions
from quatjax._modes.points.pairwise import LONGEST_RUN, from_products

_TILE, _BATCH = 256, 64


def _product(a: Array, b: Array) -> Array:
    """Computes aᵀb for each pair, in runs of points. Both have the shape (frames, 3, N)."""

    def run(start: Array | int, length: int) -> Array:
        parts = (lax.dynamic_slice_in_dim(x, start, length, -1) for x in (a, b))
        return jnp.einsum("ain,bjn->ijab", *parts, precision=lax.Precision.HIGHEST)

    if is_left_open(a.shape[-1]):
        runs = (a.shape[-1] + LONGEST_RUN - 1) // LONGEST_RUN
        widths = (0, 0, 0), (0, 0, 0), (0, runs * LONGEST_RUN - a.shape[-1], 0)
        a, b = (lax.pad(x, jnp.zeros((), x.dtype), widths) for x in (a, b))
        zeros = jnp.zeros((3, 3, a.shape[0], b.shape[0]), a.dtype)
        return lax.fori_loop(0, runs, lambda i, x: x + run(i * LONGEST_RUN, LONGEST_RUN), zeros)
    further, first = divmod(a.shape[-1] - 1, LONGEST_RUN)
    if not further:
        return run(0, first + 1)
    return lax.fori_loop(
        0,
        further,
        lambda i, total: total + run(first + 1 + i * LONGEST_RUN, LONGEST_RUN),
        run(0, first + 1),
    )


def _from_products(backend: Backend, rows: tuple, columns: tuple, length: int) -> list[Array]:
    """Each side has its differences and its summaries."""
    product = _product(rows[0], columns[0])
    a, b = (linalg.flattened(linalg.split_matrix(x)) for x in (rows[1][:, None], columns[1][None]))
    entries = [product[i, j] for i in range(3) for j in range(3)]
    return from_products(backend, [*entries, *a, *b, jnp.asarray(length, product.dtype)])


def _mended(rmsd: Array, spoilt: Array, fit: Callable[[Array, Array], Array]) -> Array:
    """Gathers the spoilt pairs of a tile, and fits them by themselves a batch at a time."""

    def refit(rmsd: Array) -> Array:
        counts = jnp.cumsum(spoilt.reshape(-1).astype(jnp.int32))

        def one_batch(state: tuple[Array, Array]) -> tuple[Array, Array]:
            rmsd, done = state
            # Past the last spoilt pair these places lie outside the tile, and are dropped.
            places = jnp.searchsorted(counts, done + jnp.arange(1, _BATCH + 1, dtype=jnp.int32))
            row, column = jnp.divmod(places, rmsd.shape[1])
            return rmsd.at[row, column].set(fit(row, column), mode="drop"), done + _BATCH

        start = rmsd, jnp.zeros_like(counts[-1])
        return lax.while_loop(lambda state: state[1] < counts[-1], one_batch, start)[0]

    return lax.cond(spoilt.any(), refit, lambda rmsd: rmsd, rmsd)


def _table(backend: Backend, sets: Operands, symmetric: bool) -> Array:
    a, b = sets.mobile, sets.target
    down, across = a.shape[0], b.shape[0]
    # A length that jax.export leaves open may be as short as 1.
    height, width = (min(n, _TILE) if isinstance(n, int) else 1 for n in (down, across))
    tiles_down, tiles_across = -(-down // height), -(-across // width)

    def fitted_alone(rows: Array, columns: Array) -> Array:
        pairs = sets.sets().replace(mobile=a[rows], target=b[columns])
        return point_fit.fit(backend, pairs, FitOptions(), ("rmsd",))["rmsd"]

    all_rows, all_columns = (
        (sets[f"{side}_differences"].mT, sets[f"{side}_summaries"]) for side in ("row", "column")
    )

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
            rmsd, spoilt = _from_products(backend, rows, columns, a.shape[1])
            tile = _mended(
                rmsd,
                (spoilt > 0) & (row < column) if symmetric else spoilt > 0,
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
    if operands.mobile.ndim > 3:
        size = jnp.broadcast_shapes(*(x.shape[:1] for x in operands.values()))[0]

        def one_table(index: Array) -> Array:
            item = {name: x[index % x.shape[0]] for name, x in operands.items()}
            return table(backend, Operands(item), symmetric)

        return lax.map(one_table, jnp.arange(size))
    of_columns = ("target", "column_differences", "column_summaries")
    return _table(backend, operands | {name: operands[name][0] for name in of_columns}, symmetric)
