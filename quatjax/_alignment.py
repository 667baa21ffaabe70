"""The result of a fit. Pickles of format version 1 look for its class in this module."""

import dataclasses
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import numpy as np

from quatjax._backends import choose, routes
from quatjax._backends.routes import ONE_KERNEL, JobTraits
from quatjax._backends.torch.graph_node import graph_node
from quatjax._checks import motions as checks
from quatjax._checks import rounding
from quatjax._kernels.backend import Backend
from quatjax._math.arrays import Array, ArrayLike, is_jax_array, is_tensor, is_traced
from quatjax._math.operands import FIELDS, FLAGS, MOTION, Results, Segments
from quatjax._modes.motions import algebra
from quatjax._modes.motions.frames import TURN, move_poses, turn_frames
from quatjax._modes.motions.points import move_points

# The array type of the library that made a fit.
Field = TypeVar("Field")


def _moved(
    backend: Backend, data: Array, motion: Results, segments: Segments | None, move: Callable
) -> Array:
    return move(backend, *backend.readable((data, motion)), segments)


@graph_node
def _apply(fit: Results, is_numpys: bool, points: ArrayLike, *ragged: Array) -> Array:
    checked, segments = checks.points_to_move(points, fit["rotation"], checks.Ragged(*ragged))
    is_single = checked.ndim == 1
    checked = checked[None] if is_single else checked
    route = routes.of_a_fit(fit["rotation"], is_numpys, checked)
    traits = JobTraits(points=[checked], check_rounding=rounding.check_moved, segments=segments)
    motion = {name: fit[name] for name in MOTION}
    moved = route.run(_moved, traits, checked, motion, segments, move=move_points)
    return route.as_given(moved[..., 0, :] if is_single else moved, checked)


@graph_node
def _apply_frames(fit: Results, is_numpys: bool, frames: ArrayLike, *ragged: Array) -> Array:
    checked, segments = checks.frames_to_turn(frames, fit["rotation"], checks.Ragged(*ragged))
    motion = {name: fit[name] for name in TURN}
    route = routes.of_a_fit(fit["rotation"], is_numpys, checked)
    turned = route.run(_moved, ONE_KERNEL, checked, motion, segments, move=turn_frames)
    return route.as_given(turned, checked)


def _positions(poses: np.ndarray) -> np.ndarray:
    return poses[..., : poses.shape[-1] - 1, -1]


def _check_positions(given: Array, counted: np.ndarray | None, moved: np.ndarray) -> None:
    rounding.check_moved(given, counted, _positions(moved))


@graph_node
def _apply_poses(fit: Results, is_numpys: bool, poses: ArrayLike, *ragged: Array) -> Array:
    checked, segments = checks.poses_to_move(poses, fit["rotation"], checks.Ragged(*ragged))
    motion = {name: fit[name] for name in MOTION}
    route = routes.of_a_fit(fit["rotation"], is_numpys, checked)
    positions = [_positions(checked)] if isinstance(checked, np.ndarray) else []
    traits = JobTraits(points=positions, check_rounding=_check_positions, segments=segments)
    moved = route.run(_moved, traits, checked, motion, segments, move=move_poses)
    return route.as_given(moved, checked)


@graph_node
def _matrix(fit: Results, is_numpys: bool) -> Array:
    route = routes.of_a_fit(fit["rotation"], is_numpys, None)
    return route.run(algebra.homogeneous_matrix, ONE_KERNEL, fit)


