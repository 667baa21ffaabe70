"""The commonest call, straight to C++: the usual checks would take longer than fitting one pair.

C++ checks types, shapes and layout by itself, and whatever it declines takes the usual way.
"""

import numpy as np

from quatjax._backends.native import library
from quatjax._backends.native.calls import HOST
from quatjax._core.problem import Results

_RIGID = {"fit": True, "center": True}


def fit(wanted: dict[str, None], mobile: np.ndarray, target: np.ndarray) -> Results | None:
    """The `wanted` results of a rigid fit of 3D points, or None."""
    builds = library.builds()
    if builds is None or type(target) is not np.ndarray or target.shape[-1:] != (3,):
        return None
    small = mobile.size <= library.SMALL_ITEM and mobile.ndim == target.ndim == 2
    run = (builds.for_small_item if small else builds.fastest).run
    try:
        return run("fit_points", {"mobile": mobile, "target": target}, _RIGID, wanted.copy(), HOST)
    except ValueError:
        return None
