"""Remembers what the checks make of a mode and its options.

Checking a call takes many times as long as a small fit. With its plan, a call whose arrays are
plain can go straight to its kernel.
"""

import dataclasses
import functools
from collections.abc import Mapping

from quatjax._checks import options, problems
from quatjax._kernels.kernel import Flags, Kernel
from quatjax._math.arrays import Shape
from quatjax._math.operands import FIELDS, Results
from quatjax._modes import MODES
from quatjax._modes.mode import RAGGED_OPTIONS

_PLAIN_VALUES = (bool, int, float, str)


@dataclasses.dataclass(frozen=True, slots=True, eq=False)
class Plan:
    kernel: Kernel
    flags: Flags
    # These are the kernel's name, options and results in the form that C++ takes.
    name: str
    options: dict[str, int]
    wanted: dict[str, None]
    # These operands were given as plain numbers, or have a default.
    numbers: Results
    # The last axis of the target may have these lengths.
    last_axes: tuple[Shape, ...]
    could_be_poses: bool


@functools.lru_cache(256, typed=True)
def _plan(job: str, name: str, fit: bool, squared: bool, /, **given: object) -> Plan | None:
    try:
        mode = MODES[name]
        chosen = options.for_rmsd(options.mode_options(mode, given), fit, squared)
        numbers = problems.checked_blend(given) if "t" in mode.option_names else {}
    except (KeyError, TypeError, ValueError):
        return None
    kernel, flags = chosen.kernel()
    wanted = {"rmsd": (chosen.distance,), "superpose": ("moved",)}.get(job, FIELDS)
    is_one_kernel = kernel.signature.results.keys() >= set(wanted)
    is_ragged = given.keys() & RAGGED_OPTIONS
    if not is_one_kernel or is_ragged or chosen.loss or (job == "mean" and not mode.measures):
        return None
    last_axes = tuple(form[-1:] for form in mode.point_forms or mode.frame_forms)
    could_be_poses = any(form[-1] == 4 for form in mode.point_forms + mode.frame_forms)
    # C++ takes an option that is left out for 0.
    set_options = {k: x for k, x in kernel.signature.option_numbers(flags).items() if x}
    for_cpp = kernel.name, set_options, dict.fromkeys(wanted)
    return Plan(kernel, flags, *for_cpp, numbers, last_axes, could_be_poses)


# A call without options has a key that is quicker to make.
default_plan = functools.lru_cache(64)(_plan)


def plan(job: str, mode: str, fit: bool, squared: bool, given: Mapping[str, object]) -> Plan | None:
    """Returns None for a call that must take the usual way through the checks.

    The job is "align", "rmsd", "superpose" or "mean".
    """
    are_plain = all(type(value) in _PLAIN_VALUES for value in given.values())
    return _plan(job, mode, fit, squared, **given) if are_plain else None
