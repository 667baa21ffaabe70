"""Sends a planned call on NumPy arrays straight to C++.

C++ checks types, shapes and weights by itself, and whatever it declines takes the usual way.
"""

import numpy as np

from quatjax._backends.native import library
from quatjax._backends.native.calls import HOST
from quatjax._core.arrays import Array
from quatjax._core.checks.plans import Plan
from quatjax._core.checks.poses import POSE_SHAPES
from quatjax._core.problem import Results


def _could_be_poses(array: Array) -> bool:
    return type(array) is np.ndarray and array.shape[-2:] in POSE_SHAPES


def run(plan: Plan, operands: dict[str, Array]) -> Results | None:
    builds, target = library.builds(), operands["target"]
    mobile = operands.get("mobile", target)
    if builds is None or not (type(mobile) is type(target) is np.ndarray):
        return None
    if target.shape[-1:] not in plan.last_axes:
        return None
    if plan.could_be_poses and any(_could_be_poses(x) for x in operands.values()):
        return None
    is_small = mobile.ndim == target.ndim == 2 and mobile.size <= library.SMALL_ITEM
    build = builds.for_small_item if is_small else builds.fastest
    operands = operands | plan.numbers if plan.numbers else operands
    try:
        return build.run_if_ordinary(plan.name, operands, plan.options, plan.wanted.copy(), HOST)
    except (ValueError, TypeError):
        return None
