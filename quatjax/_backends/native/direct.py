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

# Beside so many weights the usual checks take no time, and they can leave them to the kernel.
_MANY_WEIGHTS = 1 << 14


def run(plan: Plan, operands: dict[str, Array]) -> Results | None:
    builds = library.builds()
    for array in operands.values():
        if type(array) is not np.ndarray:
            return None
    target = operands["target"]
    shape = target.shape
    if builds is None or shape[-1:] not in plan.last_axes:
        return None
    is_small = len(shape) == 2 and target.size <= library.SMALL_ITEM
    if "mobile" in operands:
        is_small = is_small and operands["mobile"].ndim == 2
    if plan.could_be_poses and any(x.shape[-2:] in POSE_SHAPES for x in operands.values()):
        return None
    if "weights" in operands and operands["weights"].size > _MANY_WEIGHTS:
        return None
    if plan.numbers:
        operands |= plan.numbers
    build = builds.for_small_item if is_small else builds.fastest
    try:
        return build.run_if_ordinary(plan.name, operands, plan.options, plan.wanted.copy(), HOST)
    except (ValueError, TypeError):
        return None
