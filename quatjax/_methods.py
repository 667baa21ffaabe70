"""What the methods of an `Alignment` do: check the input, then run one job on the fit's fields."""

import numpy as np

from quatjax._algorithms import fits
from quatjax._backends import routes
from quatjax._backends.routes import NO_HINTS, Hints
from quatjax._backends.torch.steps import one_step
from quatjax._core import rounding
from quatjax._core.arrays import Array, ArrayLike
from quatjax._core.checks import motions as checks
from quatjax._core.problem import FIELDS, MOTION, Results


@one_step
def apply(fit: Results, is_numpys: bool, points: ArrayLike, ids: ArrayLike | None) -> Array:
    checked, segments = checks.points_to_move(points, fit["rotation"], ids)
    is_single = checked.ndim == 1
    checked = checked[None] if is_single else checked
    route = routes.of_a_fit(fit["rotation"], is_numpys, checked)
    hints = Hints(points=[checked], check_rounding=rounding.check_moved, segments=segments)
    motion = {name: fit[name] for name in MOTION}
    moved = route.run(fits.move_points, hints, checked, motion, segments)
    return route.as_given(moved[..., 0, :] if is_single else moved, checked)


@one_step
def apply_frames(fit: Results, is_numpys: bool, frames: ArrayLike) -> Array:
    checked = checks.frames_to_turn(frames, fit["rotation"])
    route = routes.of_a_fit(fit["rotation"], is_numpys, checked)
    return route.as_given(route.run(fits.turn_frames, NO_HINTS, fit, checked), checked)


def _positions(poses: np.ndarray) -> np.ndarray:
    return poses[..., : poses.shape[-1] - 1, -1]


def _check_positions(given: Array, counted: np.ndarray | None, moved: np.ndarray) -> None:
    rounding.check_moved(given, counted, _positions(moved))


@one_step
def apply_poses(fit: Results, is_numpys: bool, poses: ArrayLike) -> Array:
    checked = checks.poses_to_move(poses, fit["rotation"])
    route = routes.of_a_fit(fit["rotation"], is_numpys, checked)
    positions = [_positions(checked)] if isinstance(checked, np.ndarray) else []
    hints = Hints(points=positions, check_rounding=_check_positions)
    return route.as_given(route.run(fits.move_poses, hints, fit, checked), checked)


@one_step
def matrix(fit: Results, is_numpys: bool) -> Array:
    route = routes.of_a_fit(fit["rotation"], is_numpys, None)
    return route.run(fits.homogeneous_matrix, NO_HINTS, fit)


@one_step
def inverse(fit: Results, is_numpys: bool) -> tuple[Array, ...]:
    fields = routes.of_a_fit(fit["rotation"], is_numpys, None).run(fits.inverse, NO_HINTS, fit)
    return tuple(fields[name] for name in FIELDS)
