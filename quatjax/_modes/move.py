"""Moves points by a rotation, a translation and a scale."""

import math

from quatjax._core import linalg
from quatjax._core.arrays import Array, finite_or_zero, is_finite, ones_like, where, with_rank
from quatjax._core.grouping import Grouping
from quatjax._core.problem import MOTION, Results
from quatjax._core.segments import Segmented, Segments


def moved(grouping: Grouping, points: Array, motion: Results) -> Array:
    matrix = motion["scale"][..., None, None] * motion["rotation"].mT
    result = grouping.transform(points, matrix) + grouping.spread(motion["translation"], 1)
    return grouping.unless_padding(result, points)


def moved_differentiably(grouping: Grouping, points: Array, motion: Results) -> Array:
    """Masked-out points move too, and their NaN must not reach the derivative of the motion."""
    usable = is_finite(linalg.total(linalg.split(points)) + grouping.spread(motion["scale"]))
    finite, rotation, translation, scale = finite_or_zero(
        [points, *(motion[name] for name in MOTION)]
    )
    # As a product, so that its transpose is a sum of the grouping's too.
    shift = grouping.transform(ones_like(finite[..., :1]), translation[..., None, :])
    turned = grouping.transform(finite, scale[..., None, None] * rotation.mT)
    return grouping.unless_padding(where(usable[..., None], turned + shift, math.nan), points)


def moved_in_segments(points: Array, motion: Results, segments: Segments) -> Array:
    """Each point by its own item's motion."""
    rank = max(points.ndim - 2, motion["scale"].ndim - 1, segments.ids.ndim - 1)
    own = {k: with_rank(motion[k], rank + 1 + axes) for k, axes in zip(MOTION, (2, 1, 0))}
    grouping = Segmented(segments._replace(ids=with_rank(segments.ids, rank + 1)))
    return moved_differentiably(grouping, with_rank(points, rank + 2), own)
