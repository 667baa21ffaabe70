"""The result of a fit."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax import _algebra as la
from quatjax import _inputs
from quatjax._derivatives import shortcut, with_value
from quatjax._inputs import ArrayLike
from quatjax._kernels.borrowing import Operand, dense
from quatjax._kernels.points import transform_points
from quatjax._kernels.seam import with_rank
from quatjax._kernels.sums import transform
from quatjax._launch import launch
from quatjax._solve import finite_or_zero


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Alignment:
    """The best fit of each item of a batch. An immutable pytree.

    Every field has the batch shape in front, and D is the dimension of space.

    Attributes:
        rotation: `(D, D)`. `target ≈ scale * mobile @ rotation.T + translation` for points, and
            `target ≈ rotation @ mobile` for frames.
        translation: `(D,)`; zero for frames.
        scale: 1 unless `scale=True` was asked for.
        quaternion: `(4,)` in 3D, the left and right pair `(2, 4)` in 4D, and the cosine and sine
            of half the angle `(2,)` in 2D. Its first component is not negative.
        rmsd: The weighted root mean square residual: a length for points and "combined", and a
            rotation angle in radians for frames.
        score: The optimum of the measure, summed over the weights.
        gap: How well the data determine the rotation, from 0 (not unique) to 1.
        reflected: `rotation` has determinant -1. With R the matrix of `quaternion`, it is then
            -R in 3D, and R with its last column negated in 2D and 4D.
        valid: False for an item that is not finite, is empty, or did not converge.

    >>> square = [[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]]
    >>> fit = qj.align(square, np.array(square) + [3.0, 4.0], "2d")
    >>> print(fit.translation)
    [3. 4.]
    """

    rotation: Array
    translation: Array
    scale: Array
    quaternion: Array
    rmsd: Array
    score: Array
    gap: Array
    reflected: Array
    valid: Array

    def apply(self, points: ArrayLike) -> Array:
        """Moves `(..., M, D)` points, or one `(D,)` point. Leading axes broadcast with the batch.

        >>> fit = qj.align(np.eye(3), np.eye(3) + 1)
        >>> print(np.asarray(fit.apply([[1.0, 2.0, 3.0]])).round(3))
        [[2. 3. 4.]]
        """
        checked = _inputs.points_to_move(points, self.rotation)
        if checked.ndim == 1:
            return self.apply(checked[None])[..., 0, :]
        return launch(_apply, (checked, self.rotation, self.translation, self.scale), (2, 2, 1, 0))

    def apply_frames(self, frames: ArrayLike) -> Array:
        """Turns frames, and returns them in the form that they came in.

        They are matrices `(..., M, D, D)`, quaternions `(..., M, 4)` in 3D, or pairs
        `(..., M, 2, 4)` in 4D. No quaternion describes a mirrored frame, so a reflected item gives
        NaN for those.

        >>> fit = qj.align([[1.0, 0, 0, 0]], [[0.0, 0, 0, 1]], "qfa")
        >>> print(abs(fit.apply_frames([[1.0, 0, 0, 0]])).round(3))
        [[0. 0. 0. 1.]]
        """
        return launch(turn_frames, (self, _inputs.frames_to_turn(frames, self.rotation)))

    @jax.jit
    def inverse(self) -> "Alignment":
        """The fit that undoes this one. Its `rmsd` is measured in the mobile set's units.

        >>> print(qj.align(np.eye(3), np.eye(3) + 1).inverse().translation.round(3))
        [-1. -1. -1.]
        """
        dimension = self.rotation.shape[-1]
        q = la.split_quaternion(self.quaternion, dimension)
        undone = la.conjugate(q) if dimension < 4 else la.conjugate(q[:4]) + la.conjugate(q[4:])
        if dimension != 3:
            # The mirror of the last axis has to pass back through the proper factor.
            passed = q if dimension == 2 else [*q[4:7], -q[7], *q[:3], -q[3]]
            undone = la.canonical(la.select(self.reflected, passed, undone))
        back = la.matvec(la.split_matrix(self.rotation.mT), la.split(self.translation))
        return dataclasses.replace(
            self,
            rotation=self.rotation.mT,
            translation=-la.join(back) / self.scale[..., None],
            scale=1 / self.scale,
            quaternion=la.join_quaternion(undone),
            rmsd=self.rmsd / self.scale,
        )


def _moved(points: Array, rotation: Array, translation: Array, scale: Array) -> Array:
    points = with_rank(points, max(points.ndim, rotation.ndim))
    scale = with_rank(scale, points.ndim - 2)
    operands = (points, rotation, translation, scale)
    # In pure JAX, so that it fuses with the loss rather than filling an array of its own.
    ranked = map(with_rank, operands, (points.ndim, points.ndim, points.ndim - 1, scale.ndim))
    value = transform_points.reference(*lax.stop_gradient(tuple(ranked)))["points"]
    # Padding moves too, and its NaN must not reach the derivative of the rotation.
    # Told from the operands, so that XLA need not keep `value` for the way back.
    usable = jnp.isfinite(la.total(la.split(points)) + scale[..., None])[..., None]
    points, rotation, translation, scale = finite_or_zero(operands)
    shift = transform(jnp.ones_like(points[..., :1]), translation[..., None, :])
    moved = transform(points, scale[..., None, None] * rotation.mT) + shift
    return with_value(value, jnp.where(usable, moved, 0))


def move_points(points: Operand, rotation: Array, translation: Array, scale: Array) -> Array:
    return shortcut(
        lambda *operands: transform_points(*operands)["points"],
        lambda points, *motion: _moved(dense(points), *motion),
        points,
        rotation,
        translation,
        scale,
    )


@jax.jit
def _apply(*operands: Array) -> Array:
    dtype = _inputs.working_dtype(*operands)
    return move_points(*(_inputs.cast(x, dtype) for x in operands))


@jax.jit
def turn_frames(fit: Alignment, frames: Array) -> Array:
    dimension = fit.rotation.shape[-1]
    frame_axes = (-1,) if dimension == 3 and frames.shape[-1] == 4 else (-2, -1)
    missing = frames.ndim - len(frame_axes) - 1 - fit.scale.ndim
    fit = jax.tree.map(lambda x: with_rank(x, x.ndim + max(missing, 0)), fit)
    frames = with_rank(frames, frames.ndim + max(-missing, 0))
    frames = frames.astype(_inputs.working_dtype(frames, fit.rotation))
    safe = finite_or_zero(frames)
    if frames.shape[-2:] == (dimension, dimension):
        rotation = la.split_matrix(finite_or_zero(fit.rotation)[..., None, :, :])
        turned = la.join_matrix(la.matmul(rotation, la.split_matrix(safe)))
        usable = jnp.ones_like(fit.reflected)
    else:
        q = [x[..., None] for x in la.split_quaternion(finite_or_zero(fit.quaternion), dimension)]
        f = la.split_quaternion(safe, dimension)
        halves = map(la.multiply, la.halves(q), la.halves(f))
        turned, usable = la.join_quaternion([x for half in halves for x in half]), ~fit.reflected
    usable = (usable & ~jnp.isnan(fit.scale))[..., None] & jnp.isfinite(frames).all(frame_axes)
    return jnp.where(jnp.expand_dims(usable, frame_axes), turned, jnp.nan)
