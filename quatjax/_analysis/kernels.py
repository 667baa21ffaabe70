"""Lists every kernel, for the build to generate and for PyTorch to define its operators."""

from quatjax._analysis.assign.kernel import ASSIGN
from quatjax._analysis.search.kernel import SEARCH
from quatjax._kernels.kernel import Kernel
from quatjax._modes import MODES, algebra
from quatjax._modes.motions.frames import MOVE_POSES, TURN_FRAMES
from quatjax._modes.motions.points import TRANSFORM_POINTS
from quatjax._modes.points.pairwise import DIFFERENCES, PAIRWISE, TILES
from quatjax._modes.solve import EIGENSYSTEM, NEAREST_ROTATION

_EVEN_MOTIONS = (TRANSFORM_POINTS, *TURN_FRAMES.values(), *MOVE_POSES.values())
MOTIONS = (*_EVEN_MOTIONS, *(kernel.in_segments for kernel in _EVEN_MOTIONS))
_OF_MODES = dict.fromkeys(kernel for mode in MODES.values() for kernel in mode.kernels)
_OF_PAIRS = (PAIRWISE, DIFFERENCES, TILES)
# A graph of PyTorch's may name these kernels. It holds the steps of all others.
OPERATORS = (*_OF_MODES, *MOTIONS, NEAREST_ROTATION, EIGENSYSTEM, *_OF_PAIRS, SEARCH, ASSIGN)
FORWARD: tuple[Kernel, ...] = (*OPERATORS, *algebra.KERNELS)
KERNELS = (*FORWARD, *(x for kernel in FORWARD for x in (kernel.backward, kernel.tangents) if x))
