"""Figures of fits, frames and quaternions. Needs the `plot` extra."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from quatjax import quaternion
from quatjax._alignment import Alignment
from quatjax._api import align, rmsd
from quatjax._checks import shapes
from quatjax._math.arrays import ArrayLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mpl_toolkits.mplot3d import Axes3D

__all__ = ["overlay", "quaternion_ball", "triads"]

try:
    from matplotlib import pyplot as _pyplot
except ImportError as error:
    raise ImportError(
        f'quatjax.plot needs matplotlib ({error}); in the source folder, run: pip install ".[plot]"'
    ) from error


def _axes_3d(ax: "Axes3D | None") -> "Axes3D":
    return _pyplot.figure().add_subplot(projection="3d") if ax is None else ax


def overlay(
    mobile: ArrayLike, target: ArrayLike, fit: Alignment | None = None, *, connect: bool = True
) -> "Figure":
    """Draws one pair of `(N, 2)` or `(N, 3)` point sets before and after a fit. Returns the figure.

    `fit` defaults to the best rigid one. `connect` joins successive points, as for a backbone.

    >>> from quatjax import plot
    >>> [ax.get_title() for ax in plot.overlay(np.eye(3) + [0, 3, 4], np.eye(3)).axes]
    ['before: RMSD 5.000', 'after: RMSD 0.000']
    """
    mobile, target = shapes.drawable(mobile=mobile, target=target)
    mode: Literal["2d", "3d"] = "2d" if mobile.shape[-1] == 2 else "3d"
    (moved,) = shapes.drawable(moved=(fit or align(mobile, target, mode)).apply(mobile))
    figure, axes = _pyplot.subplots(
        1, 2, figsize=(9, 4.5), subplot_kw={"projection": "3d" if mode == "3d" else None}
    )
    for ax, name, points in zip(axes, ("before", "after"), (mobile, moved)):
        for label, drawn in (("target", target), ("mobile", points)):
            ax.plot(*drawn.T, ".-" if connect else ".", markersize=4, linewidth=1, label=label)
        ax.set_title(f"{name}: RMSD {rmsd(points, target, mode, fit=False):.3f}")
        ax.set_aspect("equal", adjustable="datalim")
    axes[0].legend()
    return figure


def triads(
    frames: ArrayLike,
    origins: ArrayLike = (0, 0, 0),
    *,
    length: float = 1.0,
    ax: "Axes3D | None" = None,
) -> "Axes3D":
    """Draws the x, y and z axes of frames in red, green and blue. Returns the 3D axes `ax`.

    `frames` are quaternions `(..., 4)` or matrices `(..., 3, 3)`, and `origins` `(..., 3)`.

    >>> from quatjax import plot
    >>> len(plot.triads([1, 0, 0, 0]).lines)
    3
    """
    frames = shapes.shaped("frames", frames, (4,), (3, 3))
    frames = quaternion.to_matrix(frames) if frames.shape[-1] == 4 else frames
    checked = shapes.broadcastable({"frames": (3, 3), "origins": (3,)}, (frames, origins))
    matrices, starts = map(np.asarray, checked)
    ax = _axes_3d(ax)
    for column, colour in enumerate(("tab:red", "tab:green", "tab:blue")):
        ends = starts + length * matrices[..., column]
        # NaN lifts the pen between one axis and the next.
        strokes = np.stack(np.broadcast_arrays(starts, ends, np.nan), -2)
        ax.plot(*strokes.reshape(-1, 3).T, color=colour, linewidth=1)
    ax.set_aspect("equal")
    return ax


def quaternion_ball(
    quaternions: ArrayLike, *, ax: "Axes3D | None" = None, **style: object
) -> "Axes3D":
    """Draws `(..., 4)` rotations as points in the unit ball. Returns the 3D axes `ax`.

    Each point is (x, y, z) of the unit quaternion with w >= 0. So the identity is the centre, and
    half turns lie on the surface, where opposite points are the same. `style` goes to `scatter`.

    >>> from quatjax import plot
    >>> plot.quaternion_ball(qj.quaternion.random(jax.random.key(0), 100), s=4).get_zlabel()
    'z'
    """
    q = np.asarray(shapes.shaped("quaternions", quaternions, (4,))).reshape(-1, 4)
    points = q[:, 1:] / np.copysign(np.linalg.norm(q, axis=1), q[:, 0])[:, None]
    ax = _axes_3d(ax)
    angle = np.linspace(0, 2 * np.pi, 100)
    for shift in range(3):
        circle = np.roll([np.cos(angle), np.sin(angle), 0 * angle], shift, 0)
        ax.plot(*circle, color="0.75", linewidth=0.6)
    ax.scatter(*points.T, **style)
    ticks = (-1, 0, 1)
    ax.set(xlabel="x", ylabel="y", zlabel="z", xticks=ticks, yticks=ticks, zticks=ticks)
    ax.set_box_aspect((1, 1, 1))
    return ax
