"""Neighbours and clusters by fitted RMSD, without the table of all pairs.

Frames are a `(frames, N, 3)` array, a memory map, or a trajectory from `quatjax.io`. `weights` and
`mask` are `(N,)`, `symmetry` comes from `quatjax.symmetry`, and `fit=False` measures in place.
Results are those that the whole table in float64 would give, with ties going to the lower index.
A frame that is not finite gets the label -1, and is no one's neighbour. JAX input gives JAX
arrays, and all other input NumPy arrays; none of this works under `jit`. Frames on a GPU, in JAX or
in PyTorch, are searched there.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from quatjax._analysis.chunks import gives_own_chunks
from quatjax._analysis.cluster import distances
from quatjax._analysis.cluster import gromos as _gromos
from quatjax._analysis.cluster import k_centers as _k_centers
from quatjax._analysis.cluster import nearest as _nearest
from quatjax._analysis.cluster import prune as _prune
from quatjax._analysis.cluster.on_device import DeviceFrames
from quatjax._backends import choose, routes
from quatjax._checks import options, trajectories, values
from quatjax._kernels.backend import Backend
from quatjax._math.arrays import (
    Array,
    ArrayLike,
    Tree,
    is_jax_array,
    is_tensor,
    is_traced,
    map_arrays,
)
from quatjax._system import room
from quatjax.symmetry import Symmetry, _for_one_set

__all__ = ["Clusters", "gromos", "k_centers", "nearest", "prune"]


class Clusters(NamedTuple):
    """The result of a clustering.

    Attributes:
        labels: `(frames,)`, each frame's cluster, or -1 if it is not finite.
        centers: Frame indices in the order found, so that label i has the centre `centers[i]`.
        rmsd: `(frames,)`, each frame's distance from its centre.
    """

    labels: Array
    centers: Array
    rmsd: Array


def _require_values(function: str, *frames: object) -> None:
    if any(is_jax_array(x) and is_traced(x) for x in frames):
        raise TypeError(
            f"the frames are traced, as under jit, vmap, grad or jax.export, and {function} needs "
            "their values; call it outside, or use pairwise_rmsd there"
        )


def _accelerator(symmetry: Symmetry | None, *frames: Array) -> Backend | None:
    """A symmetry is searched on the host."""
    arrays = [x for x in frames if is_tensor(x) or is_jax_array(x)]
    return choose.accelerator_for(arrays) if symmetry is None else None


@contextlib.contextmanager
def _opened(
    device: Backend | None,
    weights: Array,
    mask: Array,
    symmetry: Symmetry | None,
    fit: bool,
    **named: Array,
) -> Iterator[list[distances.Frames]]:
    def in_memory(source: Array) -> Array:
        return distances.spooled(source) if gives_own_chunks(source) else source

    like = device and routes.TO_TORCH.first_tensor(*named.values())
    sources = {name: in_memory(source) for name, source in named.items()}
    *arrays, weights, mask = trajectories.trajectories(weights, mask, like, **sources)
    if device is not None:
        # The search runs in the precision of the frames, and only settles its doubts in float64.
        with device.allowing_float64():
            metric = distances.Metric(weights, mask, None, options.flag("fit", fit), device)
            yield [DeviceFrames(x, metric, like) for x in map(routes.for_one_device, arrays)]
        return
    *arrays, weights, mask = map(routes.on_host, (*arrays, weights, mask))
    pairings = None
    if symmetry is not None:
        pairings = _for_one_set(symmetry, next(iter(named)), arrays[0], fit)
        if not symmetry._is_a_metric(weights, mask):
            raise ValueError(
                "with this symmetry the RMSD from a to b need not be that from b to a; equivalent "
                "atoms need equal weights and masks, and two swaps in a row must make a listed one"
            )
    metric = distances.Metric(
        weights, mask, pairings, options.flag("fit", fit), choose.backend_for()
    )
    yield [distances.Frames(x, metric) for x in arrays]


def _like(given: object, results: Tree) -> Tree:
    return map_arrays(choose.jax_backend().xp.asarray, results) if is_jax_array(given) else results


def _clusters(
    frames: distances.Frames,
    method: Callable[..., tuple[np.ndarray, np.ndarray]],
    *rest: float | None,
) -> Clusters:
    labels, centers = np.full(len(frames), -1), np.empty(0, np.int64)
    rmsd = np.full(len(frames), np.nan, frames.dtype)
    if len(finite := frames.finite):
        labels, centers = method(frames, *rest)
        rmsd[finite] = frames.pairs(finite, frames, centers[labels[finite]])
        rmsd[centers] = 0
    return Clusters(labels, centers, rmsd)


def nearest(
    queries: Array,
    references: Array = None,
    k: int = 1,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    symmetry: Symmetry | None = None,
    fit: bool = True,
) -> tuple[Array, Array]:
    """The RMSDs and indices, each `(len(queries), k)`, of the nearest references, nearest first.

    Without `references` it looks among the other queries. Where frames that are not finite leave
    too few, the rest is NaN and -1.

    >>> rods = np.array([0.0, 1, 5])[:, None, None] * [[-1, 0, 0], [1, 0, 0]]
    >>> rmsd, index = qj.cluster.nearest(rods)
    >>> print(rmsd[:, 0].round(3), index[:, 0])
    [1. 1. 4.] [1 0 1]
    """
    _require_values("nearest", queries, references)
    k, count = options.count("k", k, 1), trajectories.length("queries", queries)
    others = count - 1 if references is None else trajectories.length("references", references)
    if count and k > others:
        raise ValueError(f"k is {k}, but there are only {others} frames to choose from")
    room.require_memory(16 * count * k, f"{k:,} neighbours of {count:,} frames", "ask for fewer")
    named = {"queries": queries} | ({} if references is None else {"references": references})
    device = _accelerator(symmetry, queries, references)
    with _opened(device, weights, mask, symmetry, fit, **named) as sets:
        found = _nearest.nearest(sets[0], sets[-1], k)
    return _like(queries if is_jax_array(queries) else references, found)


def gromos(
    frames: Array,
    cutoff: float,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    symmetry: Symmetry | None = None,
    fit: bool = True,
) -> Clusters:
    """The frame with most neighbours below `cutoff` takes them away, and so on with the rest.

    On a CPU it needs one bit for each pair, 1.25 GB for 100,000 frames, and raises `MemoryError` at
    once if that is not free. On a GPU it stores nothing for a pair.

    >>> rods = np.array([0.0, 5, 6, 7])[:, None, None] * [[-1, 0, 0], [1, 0, 0]]
    >>> clusters = qj.cluster.gromos(rods, 1.5)
    >>> print(clusters.labels, clusters.centers)
    [1 0 0 0] [2 0]
    """
    _require_values("gromos", frames)
    cutoff = values.distance("cutoff", cutoff)
    device = _accelerator(symmetry, frames)
    _gromos.require_room(trajectories.length("frames", frames), keeps_bits=device is None)
    with _opened(device, weights, mask, symmetry, fit, frames=frames) as (opened,):
        found = _clusters(opened, _gromos.gromos, cutoff)
    return _like(frames, found)


def k_centers(
    frames: Array,
    k: int | None = None,
    *,
    cutoff: float | None = None,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    symmetry: Symmetry | None = None,
    fit: bool = True,
) -> Clusters:
    """From the first finite frame on, each next centre is the frame farthest from all so far.

    It stops at `k` centres, or when all frames are within `cutoff` of one. So there are fewer than
    `k` if there are fewer distinct frames.

    >>> rods = np.array([0.0, 1, 6, 7])[:, None, None] * [[-1, 0, 0], [1, 0, 0]]
    >>> clusters = qj.cluster.k_centers(rods, 2)
    >>> print(clusters.labels, clusters.centers)
    [0 0 1 1] [0 3]
    """
    _require_values("k_centers", frames)
    if k is None and cutoff is None:
        raise TypeError("k_centers needs k, cutoff or both")
    k = None if k is None else options.count("k", k, 1)
    cutoff = 0.0 if cutoff is None else values.distance("cutoff", cutoff)
    count = trajectories.length("frames", frames)
    room.require_memory(120 * count, f"k-centers on {count:,} frames", "take every nth frame")
    # It has no table, so frames that are on the host are not worth sending to a device.
    device = _accelerator(symmetry, frames) if is_tensor(frames) or is_jax_array(frames) else None
    with _opened(device, weights, mask, symmetry, fit, frames=frames) as (opened,):
        found = _clusters(opened, _k_centers.k_centers, k, cutoff)
    return _like(frames, found)


def prune(
    frames: Array,
    cutoff: float,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    symmetry: Symmetry | None = None,
    fit: bool = True,
) -> Array:
    """The indices kept when, in order, each frame within `cutoff` of a kept one is dropped.

    A frame that is not finite is dropped.

    >>> rods = np.array([0.0, 1, 2, 7])[:, None, None] * [[-1, 0, 0], [1, 0, 0]]
    >>> print(qj.cluster.prune(rods, 1.5))
    [0 2 3]
    """
    _require_values("prune", frames)
    cutoff = values.distance("cutoff", cutoff)
    device = _accelerator(symmetry, frames)
    with _opened(device, weights, mask, symmetry, fit, frames=frames) as (opened,):
        kept = _prune.prune(opened, cutoff) if len(opened.finite) else opened.finite
    return _like(frames, kept)
