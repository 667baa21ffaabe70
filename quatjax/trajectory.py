"""Tools for trajectories: arrays of shape `(frames, N, 3)`.

The `stream_` functions hold one chunk in memory at a time, run on the CPU and compile nothing.
Their `source` is a trajectory from `quatjax.io`, an array, usually memory-mapped, an iterable of
`(frames, N, 3)` chunks, or a function that returns such an iterable. On a Dask array they run on
its workers, and only their small results come back.

Those that read the source more than once refuse a one-shot iterator. They return NumPy arrays, in
float64 only where `jax_enable_x64` is on. `chunk_size` is the number of frames worked on at once:
by default 16 MB of an array, or the first chunk's length.
"""

from collections.abc import Iterator

import numpy as np

from quatjax._alignment import Alignment
from quatjax._analysis import ensemble, rigid_core, streaming
from quatjax._analysis.chunks import Source
from quatjax._backends import choose
from quatjax._backends.routes import TO_JAX, JobTraits, on_host
from quatjax._checks import lookalikes, problems, rounding, trajectories, values
from quatjax._math.arrays import Array, ArrayLike, leaves
from quatjax._math.operands import Operands, Results
from quatjax._signatures.fits import Fits
from quatjax._signatures.publishing import Publisher

__all__ = [
    "align_core",
    "backbone_frames",
    "mean_structure",
    "rmsf",
    "stream_mean_structure",
    "stream_rmsd",
    "stream_rmsf",
    "stream_superpose",
]


def _stream(
    source: Source, size: int | None, weights: ArrayLike | None, mask: ArrayLike | None
) -> streaming.Stream:
    if lookalikes.is_dask_array(source):
        from quatjax._backends.dask import DaskStream

        return DaskStream(source, size, weights, mask)
    return streaming.Stream(choose.backend_for(), source, size, weights, mask)


def _stream_if_on_host(sets: Operands) -> streaming.Stream | None:
    """Streaming spares memory, so it is used even where each chunk has to go to JAX."""
    has_own_points = sets.mask is not None and sets.mask.ndim == 2
    if has_own_points or not choose.jax_backend().stays_on_host(*leaves(sets)):
        return None
    sets = on_host(sets)
    return _stream(sets.mobile, None, sets.weights, sets.mask)


def _as_fit(fields: Results) -> Alignment:
    return Alignment(**fields)


def _to_jax(result: np.ndarray) -> Array:
    return choose.jax_backend().from_host(result, False)


def _mean_on_device(sets: Operands) -> Array:
    mean, settled = TO_JAX.run(
        ensemble.mean_structure, JobTraits(True, [sets.mobile], sets.weights, sets.mask), sets
    )
    ensemble.warn_unless(settled)
    return mean


def mean_structure(
    frames: ArrayLike, *, weights: ArrayLike | None = None, mask: ArrayLike | None = None
) -> Array:
    """The structure `(N, 3)` with the least mean square RMSD to the `(frames, N, 3)`.

    It fits all frames to their mean and averages them again until that settles, and returns the
    result superposed on the first frame. `weights` and `mask`, `(N,)`, choose the atoms to fit;
    all atoms are averaged. A NumPy array, memory-mapped or not, is streamed.

    A `(frames, N)` mask says which points each frame has, as in generalised Procrustes analysis. A
    point is then averaged over the frames that have it, and is NaN if none has. Such frames are
    held in memory all at once.

    >>> rods = [[[-1, 0, 0], [1, 0, 0]], [[0, -3, 0], [0, 3, 0]]]
    >>> print(qj.trajectory.mean_structure(rods)[:, 0].round(3))
    [-2.  2.]
    """
    if lookalikes.is_dask_array(frames):
        return _to_jax(stream_mean_structure(frames, weights=weights, mask=mask))
    frames, weights, mask = trajectories.ensemble(frames, weights, mask)
    sets = Operands.of(frames, None, weights, mask)
    if stream := _stream_if_on_host(sets):
        mean = streaming.mean_structure(stream)
        return _to_jax(
            rounding.points_in_jaxs_precision(mean, rounding.counted_points(weights, mask))
        )
    return _mean_on_device(sets)


