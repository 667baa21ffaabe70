"""Holds one small batch on a device to NumPy's SVD, before any of the user's data go there."""

import numpy as np

from quatjax._backends.cuda import compiler
from quatjax._backends.cuda.arrays import Call, Strided
from quatjax._backends.cuda.driver import Gpu
from quatjax._backends.cuda.plan import plan_of
from quatjax._backends.cuda.source import source_of
from quatjax._modes.points.fit import FitOptions
from quatjax._modes.points.mode import FIT_POINTS

# Items of this length are split among blocks, and most begin at an odd address. So this one kernel
# takes every way of copying and of summing.
_POINTS = 4001
_TOLERANCE = 1e-4


def _pairs() -> np.ndarray:
    """Makes a noisy copy, a perfect fit, a line and a mirror image."""
    cloud, noise = np.random.default_rng(0).normal(size=(2, _POINTS, 3)) * [3, 2, 1]
    turned, line = np.roll(cloud, 1, -1) + 5, cloud * [1, 0, 0]
    pairs = [(cloud, turned + noise / 4), (cloud, turned), (line, turned), (-cloud, turned)]
    return np.stack(pairs, 1, dtype=np.float32).copy()


def _moved_by_svd(mobile: np.ndarray, target: np.ndarray) -> np.ndarray:
    x, centroid = mobile - mobile.mean(1, keepdims=True), target.mean(1, keepdims=True)
    u, _, vt = np.linalg.svd(x.mT @ (target - centroid))
    u[..., -1] *= np.sign(np.linalg.det(u @ vt))[:, None]
    return x @ u @ vt + centroid


def prove(gpu: Gpu) -> None:
    """Raises if the device does not give the CPU's answer."""
    mobile, target = pairs = _pairs()
    sets = tuple((name, Strided.dense(mobile.shape, "float32")) for name in ("mobile", "target"))
    results = ("moved", "float32"), ("rmsd", "float32")
    plan = plan_of(
        Call(FIT_POINTS, sets, tuple(FitOptions()._asdict().items()), results), gpu.limits
    )
    launch = gpu.launcher(compiler.image_of(source_of(plan.variant), gpu.capability), plan)
    moved, rmsd = np.full_like(mobile, np.nan), np.full(len(mobile), np.nan, np.float32)
    scratch = [np.ones(plan.scratch_bytes, np.uint8)] if plan.scratch_bytes else []
    gpu.run_on_copies(launch, [*pairs.copy(), moved, rmsd, *scratch])

    right = _moved_by_svd(*pairs.astype(np.float64))
    right_rmsd = np.sqrt(((right - target) ** 2).sum(-1).mean(-1))
    error = np.max([np.abs(moved - right).max(), np.abs(rmsd - right_rmsd).max()])
    if not error <= _TOLERANCE:
        raise RuntimeError(f"a trial fit differs from the CPU's by {error:.2g}")
