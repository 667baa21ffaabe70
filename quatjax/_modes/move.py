"""Moves points by a rotation, a translation and a scale."""

import math

from quatjax._core import linalg
from quatjax._core.arrays import Array, finite_or_zero, is_finite, ones_like, where
from quatjax._core.grouping import Grouping
from quatjax._core.problem import MOTION, Results


def moved(grouping: Grouping, points: Array, motion: Results) -> Array:
    matrix = motion["scale"][..., None, None] * motion["rotation"].mT
    return grouping.transform(points, matrix) + grouping.spread(motion["translation"], 1)


def moved_differentiably(grouping: Grouping, points: Array, motion: Results) -> Array:
    """Padding moves too, and its NaN must not reach the derivative of the motion."""
    usable = is_finite(linalg.total(linalg.split(points)) + grouping.spread(motion["scale"]))
    points, rotation, translation, scale = finite_or_zero(
        [points, *(motion[name] for name in MOTION)]
    )
    # As a product, so that its transpose is a sum of the grouping's too.
    shift = grouping.transform(ones_like(points[..., :1]), translation[..., None, :])
    turned = grouping.transform(points, scale[..., None, None] * rotation.mT)
    return where(usable[..., None], turned + shift, math.nan)
