"""The search as a kernel. C++ takes the seeds and the plan as tables."""

import numpy as np

from quatjax._analysis.search import plans, steps
from quatjax._analysis.search.plans import Goal
from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel, Request
from quatjax._kernels.signature import SWITCH, Signature
from quatjax._math.arrays import Array
from quatjax._math.operands import Operands, Results


def _search(backend: Backend, request: Request) -> Results:
    goal = Goal(*(bool(request.flags[name]) for name in Goal._fields))
    return {
        "weights": steps.search(backend, request.operands.sets(), request.operands["radius"], goal)
    }


_SIGNATURE = Signature(
    "search_fit",
    {"mobile": "N3", "target": "N3", "mask": "N", "radius": "", "seeds": "S6", "plan": "P6"},
    {"weights": "N"},
    dict.fromkeys(Goal._fields, SWITCH),
    "tuned",
    effort=100,
)
SEARCH: Kernel[Backend] = Kernel(_SIGNATURE, _search, loops=True)


def search(backend: Backend, sets: Operands, radius: Array, goal: Goal) -> Array:
    """Finds the weights of the 3D points whose fit serves the goal best.

    They have no derivative.
    """
    tables = {"seeds": plans.seeds(), "plan": np.array(plans.plan(goal), float)}
    operands = sets | {name: backend.constant(x, radius) for name, x in tables.items()}
    request = Request(operands | {"radius": radius}, goal._asdict(), ("weights",))
    return backend.values_only.call(SEARCH, request)["weights"]
