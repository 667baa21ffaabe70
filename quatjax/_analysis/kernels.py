"""Lists every kernel, for the build to generate and for PyTorch to define its operators."""

from quatjax._analysis.assign.kernel import ASSIGN
from quatjax._analysis.search.kernel import SEARCH
from quatjax._modes import MODES
from quatjax._modes.motions.frames import MOVE_POSES, TURN_FRAMES
from quatjax._modes.motions.points import TRANSFORM_POINTS, TRANSFORM_SEGMENTS
from quatjax._modes.points.pairwise import DIFFERENCES, PAIRWISE, TILES
from quatjax._modes.solve import EIGENSYSTEM, NEAREST_ROTATION

MOTIONS = (TRANSFORM_POINTS, TRANSFORM_SEGMENTS, *TURN_FRAMES.values(), *MOVE_POSES.values())
_OF_MODES = dict.fromkeys(kernel for mode in MODES.values() for kernel in mode.kernels)
_OF_PAIRS = (PAIRWISE, DIFFERENCES, TILES)
FORWARD = (*_OF_MODES, *MOTIONS, NEAREST_ROTATION, EIGENSYSTEM, *_OF_PAIRS, SEARCH, ASSIGN)
KERNELS = (*FORWARD, *(x for kernel in FORWARD for x in (kernel.backward, kernel.tangents) if x))
