"""The methods of the paper. Each reduces its data to a small matrix, and solves that."""

from quatjax._modes.combined import COMBINED
from quatjax._modes.frames.mode3d import FRAMES_3D
from quatjax._modes.frames.mode4d import FRAMES_4D
from quatjax._modes.mode import Mode
from quatjax._modes.points.mode import POINTS

MODES: dict[str, Mode] = {mode.name: mode for mode in (*POINTS, FRAMES_3D, FRAMES_4D, COMBINED)}