@graph_node
def _inverse(fit: Results, is_numpys: bool) -> tuple[Array, ...]:
    fields = routes.of_a_fit(fit["rotation"], is_numpys, None).run(algebra.inverse, ONE_KERNEL, fit)
    return tuple(fields[name] for name in FIELDS)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Alignment(Generic[Field]):
    """The best fit of each item of a batch. An immutable pytree.

    Every field has the batch shape in front, and D is the dimension of space. `fit[index]` takes
    the fits at that index of the batch. The fields, and the results of the methods, are NumPy
    arrays for a fit from `quatjax.numpy`, tensors for one from `quatjax.torch`, and else JAX
    arrays.

    Attributes:
        rotation: `(D, D)`. `target ≈ scale * mobile @ rotation.T + translation` for points, and
            `target ≈ rotation @ mobile` for frames.
        translation: `(D,)`; zero for frames.
        scale: 1 unless a `scale` was asked for.
        quaternion: `(4,)` in 3D, the left and right pair `(2, 4)` in 4D, and the cosine and sine
            of half the angle `(2,)` in 2D. Its first component is not negative.
        rmsd: The weighted root mean square residual: a length for points and "combined", and a
            rotation angle in radians for frames.
        score: The optimum of the measure, summed over the weights. With a `loss`, it and `gap`
            are those of the least-squares fit with the weights that the loss has settled on.
        gap: How well the data determine the rotation, from 0 (not unique) to 1.
        reflected: `rotation` has determinant -1. With R the matrix of `quaternion`, it is then
            -R in 3D, and R with its last column negated in 2D and 4D.
        valid: False for an item that is not finite, is empty, or did not converge.

    >>> square = [[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]]
    >>> fit = qj.align(square, np.array(square) + [3.0, 4.0], "2d")
    >>> print(fit.translation)
    [3. 4.]
    """

    rotation: Field
    translation: Field
    scale: Field
    quaternion: Field
    rmsd: Field
    score: Field
    gap: Field
    reflected: Field
    valid: Field
    _: dataclasses.KW_ONLY
    # The fields' type cannot tell: a fit from JAX holds NumPy arrays after jax.device_get.
    _from_numpy: dataclasses.InitVar[bool] = False

    def __post_init__(self, _from_numpy: bool) -> None:
        if _from_numpy:
            self.__dict__["_from_numpy"] = True
        if not is_tensor(self.rotation):
            _register_pytree_if_needed(_from_numpy)

    def __setstate__(self, state: Results) -> None:
        self.__dict__.update(state)
        if is_tensor(self.rotation):
            register_with_torch()
        else:
            _register_pytree_if_needed(self._is_numpys())

    def _is_numpys(self) -> bool:
        return "_from_numpy" in self.__dict__

    def _fields(self) -> Results:
        return {name: getattr(self, name) for name in FIELDS}

    def _with(self, fields: Results) -> "Alignment[Field]":
        return Alignment(**fields, _from_numpy=self._is_numpys())

    def apply(
        self,
        points: ArrayLike,
        *,
        segment_ids: ArrayLike | None = None,
        num_segments: int | None = None,
    ) -> Field:
        """Moves `(..., M, D)` points, or one `(D,)` point. Leading axes broadcast with the batch.

        With `segment_ids` `(M,)`, each point is moved by the fit of its own item, and padding stays
        where it is. `num_segments` is the length of the fit's last batch axis, and may be left out.

        >>> fit = qj.align(np.eye(3), np.eye(3) + 1)
        >>> print(np.asarray(fit.apply([[1.0, 2.0, 3.0]])).round(3))
        [[2. 3. 4.]]
        """
        return _apply(self._fields(), self._is_numpys(), points, segment_ids, num_segments)

    def apply_frames(
        self,
        frames: ArrayLike,
        *,
        segment_ids: ArrayLike | None = None,
        num_segments: int | None = None,
    ) -> Field:
        """Turns frames, and returns them in the form that they came in.

        They are matrices `(..., M, D, D)`, quaternions `(..., M, 4)` in 3D, or pairs
        `(..., M, 2, 4)` in 4D. No quaternion describes a mirrored frame, so a reflected item gives
        NaN for those. `segment_ids` works as in `apply`.

        >>> fit = qj.align([[1.0, 0, 0, 0]], [[0.0, 0, 0, 1]], "qfa")
        >>> print(abs(fit.apply_frames([[1.0, 0, 0, 0]])).round(3))
        [[0. 0. 0. 1.]]
        """
        return _apply_frames(self._fields(), self._is_numpys(), frames, segment_ids, num_segments)

    def apply_poses(
        self,
        poses: ArrayLike,
        *,
        segment_ids: ArrayLike | None = None,
        num_segments: int | None = None,
    ) -> Field:
        """Moves homogeneous poses `(..., M, D + 1, D + 1)`, with or without their last row.

        A pose's position moves as a point does. Its axes are turned, and not scaled.
        `segment_ids` works as in `apply`.

        >>> fit = qj.align(np.eye(3), 2 * np.eye(3) + 1, scale=True)
        >>> print(np.asarray(fit.apply_poses(np.eye(4)[None])[0]).round(3) + 0)
        [[1. 0. 0. 1.]
         [0. 1. 0. 1.]
         [0. 0. 1. 1.]
         [0. 0. 0. 1.]]
        """
        return _apply_poses(self._fields(), self._is_numpys(), poses, segment_ids, num_segments)

    @property
    def matrix(self) -> Field:
        """The motion as a homogeneous matrix `(..., D + 1, D + 1)`, which acts on column vectors.

        The scale is in it.

        >>> fit = qj.align(np.eye(3), 2 * np.eye(3) + 1, scale=True)
        >>> print(np.asarray(fit.matrix[0]).round(3) + 0)
        [2. 0. 0. 1.]
        """
        return _matrix(self._fields(), self._is_numpys())

    def inverse(self) -> "Alignment[Field]":
        """The fit that undoes this one. Its `rmsd` is measured in the mobile set's units.

        Nothing undoes a scale of 0, so such an item is NaN and not `valid`.

        >>> print(qj.align(np.eye(3), np.eye(3) + 1).inverse().translation.round(3))
        [-1. -1. -1.]
        """
        return self._with(dict(zip(FIELDS, _inverse(self._fields(), self._is_numpys()))))

    def _tensors(self, method: str) -> Results:
        if not is_tensor(self.rotation):
            raise TypeError(
                f"{method} is for a fit from quatjax.torch, and this one holds no tensors"
            )
        return self._fields()

    def detach(self) -> "Alignment[Field]":
        """A fit from `quatjax.torch`, cut off from autograd.

        >>> import torch
        >>> fit = qj.torch.align(torch.eye(3, requires_grad=True), torch.eye(3))
        >>> fit.detach().rmsd.requires_grad
        False
        """
        return self._with({name: x.detach() for name, x in self._tensors("detach").items()})

    def to(self, *arguments: object, **keywords: object) -> "Alignment[Field]":
        """A fit from `quatjax.torch` on another device or in another precision, as `Tensor.to`.

        `valid` and `reflected` stay boolean.

        >>> import torch
        >>> fit = qj.torch.align(torch.eye(3), torch.eye(3)).to(torch.float64)
        >>> print(fit.rotation.dtype, fit.valid.dtype)
        torch.float64 torch.bool
        """
        moved = {name: x.to(*arguments, **keywords) for name, x in self._tensors("to").items()}
        return self._with(moved | {name: moved[name].bool() for name in FLAGS})

    def __getitem__(self, index: Array) -> "Alignment[Field]":
        parts = index if isinstance(index, tuple) else (index,)
        parts = tuple(
            np.asarray(part) if isinstance(part, list) and part else part for part in parts
        )
        batch = self._fields()["scale"].shape
        known = not any(is_jax_array(part) and is_traced(part) for part in parts)
        known = known and not is_tensor(self.scale)
        if known and all(isinstance(length, int) for length in batch):
            # JAX would clamp an index that is out of range. NumPy raises IndexError.
            np.broadcast_to(False, batch)[parts]

        def indexed(field: Array) -> Array:
            chosen = field[(*parts, *[slice(None)] * (field.ndim - len(batch)))]
            return np.asarray(chosen) if isinstance(chosen, np.generic) else chosen

        return self._with({name: indexed(x) for name, x in self._fields().items()})

    def __iter__(self) -> Iterator["Alignment[Field]"]:
        if not (batch := self._fields()["scale"].shape):
            raise TypeError("this is a single fit, and not a batch; use its fields by name")
        return map(self.__getitem__, range(batch[0]))

    def __repr__(self: "Alignment[Array]") -> str:
        # JAX's tree functions also build this class with other things than arrays in it.
        if not all(hasattr(x, "shape") for x in self._fields().values()) or self.rotation.ndim < 2:
            return f"Alignment({', '.join(f'{k}={v!r}' for k, v in self._fields().items())})"
        facts = [
            f"{self.rotation.shape[-1]}D",
            f"batch {tuple(self.scale.shape)}",
            str(self.rmsd.dtype),
        ]
        readable = isinstance(self.rmsd, np.ndarray | np.generic) or (
            is_jax_array(self.rmsd) and not is_traced(self.rmsd) and self.rmsd.is_fully_addressable
        )
        if readable:
            valid = np.asarray(self.valid, bool)
            rmsd = np.asarray(self.rmsd)[valid]
            if rmsd.size:
                upper = f" to {rmsd.max():.4g}" if rmsd.size > 1 else ""
                facts.append(f"rmsd {rmsd.min():.4g}{upper}")
            facts.append(f"{rmsd.size} of {valid.size} valid")
        return f"Alignment({', '.join(facts)})"


# Pickles then hold the public name, which no later layout can move.
Alignment.__module__ = "quatjax"


@functools.cache
def register_with_torch() -> None:
    choose.torch_backend().register_container(Alignment, FIELDS, "quatjax.Alignment")


@functools.cache
def _register_pytree() -> None:
    import jax

    jax.tree_util.register_dataclass(Alignment, FIELDS, ())


def _register_pytree_if_needed(is_numpys: bool) -> None:
    """A fit from `quatjax.numpy` must not import JAX."""
    if not is_numpys or "jax" in sys.modules:
        _register_pytree()


def from_numpy(fields: Results) -> Alignment:
    """The constructor of a frozen class would take as long as fitting one pair."""
    fit = object.__new__(Alignment)
    fit.__dict__.update(fields, _from_numpy=True)
    _register_pytree_if_needed(True)
    return fit


_register_pytree_if_needed(True)
