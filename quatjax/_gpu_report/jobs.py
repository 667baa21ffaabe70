"""The jobs that `quatjax gpu-report` checks and times: one for each mode, with its data."""

from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np

import quatjax as qj
from quatjax._math.arrays import Array, Namespace

POINTS = 214


class Job(NamedTuple):
    name: str
    # One item of each array has this shape. The gradient is taken with respect to the first array.
    shapes: tuple[tuple[int, ...], ...]
    # This takes the module `quatjax`, `quatjax.numpy` or `quatjax.torch`, and then the arrays.
    ours: Callable[..., Array]
    # This takes an array library's namespace instead. Some modes have no such form.
    by_svd: Callable[..., Array] | None = None
    # With this, all items share the last array.
    has_one_target: bool = False


def _nearest_by_svd(xp: Namespace, matrix: Array) -> Array:
    u, _, vt = xp.linalg.svd(matrix)
    last = u[..., -1:] * xp.sign(xp.linalg.det(u @ vt))[:, None, None]
    return xp.concatenate([u[..., :-1], last], -1) @ vt


def moved_by_svd(xp: Namespace, mobile: Array, target: Array) -> Array:
    x, centroid = mobile - mobile.mean(-2)[:, None], target.mean(-2)[:, None]
    return x @ _nearest_by_svd(xp, x.mT @ (target - centroid)) + centroid


def _rmsd_by_svd(xp: Namespace, mobile: Array, target: Array) -> Array:
    return xp.sqrt(((moved_by_svd(xp, mobile, target) - target) ** 2).sum(-1).mean(-1))


def _mean_by_svd(xp: Namespace, matrices: Array) -> Array:
    return _nearest_by_svd(xp, matrices.mean(-3))


def _of_pairs(name: str, mode: str, axes: tuple[int, ...], **options: object) -> Job:
    def ours(api: ModuleType, mobile: Array, target: Array) -> Array:
        return api.rmsd(mobile, target, mode, **options)

    by_svd = _rmsd_by_svd if mode.endswith("d") and len(axes) == 1 and not options else None
    return Job(name, ((POINTS, *axes),) * 2, ours, by_svd)


_SETS, _QUATERNIONS = ((POINTS, 3),) * 2, ((POINTS, 4),) * 2
JOBS = (
    _of_pairs("rmsd", "3d", (3,)),
    Job("superpose", _SETS, lambda api, x, y: api.superpose(x, y), moved_by_svd),
    _of_pairs("rmsd, 2d", "2d", (2,)),
    _of_pairs("rmsd, 4d", "4d", (4,)),
    _of_pairs("rmsd, fit=False", "3d", (3,), fit=False),
    Job("nearest_rotation", ((3, 3),), lambda api, x: api.nearest_rotation(x), _nearest_by_svd),
    Job(
        "mean_rotation",
        ((POINTS, 3, 3),),
        lambda api, x: api.mean_rotation(x).rotation,
        _mean_by_svd,
    ),
    *(
        _of_pairs(f"qfa, {x}", "qfa", (4,), measure=x)
        for x in ("matrix", "chord", "geodesic", "median")
    ),
    *(_of_pairs(f"qfa4d, {x}", "qfa4d", (2, 4), measure=x) for x in ("matrix", "chord")),
    Job(
        "combined",
        _SETS + _QUATERNIONS,
        lambda api, x, y, p, q: api.rmsd((x, p), (y, q), "combined"),
    ),
)

# The goals for speed are set for these jobs, in float32.
WITH_ONE_TARGET = tuple(
    job._replace(name=f"{job.name}, {length:,}", shapes=((length, 3),) * 2, has_one_target=True)
    for length in (13, POINTS, 3341)
    for job in JOBS[:2]
)


def sample(job: Job, items: int) -> list[np.ndarray]:
    """Makes noisy copies of one set for each kind of array, so that every fit is unique."""
    rng, arrays = np.random.default_rng(0), []
    for shape in job.shapes:
        base = np.random.default_rng(1).normal(size=shape)
        if shape[-2:] == (3, 3):
            noisy = np.eye(3) + 0.2 * rng.normal(size=(items, *shape))
            arrays.append(qj.numpy.nearest_rotation(noisy) if len(shape) > 2 else noisy)
        else:
            unit = base / np.linalg.norm(base, axis=-1, keepdims=True)
            arrays.append(unit + 0.1 * rng.normal(size=(items, *shape)))
    return [*arrays[:-1], arrays[-1][:1]] if job.has_one_target else arrays


def hard_pairs(length: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pairs clouds, sheets, lines, points and round sets with turned, mirrored and noisy copies."""
    rng = np.random.default_rng(length)
    cloud = rng.normal(size=(length, 3))
    is_round = np.linalg.svd(cloud - cloud.mean(0), full_matrices=False)[0] * length**0.5
    for shape in (is_round, *(cloud * axes for axes in ([1, 1, 1], [1, 1, 0], [1, 0, 0], 0))):
        for hand, noise, far, unit in np.ndindex(2, 3, 2, 3):
            turn = qj.numpy.nearest_rotation(rng.normal(size=(3, 3))) * (1, -1)[hand]
            mobile = shape @ turn + (0, 1e-4, 0.3)[noise] * rng.normal(size=shape.shape)
            yield (mobile + 5e3 * far) * (1e-10, 1, 1e10)[unit], shape * (1e-10, 1, 1e10)[unit]
