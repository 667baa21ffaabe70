"""The methods of the paper. Each reduces its data to a small matrix, and solves that."""

from quatjax._modes.combined import COMBINED
from quatjax._modes.frames.mode3d import FRAMES_3D
from quatjax._modes.frames.mode4d import FRAMES_4D
from quatjax._modes.mode import Mode
from quatjax._modes.points.mode import DEVIATION, FIT_POINTS
from quatjax._modes.points.robust import FIT_ROBUSTLY

POINTS = [
    Mode(
        name=f"{dimension}d",
        point_forms=((dimension,),),
        option_names=("center", "scale", "reflection", *("loss", "loss_scale") * (dimension == 3)),
        fit=FIT_POINTS,
        deviation=DEVIATION,
        robust_fit=FIT_ROBUSTLY if dimension == 3 else None,
    )
    for dimension in (2, 3, 4)
]
MODES: dict[str, Mode] = {mode.name: mode for mode in (*POINTS, FRAMES_3D, FRAMES_4D, COMBINED)}
