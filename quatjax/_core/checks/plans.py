"""Remembers what the checks make of a mode and its options.

Checking a call takes many times as long as a small fit. With its plan, a call whose arrays are
plain can go straight to its kernel.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import numpy as np

from quatjax._core.arrays import Shape
from quatjax._core.checks import options, problems
from quatjax._core.kernel import Flags, Kernel
from quatjax._core.mode import Modes
from quatjax._core.problem import FIELDS

_PLAIN_VALUES = (bool, int, float, str)


@dataclasses.dataclass(frozen=True, slots=True, eq=False)
class Plan:
    kernel: Kernel
    flags: Flags
    # The kernel's name, options and results as C++ takes them.
    name: str
    options: dict[str, int]
    wanted: dict[str, None]
    # The operands that were given as plain numbers, or have a default.
    numbers: dict[str, np.ndarray]
    # The lengths that the target's last axis may have.
    last_axes: tuple[Shape, ...]
    could_be_poses: bool


def are_plain(given: Mapping[str, object]) -> bool:
    """Whether the options can be remembered by their values."""
    return all(type(value) in _PLAIN_VALUES for value in given.values())


def planner(modes: Modes) -> Callable[..., Plan | None]:
    """Gives plan(job, mode's name, fit, squared, **options), which is None for a call that has to
    take the usual way. The job is "align", "rmsd", "superpose" or "mean".
    """

    @functools.lru_cache(256, typed=True)
    def plan(job: str, name: str, fit: bool, squared: bool, /, **given: object) -> Plan | None:
        try:
            mode = modes[name]
            chosen = options.for_rmsd(options.mode_options(mode, given), fit, squared)
            has_blend = "t" in mode.option_names
            numbers = problems.checked_blend(given)._asdict() if has_blend else {}
        except (KeyError, TypeError, ValueError):
            return None
        kernel, flags = mode.kernel(chosen)
        wanted = {"rmsd": (chosen.distance,), "superpose": ("moved",)}.get(job, FIELDS)
        is_one_kernel = kernel.signature.results.keys() >= set(wanted)
        is_ragged = given.keys() & {"segment_ids", "num_segments"}
        if not is_one_kernel or is_ragged or (job == "mean" and not mode.measures):
            return None
        last_axes = tuple(form[-1:] for form in mode.point_forms or mode.frame_forms)
        could_be_poses = any(form[-1] == 4 for form in mode.point_forms + mode.frame_forms)
        # An option that is left out is 0.
        set_options = {k: x for k, x in kernel.signature.option_numbers(flags).items() if x}
        for_cpp = kernel.signature.name, set_options, dict.fromkeys(wanted)
        return Plan(kernel, flags, *for_cpp, numbers, last_axes, could_be_poses)

    return plan