def rmsf(
    frames: ArrayLike,
    reference: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Array:
    """Each atom's root mean square distance `(N,)` from its own mean position.

    The `(frames, N, 3)` are first fitted to `reference`, `(N, 3)`, or else to their mean structure.
    `weights` and `mask`, `(N,)`, choose the atoms to fit; all atoms are measured. A NumPy array,
    memory-mapped or not, is streamed. A `(frames, N)` mask works as in `mean_structure`.

    >>> print(qj.trajectory.rmsf([[[-1, 0, 0], [1, 0, 0]], [[0, -3, 0], [0, 3, 0]]]).round(3))
    [1. 1.]
    """
    if lookalikes.is_dask_array(frames):
        return _to_jax(stream_rmsf(frames, reference, weights=weights, mask=mask))
    frames, weights, mask = trajectories.ensemble(frames, weights, mask)
    if reference is not None:
        reference = trajectories.structure("reference", reference, frames)
    sets = Operands.of(frames, reference, weights, mask)
    if stream := _stream_if_on_host(sets):
        return _to_jax(rounding.in_jaxs_precision(streaming.mean_and_rmsf(stream, reference)[1]))
    if reference is None:
        sets = sets.replace(target=_mean_on_device(sets))
    return TO_JAX.run(ensemble.rmsf, JobTraits(True, (frames, sets.target), weights, mask), sets)


def align_core(
    mobile: ArrayLike,
    target: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    cutoff: float = rigid_core.USUAL_CUTOFF,
) -> tuple[Alignment, Array]:
    """Fits the rigid core of `(..., N, 3)` points. Returns the fit and `kept`, `(..., N)` booleans.

    It refits the closer half of the points until that half settles, and then keeps every point
    whose distance is within `cutoff` times the weighted median distance. So the core must hold
    more than half the weight. The fit's `rmsd` covers the kept points only. Where a point on the
    edge would go in and out for ever, the limit stays at its larger value.

    >>> target = np.random.default_rng(0).normal(size=(20, 3))
    >>> mobile = target + 5 * (np.arange(20) >= 17)[:, None]
    >>> fit, kept = qj.trajectory.align_core(mobile, target)
    >>> print(np.flatnonzero(~kept), fit.rmsd.round(3))
    [17 18 19] 0.0
    """
    sets = problems.points(mobile, target, weights, mask)
    traits = JobTraits.of(sets, check=rounding.check_motion)._replace(has_many_steps=True)
    fields, kept = TO_JAX.run(
        rigid_core.align_core, traits, sets, values.positive("cutoff", cutoff)
    )
    return _as_fit(fields), kept


_FITS, _publish = Fits[Array, None](TO_JAX, _as_fit), Publisher(__name__)
backbone_frames = _publish(_FITS.backbone_frames)


def stream_rmsd(
    source: Source,
    target: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    chunk_size: int | None = None,
) -> np.ndarray:
    """The RMSD `(frames,)` of every frame after fitting it to the `(N, 3)` target.

    >>> chunks = (np.eye(3) * np.ones((count, 1, 1)) for count in (4, 4, 1))
    >>> qj.trajectory.stream_rmsd(chunks, np.eye(3)).shape
    (9,)
    """
    stream = _stream(source, chunk_size, weights, mask)
    return rounding.in_jaxs_precision(
        streaming.rmsd(stream, stream.checked_against("target", target))
    )


def stream_superpose(
    source: Source,
    target: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    chunk_size: int | None = None,
) -> Iterator[np.ndarray]:
    """Yields the frames moved onto the `(N, 3)` target, a `(frames, N, 3)` chunk at a time.

    For a Dask array the result is also a lazy Dask array, which its workers can reduce or store.

    >>> moved = qj.trajectory.stream_superpose(np.ones((5, 3, 3)), np.eye(3), chunk_size=2)
    >>> [len(chunk) for chunk in moved]
    [2, 2, 1]
    """
    stream = _stream(source, chunk_size, weights, mask)
    return stream.superposed(stream.checked_against("target", target))


def stream_mean_structure(
    source: Source,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    chunk_size: int | None = None,
) -> np.ndarray:
    """`mean_structure`, reading `source` once for each round: about five times for a protein.

    >>> rods = np.array([[[-1, 0, 0], [1, 0, 0]], [[0, -3, 0], [0, 3, 0]]])
    >>> print(qj.trajectory.stream_mean_structure([rods[:1], rods[1:]])[:, 0].round(3))
    [-2.  2.]
    """
    trajectories.require_repeatable(source)
    return rounding.points_in_jaxs_precision(
        streaming.mean_structure(_stream(source, chunk_size, weights, mask))
    )


def stream_rmsf(
    source: Source,
    reference: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    chunk_size: int | None = None,
) -> np.ndarray:
    """`rmsf`. With a `reference` it reads `source` once, and else after finding the mean structure.

    >>> rods = np.array([[[-1, 0, 0], [1, 0, 0]], [[0, -3, 0], [0, 3, 0]]])
    >>> print(qj.trajectory.stream_rmsf([rods[:1], rods[1:]]).round(3))
    [1. 1.]
    """
    if reference is None:
        trajectories.require_repeatable(source)
    return rounding.in_jaxs_precision(
        streaming.mean_and_rmsf(_stream(source, chunk_size, weights, mask), reference)[1]
    )
