"""Seeded data, and the SVD alignments that results are checked against or raced with."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from MDAnalysisTests.datafiles import DCD, PSF
from scipy.spatial.transform import Rotation

import quatjax as qj

SIZES = ((1_000_000, 10), (100_000, 214), (10_000, 3341))


def rotations(rng: np.random.Generator, count: int, dimension: int = 3) -> np.ndarray:
    if dimension == 3:
        return Rotation.from_quat(rng.normal(size=(count, 4))).as_matrix()
    matrices = np.linalg.qr(rng.normal(size=(count, dimension, dimension)))[0]
    matrices[..., 0] *= np.linalg.det(matrices)[:, None]
    return matrices


def turned_copies(shape: np.ndarray, frames: int, noise: float = 0.1, seed: int = 1) -> np.ndarray:
    """Noisy copies of a shape, each randomly turned and shifted, in an ordinary NumPy array."""
    rng = np.random.default_rng(seed)
    out = np.empty((frames, *shape.shape), shape.dtype)
    step = max(1, (1 << 22) // shape.size)
    for start in range(0, frames, step):
        part = out[start : start + step]
        noisy = shape + noise * rng.standard_normal(part.shape, np.float32)
        part[:] = noisy @ rotations(rng, len(part), shape.shape[-1]).astype(shape.dtype)
        part += rng.standard_normal((len(part), 1, shape.shape[-1]), np.float32)
    return out


def trajectory(
    frames: int, atoms: int, dtype: Any = np.float32, dimension: int = 3
) -> tuple[np.ndarray, np.ndarray]:
    target = np.random.default_rng(0).normal(size=(atoms, dimension)).astype(dtype)
    return turned_copies(target, frames), target


def adenylate_kinase(count: int | None = None, atoms: str = "name CA", seed: int = 0) -> np.ndarray:
    """The 98 frames of its opening, or `count` drawn from them with 0.15 Å of thermal noise."""
    with qj.io.open_trajectory(DCD, PSF, select=atoms) as run:
        real = run[:]
    if count is None:
        return real
    rng = np.random.default_rng(seed)
    frames = real[rng.integers(len(real), size=count)]
    for part in np.array_split(frames, 1 + count // 10_000):
        part += 0.15 * rng.standard_normal(part.shape, np.float32)
    return frames


def kabsch(xp: Any, mobile: Any, target: Any) -> Any:
    """`mobile` superposed by SVD, with `xp` as NumPy or jax.numpy."""
    centre = target.mean(-2, keepdims=True)
    x = mobile - mobile.mean(-2, keepdims=True)
    exact = {} if xp is np else {"precision": "highest"}
    u, _, vt = xp.linalg.svd(xp.einsum("...ni,...nj->...ij", x, target - centre, **exact))
    last = u[..., -1:] * xp.sign(xp.linalg.det(u) * xp.linalg.det(vt))[..., None, None]
    rotation = xp.matmul(xp.concatenate([u[..., :-1], last], -1), vt, **exact)
    return xp.matmul(x, rotation, **exact) + centre


def kabsch_rmsd(xp: Any, mobile: Any, target: Any) -> Any:
    return xp.sqrt(((kabsch(xp, mobile, target) - target) ** 2).sum(-1).mean(-1))


def singular_value_rmsd(mobile: Array, target: Array) -> Array:
    """The fastest way to use the SVD. It finds no rotation, and loses digits on a close fit."""
    x, y = mobile - mobile.mean(-2, keepdims=True), target - target.mean(-2, keepdims=True)
    covariance = jnp.einsum("...ni,...nj->...ij", x, y, precision="highest")
    values = jnp.linalg.svd(covariance, compute_uv=False)
    score = values[..., :-1].sum(-1) + jnp.sign(jnp.linalg.det(covariance)) * values[..., -1]
    return jnp.sqrt(((x**2).sum((-2, -1)) + (y**2).sum((-2, -1)) - 2 * score) / x.shape[-2])


def exact_rmsd(mobile: np.ndarray, target: np.ndarray) -> np.ndarray:
    return kabsch_rmsd(np, mobile.astype(np.float64), target.astype(np.float64))


def sample(length: int, count: int = 300) -> np.ndarray:
    """Items to check, from the first to the last."""
    return np.unique(np.linspace(0, length - 1, count).astype(np.int64))


def frame_pairs(sets: int, frames: int, dimension: int = 3) -> tuple[np.ndarray, np.ndarray]:
    """Random unit quaternions in float32, and each set's turned as a whole, with noise."""
    rng, shape = np.random.default_rng(0), (sets, frames, *[2] * (dimension == 4), 4)
    mobile = rng.standard_normal(shape, np.float32)
    turns = rng.standard_normal((sets, 1, *shape[2:]), np.float32)
    turns /= np.linalg.norm(turns, axis=-1, keepdims=True)
    noisy = turns + 0.07 * rng.standard_normal(shape, np.float32)
    target = np.array(qj.quaternion.multiply(noisy, mobile))
    mobile, target = (x / np.linalg.norm(x, axis=-1, keepdims=True) for x in (mobile, target))
    return mobile, target


def as_matrices(frames: np.ndarray) -> np.ndarray:
    """From `(sets, frames, 4)` or `(sets, frames, 2, 4)`."""
    if frames.ndim == 3:
        return np.array(qj.quaternion.to_matrix(frames))
    return np.array(qj.quaternion.pair_to_matrix(frames))
