"""A file for each method of the paper. Each reduces its data to a small matrix, and solves that."""

from quatjax._core.mode import Modes
from quatjax._modes.combined import Combined
from quatjax._modes.frames.mode3d import Frames3D
from quatjax._modes.frames.mode4d import Frames4D
from quatjax._modes.points.mode import Points

MODES: Modes = {
    mode.name: mode
    for mode in (Points(2), Points(3), Points(4), Frames3D(), Frames4D(), Combined())
}
