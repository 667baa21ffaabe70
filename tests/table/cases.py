"""Crosses the table with all other choices, and draws a sample in which every pair meets."""

import collections
import functools
import itertools
import random
from typing import NamedTuple

import pytest

from tests.table.claims import claim_of
from tests.table.entries import CALLS, ENTRIES
from tests.table.samples import OF_A_RUN

ROUTES = {
    "numpy": ("C++", "pure JAX"),
    "jax": ("C++", "pure JAX", "CUDA"),
    "torch": ("C++", "tensor operations", "portable", "CUDA"),
}
TYPES = ("float32", "float64", "float16", "bfloat16", "int32")
FORMS = (
    "dense",
    "strided",
    "broadcast",
    "single",
    "other signs",
    "float32 weights",
    "beside NumPy",
    "empty",
    "masked arrays",
)
# Each transform has the order of the derivative that it takes.
TRANSFORMS = {
    "plain": 0,
    "compiled": 0,
    "vmap": 0,
    "backward": 1,
    "functional grad": 1,
    "forward": 1,
    "second order": 2,
    "batched second order": 2,
}
DEVICES = ("one", "sharded items", "sharded points")


class Case(NamedTuple):
    name: str
    library: str
    route: str
    dtype: str = "float64"
    form: str = "dense"
    transform: str = "plain"
    devices: str = "one"

    def __str__(self):
        return "-".join(self).replace(" ", "_").replace(",", "")

    @property
    def order(self):
        return TRANSFORMS[self.transform]


# Each of these once gave a wrong result or an error, so every sample holds it.
ONCE_WRONG = [
    Case("median, mean", "torch", "C++", transform="backward"),
    Case("median, mean", "jax", "C++", transform="backward"),
    Case("qfa4d", "torch", "C++", transform="functional grad"),
    Case("combined, superpose", "torch", "C++", transform="functional grad"),
    Case("rmsd, mirror", "torch", "C++", form="single", transform="batched second order"),
    Case("matrix, matrices, weights", "torch", "tensor operations", transform="second order"),
    Case("matrix, matrices, weights", "torch", "C++", transform="second order"),
    Case("matrix, matrices, weights", "torch", "portable", transform="backward"),
    Case("apply, 2d", "jax", "CUDA", "float16", transform="batched second order"),
    Case("rmsd", "torch", "C++", "int32"),
    Case("rmsd", "jax", "C++", "int32"),
    Case("align, no centre", "torch", "C++", form="float32 weights"),
    Case("rmsd", "numpy", "C++", form="masked arrays"),
    Case("combined", "numpy", "C++", "float32"),
    Case("combined, slerp", "numpy", "C++", "float32"),
    Case("geodesic, mean", "numpy", "C++", form="other signs"),
    Case("gdt", "jax", "pure JAX", "float32", devices="sharded items"),
    Case("consensus", "jax", "C++", "float32", devices="sharded points"),
    Case("assign", "jax", "pure JAX", "bfloat16", devices="sharded items"),
    Case("assign", "numpy", "C++", form="empty"),
    Case("ragged, align", "numpy", "C++", form="beside NumPy"),
    Case("apply_frames, matrices", "torch", "tensor operations", transform="vmap"),
    Case("combined, superpose", "torch", "tensor operations", form="single"),
    Case("qfa4d, matrices", "jax", "C++", "float32", devices="sharded items"),
    Case("tm_score", "jax", "pure JAX", devices="sharded points"),
    Case(
        "fit=False, qfa",
        "jax",
        "pure JAX",
        "bfloat16",
        "strided",
        "functional grad",
        "sharded points",
    ),
    Case("matrix of a fit", "jax", "C++", "float32", "dense", "vmap", "sharded items"),
    Case("ragged, apply", "jax", "C++", "float32", "dense", "backward", "sharded items"),
    Case(
        "pairwise_rmsd, squared",
        "jax",
        "C++",
        "float32",
        "dense",
        "functional grad",
        "sharded items",
    ),
]


def _has_a_fit_for_each_segment(entry):
    """The axis of such an entry's items is that of its segments too, and so must stay as it is."""
    return "ids" in entry.arrays and entry.function.startswith("Alignment")


def _forms(entry):
    names = set(entry.arrays)
    has_items = not names & OF_A_RUN
    is_of_data = not entry.function.endswith(("inverse", ".matrix"))
    suits = {
        "broadcast": has_items
        and len(names) > 1
        and is_of_data
        and not _has_a_fit_for_each_segment(entry),
        "other signs": names & {"q", "q4"},
        "float32 weights": names & {"w", "masses"},
        "beside NumPy": len(names) > 1 and not entry.function.startswith("Alignment"),
        "single": has_items and not _has_a_fit_for_each_segment(entry),
        "empty": has_items,
        "masked arrays": not entry.function.startswith("Alignment"),
    }
    return [form for form in FORMS if suits.get(form, True)]


def _transforms(claim, library, route):
    if library == "numpy" or (library == "jax" and not claim.can_be_traced):
        return ["plain"]
    # Where the manual claims values alone, "backward" checks that no derivative comes.
    names = [
        x for x, order in TRANSFORMS.items() if order <= claim.orders[library] or x == "backward"
    ]
    if route == "portable":
        # A trace is already compiled, and TorchScript does not work under torch.func.
        return [name for name in names if name in ("plain", "backward", "second order")]
    return names


