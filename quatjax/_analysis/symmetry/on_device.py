"""The best pairing as a job. Searches whose length depends on the data run on the host."""

import functools
import math

from quatjax._analysis.symmetry import in_place, on_host
from quatjax._analysis.symmetry.pairings import Node
from quatjax._kernels.backend import Backend, reorders
from quatjax._math.arrays import Array, full, is_nan, stop_gradient, where, with_rank
from quatjax._math.operands import Operands
from quatjax._modes import fits


def _rmsd(backend: Backend, sets: Operands, fit: bool, squared: bool = False) -> Array:
    options = fits.RIGID._replace(fit=fit, squared=squared)
    return fits.rmsd(backend, sets, options)


@reorders
def match(backend: Backend, sets: Operands, pairings: Node, fit: bool) -> Array:
    backend = backend.values_only
    sets = fits.prepared(backend, stop_gradient(sets))
    if pairings.count <= on_host.MOST_LISTED:
        orders = backend.constant(pairings.orders, sets.mobile)
        values = _rmsd(backend, on_host.with_axis_for_pairings(sets, orders), fit)
        best = where(is_nan(values), math.inf, values).argmin(-1)
        return orders[best[..., None]][..., 0, :]

    shape = (*on_host.batch_shape(sets), pairings.size)
    weights = full((), 1, sets.mobile) if sets.weights is None else sets.weights
    weights = weights if sets.mask is None else where(sets.mask, weights, 0)
    arrays = [backend.xp.broadcast_to(x, (*shape, 3)) for x in (sets.mobile, sets.target)]
    arrays.append(backend.xp.broadcast_to(weights, shape))
    # The search in place takes many small steps, which only a compiler makes worth a device.
    if fit or in_place.needs_host(pairings) or not backend.compiles:
        search = functools.partial(on_host.searched, backend, pairings, fit)
        return backend.indices_from_host(search, shape, *arrays)
    flat = (x.reshape(-1, *x.shape[len(shape) - 1 :]) for x in arrays)
    return in_place.best_orders(pairings, *flat).reshape(shape).astype("int32")


@reorders
def rmsd(
    backend: Backend, sets: Operands, pairings: Node, fit: bool, squared: bool = False
) -> Array:
    order = match(backend, sets, pairings=pairings, fit=fit)[..., None]
    ordered = backend.xp.take_along_axis(with_rank(sets.mobile, order.ndim), order, -2)
    return _rmsd(backend, sets.replace(mobile=ordered), fit, squared)


@reorders
def table(backend: Backend, sets: Operands, pairings: Node, fit: bool) -> Array:
    def rows(mobile: Array) -> Array:
        return rmsd(backend, sets.replace(mobile=mobile[:, None]), pairings=pairings, fit=fit)

    return backend.map(rows, sets.mobile, math.prod(sets.target.shape))
