"""The search as a kernel. C++ takes the seeds and the plan as tables."""

import numpy as np

from quatjax._algorithms.search import plans, steps
from quatjax._core.arrays import Array
from quatjax._core.backend import Backend
from quatjax._core.kernel import Kernel, Request, operands_of
from quatjax._core.problem import Goal, PairedData, Results
from quatjax._core.signature import SWITCH, Signature


def _search(backend: Backend, request: Request) -> Results:
    goal = Goal(*(bool(request.flags[name]) for name in Goal._fields))
    return {"weights": steps.search(backend, request.sets(), request.operands["radius"], goal)}


_SIGNATURE = Signature(
    "search_fit",
    {"mobile": "N3", "target": "N3", "mask": "N", "radius": "", "seeds": "S6", "plan": "P6"},
    {"weights": "N"},
    dict.fromkeys(Goal._fields, SWITCH),
    "tuned",
    effort=100,
)
SEARCH: Kernel[Backend] = Kernel(_SIGNATURE.name, _SIGNATURE, _search, loops=True)


def search(backend: Backend, sets: PairedData, radius: Array, goal: Goal) -> Array:
    """The weights of the 3D points whose fit serves the goal best. They have no derivative."""
    tables = {"seeds": plans.seeds(), "plan": np.array(plans.plan(goal), float)}
    operands = operands_of(sets) | {name: backend.constant(x, radius) for name, x in tables.items()}
    request = Request(operands | {"radius": radius}, goal._asdict(), ("weights",))
    return backend.values_only.call(SEARCH, request)["weights"]