def _routes(name, claim, library):
    if claim.orders[library] is None:
        return []
    is_algebra = claim.functions[0].startswith("quaternion.") and claim.on_a_gpu == "CUDA"
    # A search on the host cannot be traced, and the other functions are made of these kernels.
    suits = {
        "portable": "host" not in claim.on_a_gpu,
        "CUDA": name in CALLS or name.startswith("pairwise") or (is_algebra and library == "torch"),
    }
    return [route for route in ROUTES[library] if suits.get(route, True)]


def _is_possible(case, entry):
    # Integers have no derivatives, and are checked for their size only where they can be read.
    if case.dtype == "int32" and not (case.transform == "plain" and entry.arrays[:2] == ["x", "y"]):
        return False
    if case.form == "masked arrays" and (case.transform, case.devices) != ("plain", "one"):
        return False
    if case.route == "portable" and (
        case.form in ("masked arrays", "beside NumPy") or case.dtype == "int32"
    ):
        return False
    if case.transform == "vmap" and (case.form == "beside NumPy" or OF_A_RUN & {*entry.arrays}):
        return False
    if case.transform == "vmap" and _has_a_fit_for_each_segment(entry):
        return False
    if case[3:6] == ("bfloat16", "beside NumPy", "compiled") and case.library == "torch":
        # torch.compile cannot take NumPy's bfloat16 at all.
        return False
    if case.form == "single" and (case.transform == "vmap" or case.devices != "one"):
        return False
    if case.form == "empty" and (
        case.transform not in ("plain", "backward") or "sharded" in case.devices
    ):
        return False
    return case.devices == "one" or (case.library == "jax" and case.route != "CUDA")


@functools.cache
def every_case():
    cases = []
    for (name, entry), library in itertools.product(ENTRIES.items(), ROUTES):
        claim = claim_of(entry)
        devices = DEVICES if entry.arrays[0][0] in "xpqab" else DEVICES[:-1]
        for route in _routes(name, claim, library):
            others = TYPES, _forms(entry), _transforms(claim, library, route), devices
            crossed = (Case(name, library, route, *chosen) for chosen in itertools.product(*others))
            cases += [case for case in crossed if _is_possible(case, entry)]
    return cases


@functools.cache
def _choices_of_entry(name):
    """The function, its mode and each of its options are choices too."""
    entry = ENTRIES[name]
    options = {f"{k}={x}" if k in ("measure", "blend") else k for k, x in entry.options.items()}
    is_algebra = entry.function.startswith("quaternion.")
    # All functions of quaternions share one way from their arguments to their arrays.
    function = "quaternion" if is_algebra else entry.function
    return [function, *[entry.mode] * bool(entry.mode), *sorted(options)]


def pairs_of(case):
    """Lists the pairs of choices that the case covers. Every entry must also meet each library."""
    others = case[1:]
    of_entry = itertools.product(_choices_of_entry(case.name), others)
    whole = (case.name, case.library), (case.name, min(case.order, 1))
    return [*of_entry, *itertools.combinations(others, 2), *whole]


def _cost(case):
    """Estimates how long a case takes to compile or to trace. Long ones count extra."""
    entry = ENTRIES[case.name]
    size = 1 + 2 * (entry.mode in ("qfa", "qfa4d", "combined")) + 2 * ("4" in (entry.mode or ""))
    size += 4 * (entry.options.get("measure") in ("geodesic", "median") or "ids" in entry.arrays)
    size += 3 * (entry.mode == "combined") + 12 * ("loss" in entry.options)
    if case.route in ("C++", "CUDA") and (case.order < 2 or entry.mode in (None, "2d", "3d")):
        return 1 + (case.route == "CUDA") * size * (1 + case.order)
    is_traced = case.library != "torch" or case.route in ("portable", "CUDA")
    is_traced |= case.transform == "compiled"
    return 1 + (size * (1 + 2 * case.order) * (4 if is_traced else 1)) ** 1.5 / 4


@functools.cache
def sample_of_cases(seed):
    """Each uncovered pair gets the best of a few cases: that with most new pairs for its cost."""
    rng, holders = random.Random(seed), collections.defaultdict(list)
    for case in every_case():
        for pair in pairs_of(case):
            holders[pair].append(case)
    chosen = list(ONCE_WRONG)
    missing = holders.keys() - {pair for case in chosen for pair in pairs_of(case)}

    def merit(case):
        return len(missing.intersection(pairs_of(case))) / _cost(case)

    for pair in sorted(holders, key=lambda pair: len(holders[pair])):
        if pair in missing:
            chosen.append(max(rng.choices(holders[pair], k=200), key=merit))
            missing.difference_update(pairs_of(chosen[-1]))
    return chosen


def parametrize(metafunc, is_here):
    """Gives a test the cases that its process can run, with those of one route together."""
    option = metafunc.config.getoption
    wants_all = (option("cases") or ("all" if option("exhaustive") else "sample")) == "all"
    cases = filter(is_here, every_case() if wants_all else sample_of_cases(option("table_seed")))
    ordered = sorted(cases, key=lambda case: (case.route == "pure JAX", case.library, case))
    metafunc.parametrize("case", [pytest.param(case, id=str(case)) for case in ordered])
