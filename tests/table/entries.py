"""The table: every public function of the engine, with each of its modes and options.

An entry names a function and its arguments. `Sample` stands for an array of samples.py.
"""

from typing import NamedTuple

import quatjax as qj
from quatjax._math.operands import FIELDS


class Sample(NamedTuple):
    name: str


def _filled(argument, arrays):
    if isinstance(argument, Sample):
        return arrays[argument.name]
    return tuple([_filled(x, arrays) for x in argument]) if type(argument) is tuple else argument


def _names(argument):
    if isinstance(argument, Sample):
        return [argument.name]
    return [name for x in argument for name in _names(x)] if type(argument) is tuple else []


def find(api, function):
    """Returns None if the library lacks it. NumPy and JAX share some submodules' functions."""
    module, _, name = function.rpartition(".")
    if function == "backbone_frames" and api is qj:
        module = "trajectory"
    if module and api is qj.numpy and not hasattr(api, module):
        api = qj
    return getattr(getattr(api, module, None) if module else api, name, None)


def fields(fit):
    return {name: getattr(fit, name) for name in FIELDS}


def named(result):
    """Gives whatever a function returns as a dict of arrays."""
    if isinstance(result, qj.Alignment):
        return fields(result)
    if not isinstance(result, tuple):
        return {"result": result}
    parts = zip(("result", "frames", "third", "fourth"), result)
    return {key: x.rmsd if isinstance(x, qj.Alignment) else x for key, x in parts}


class Entry:
    """Call it with the module of a library, and with its arrays by their names."""

    def __init__(self, function, *arguments, **options):
        self.function, self.arguments, self.options = function, arguments, options
        self.arrays = list(dict.fromkeys(_names((*arguments, *options.values()))))
        self.mode = next((x for x in arguments if type(x) is str), None)

    def __call__(self, api, **arrays):
        options = {name: _filled(x, arrays) for name, x in self.options.items()}
        return named(self.invoke(api, _filled(self.arguments, arrays), options))

    def invoke(self, api, arguments, options):
        return find(api, self.function)(*arguments, **options)


class Method(Entry):
    """A method of a fit. Its last argument holds the fit's fields, in the order of FIELDS."""

    def invoke(self, api, arguments, options):
        given = dict(zip(FIELDS, arguments[-1]))
        fit = qj.Alignment(**given, _from_numpy=api is qj.numpy)
        found = getattr(fit, self.function.removeprefix("Alignment."))
        return found(*arguments[:-1], **options) if callable(found) else found


X, Y, X2, Y2, X4, Y4 = map(Sample, "x y x2 y2 x4 y4".split())
# These are frames: as quaternions and as matrices, and then the same in 4D.
P, Q, A, B, P4, Q4, A4, B4 = map(Sample, "p q a b p4 q4 a4 b4".split())
W, MASK, T, S = map(Sample, "w mask t s".split())
RUN, REFERENCES, U, V, VECTOR = map(Sample, "run references u v vector".split())
WEIGHTED = {"weights": W, "mask": MASK}
SHARED_WEIGHTS = {"weights": Sample("masses"), "mask": Sample("chosen")}
IN_SEGMENTS = {"segment_ids": Sample("ids"), "num_segments": 4}
# The fits that a method is given are one for each item, and so many are the segments.
OF_ITEMS = {"segment_ids": Sample("ids"), "num_segments": None}
SWAP = qj.symmetry.from_swaps(8, [[[0, 1], [1, 0]]])


def _fit(suffix, *used):
    """The fields that the method does not read are left out."""
    given = {
        "rotation": f"r{suffix}",
        "translation": f"shift{suffix}",
        "quaternion": f"turn{suffix}",
    }
    given |= {"scale": "s", "rmsd": "t", "score": "t", "gap": "t"}
    given |= {"reflected": "unmirrored", "valid": "sound"}
    return tuple(Sample(given[name]) if name in (used or FIELDS) else None for name in FIELDS)


def _motion(suffix):
    return _fit(suffix, "rotation", "translation", "scale")


def _turn(suffix):
    return _fit(suffix, "rotation", "quaternion", "scale", "reflected")


def _for_measure(measure):
    return {
        measure: Entry("align", P, Q, "qfa", measure=measure),
        f"{measure}, matrices, weights": Entry("align", A, Q, "qfa", measure=measure, **WEIGHTED),
        f"{measure}, superpose": Entry("superpose", P, Q, "qfa", measure=measure, weights=W),
        f"{measure}, mean": Entry("mean_rotation", Q, "qfa", measure=measure),
    }


POINTS = {
    "rmsd": Entry("rmsd", X, Y, "3d"),
    "rmsd, squared, mask": Entry("rmsd", X, Y, "3d", mask=MASK, squared=True),
    "rmsd, mirror": Entry("rmsd", X, Y, "3d", reflection=True),
    "align": Entry("align", X, Y, "3d"),
    "align, no centre": Entry("align", X, Y, "3d", weights=W, center=False),
    "superpose": Entry("superpose", X, Y, "3d"),
    "superpose, every option": Entry(
        "superpose", X, Y, "3d", scale=True, reflection=True, **WEIGHTED
    ),
    "2d": Entry("align", X2, Y2, "2d", weights=W, scale=True),
    "2d, rmsd": Entry("rmsd", X2, Y2, "2d"),
    "2d, mirror": Entry("superpose", X2, Y2, "2d", reflection=True),
    "4d": Entry("align", X4, Y4, "4d", mask=MASK, scale=True),
    "4d, mirror": Entry("superpose", X4, Y4, "4d", reflection=True),
    "symmetric scale": Entry("align", X, Y, "3d", scale="symmetric", **WEIGHTED),
    "symmetric scale, 4d": Entry("superpose", X4, Y4, "4d", scale="symmetric", reflection=True),
    "huber": Entry("align", X, Y, "3d", loss="huber", loss_scale=T, scale=True, **WEIGHTED),
    "cauchy": Entry("superpose", X, Y, "3d", loss="cauchy", loss_scale=1.5),
    "cauchy, no centre": Entry("rmsd", X, Y, "3d", loss="cauchy", loss_scale=2.0, center=False),
    "nearest_rotation": Entry("nearest_rotation", Sample("m")),
    "nearest_rotation, 2d": Entry("nearest_rotation", Sample("m2")),
    "nearest_rotation, 4d": Entry("nearest_rotation", Sample("m4")),
}
FRAMES = {
    **_for_measure("matrix"),
    **_for_measure("chord"),
    **_for_measure("geodesic"),
    **_for_measure("median"),
    "geodesic, restarts": Entry("rmsd", P, Q, "qfa", measure="geodesic", restarts=3),
    "mean, weights": Entry("mean_rotation", B, "qfa", restarts=0, **WEIGHTED),
    "matrices": Entry("superpose", A, B, "qfa"),
    "qfa4d": Entry("align", P4, Q4, "qfa4d"),
    "qfa4d, chord": Entry("align", P4, Q4, "qfa4d", measure="chord", **WEIGHTED),
    "qfa4d, mean": Entry("mean_rotation", B4, "qfa4d"),
    "qfa4d, superpose": Entry("superpose", P4, Q4, "qfa4d"),
    "qfa4d, matrices": Entry("superpose", A4, B4, "qfa4d"),
    "combined": Entry("align", (X, P), (Y, Q), "combined", t=T, sigma=S),
    "combined, slerp": Entry(
        "align", (X, A), (Y, Q), "combined", t=T, sigma=S, blend="slerp", scale=True, **WEIGHTED
    ),
    "combined, symmetric": Entry("align", (X, P), (Y, Q), "combined", scale="symmetric"),
    "combined, superpose": Entry("superpose", (X, P), (Y, Q), "combined", mask=MASK, t=T, sigma=S),
}
WITHOUT_A_FIT = {
    "fit=False": Entry("rmsd", X, Y, "3d", fit=False),
    "fit=False, 4d": Entry("rmsd", X4, Y4, "4d", fit=False, **WEIGHTED),
    "fit=False, qfa": Entry("rmsd", A, Q, "qfa", fit=False),
    "fit=False, qfa4d": Entry("rmsd", P4, Q4, "qfa4d", weights=W, fit=False),
    "fit=False, combined": Entry("rmsd", (X, P), (Y, Q), "combined", t=T, sigma=S, fit=False),
    "apply": Method("Alignment.apply", X, _motion("")),
    "apply, 2d": Method("Alignment.apply", X2, _motion(2)),
    "apply, 4d": Method("Alignment.apply", X4, _motion(4)),
    "apply_frames": Method("Alignment.apply_frames", P, _turn("")),
    "apply_frames, matrices": Method("Alignment.apply_frames", A, _turn("")),
    "apply_frames, 2d": Method("Alignment.apply_frames", Sample("a2"), _turn(2)),
    "apply_frames, 4d": Method("Alignment.apply_frames", P4, _turn(4)),
    "apply_poses": Method("Alignment.apply_poses", Sample("square_poses"), _motion("")),
    "apply_poses, 2d": Method("Alignment.apply_poses", Sample("poses2"), _motion(2)),
    "apply_poses, 4d": Method("Alignment.apply_poses", Sample("poses4"), _motion(4)),
}
RAGGED = {
    "ragged, align": Entry("align", X, Y, "3d", **IN_SEGMENTS),
    "ragged, superpose": Entry("superpose", X, Y, "3d", scale=True, **WEIGHTED, **IN_SEGMENTS),
    "ragged, 4d": Entry("align", X4, Y4, "4d", **IN_SEGMENTS),
    "ragged, fit=False": Entry("rmsd", X, Y, "3d", weights=W, fit=False, **IN_SEGMENTS),
    "ragged, apply": Method("Alignment.apply", X, _motion(""), **OF_ITEMS),
    "ragged, huber": Entry("align", X, Y, "3d", loss="huber", loss_scale=0.4, **IN_SEGMENTS),
    "ragged, qfa": Entry("align", A, Q, "qfa", **WEIGHTED, **IN_SEGMENTS),
    "ragged, chord": Entry("superpose", P, Q, "qfa", measure="chord", **IN_SEGMENTS),
    "ragged, geodesic": Entry("mean_rotation", B, "qfa", measure="geodesic", **IN_SEGMENTS),
    "ragged, median": Entry("mean_rotation", Q, "qfa", measure="median", **IN_SEGMENTS),
    "ragged, qfa4d": Entry("superpose", P4, Q4, "qfa4d", weights=W, **IN_SEGMENTS),
    "ragged, combined": Entry("align", (X, P), (Y, Q), "combined", t=0.3, **IN_SEGMENTS),
    "ragged, qfa, fit=False": Entry("rmsd", P, Q, "qfa", fit=False, **IN_SEGMENTS),
    "ragged, qfa4d, fit=False": Entry("rmsd", P4, B4, "qfa4d", fit=False, **IN_SEGMENTS),
    "ragged, combined, fit=False": Entry(
        "rmsd", (X, P), (Y, Q), "combined", fit=False, **IN_SEGMENTS
    ),
    "ragged, apply_frames, 2d": Method(
        "Alignment.apply_frames", Sample("a2"), _turn(2), **OF_ITEMS
    ),
    "ragged, apply_poses, 2d": Method(
        "Alignment.apply_poses", Sample("poses2"), _motion(2), **OF_ITEMS
    ),
    "ragged, apply_poses, 4d": Method(
        "Alignment.apply_poses", Sample("poses4"), _motion(4), **OF_ITEMS
    ),
    "ragged, apply_frames": Method("Alignment.apply_frames", A, _turn(""), **OF_ITEMS),
    "ragged, apply_poses": Method(
        "Alignment.apply_poses", Sample("poses"), _motion(""), **OF_ITEMS
    ),
}
# On a GPU, each of these is one kernel.
CALLS = POINTS | FRAMES | WITHOUT_A_FIT | RAGGED

_LABELS = {"labels": Sample("labels"), "target_labels": Sample("labels")}
_OF_ONE_QUATERNION = "conjugate to_matrix exp log to_rotvec to_xyzw from_xyzw".split()
_CLUSTERED = {"symmetry": SWAP, "fit": True, **SHARED_WEIGHTS}
OTHERS = {
    "inverse": Method("Alignment.inverse", _fit("")),
    "matrix of a fit": Method("Alignment.matrix", _fit("")),
    "pairwise_rmsd": Entry("pairwise_rmsd", RUN, REFERENCES, **SHARED_WEIGHTS),
    "pairwise_rmsd, squared": Entry("pairwise_rmsd", RUN, squared=True),
    "pairwise_rmsd, in place": Entry("pairwise_rmsd", RUN, fit=False),
    "assign": Entry("assign", X, Y, **_LABELS, reflection=True, search="global"),
    "assign, blocks": Entry("assign", X, Y, block=2, mask=MASK, fit=False, search="local"),
    "assign, some of more": Entry(
        "assign", X, Sample("fewer"), mobile_mask=MASK, weights=Sample("few_weights")
    ),
    "tm_score": Entry("scores.tm_score", X, Y, length=10, d0=2.0, mask=MASK),
    "gdt": Entry("scores.gdt", X, Y, cutoffs=[2.0, 4.0], length=10, mask=MASK),
    "consensus": Entry("scores.consensus", X, Y, 2.0, scale=False, mask=MASK, seed=1),
    "symmetric rmsd": Entry("symmetry.rmsd", X, Y, SWAP, fit=True, squared=False, **WEIGHTED),
    "match": Entry("symmetry.match", X, Y, SWAP, fit=False, **WEIGHTED),
    "symmetric table": Entry("symmetry.pairwise_rmsd", RUN, REFERENCES, **_CLUSTERED),
    "cross_covariance": Entry("eigen.cross_covariance", X, Y, center=True, **WEIGHTED),
    "profile_matrix": Entry("eigen.profile_matrix", Sample("noisy")),
    "eigvalsh4": Entry("eigen.eigvalsh4", Sample("m4")),
    "top_eigenpair": Entry("eigen.top_eigenpair", Sample("m4")),
    "mean_structure": Entry("trajectory.mean_structure", RUN, **SHARED_WEIGHTS),
    "rmsf": Entry("trajectory.rmsf", RUN, Sample("structure"), **SHARED_WEIGHTS),
    "rmsf, a mask for each frame": Entry("trajectory.rmsf", RUN, mask=Sample("present")),
    "align_core": Entry("trajectory.align_core", X, Y, cutoff=4.0, **WEIGHTED),
    "backbone_frames": Entry("backbone_frames", VECTOR, Sample("ca"), Sample("c")),
    "nearest": Entry("cluster.nearest", RUN, REFERENCES, k=2, **_CLUSTERED),
    "gromos": Entry("cluster.gromos", RUN, 0.45, **_CLUSTERED),
    "k_centers": Entry("cluster.k_centers", RUN, k=3, cutoff=0.01, **_CLUSTERED),
    "prune": Entry("cluster.prune", RUN, 0.45, **_CLUSTERED),
    **{name: Entry(f"quaternion.{name}", U) for name in _OF_ONE_QUATERNION},
    **{name: Entry(f"quaternion.{name}", U, V) for name in ("multiply", "angle")},
    "chord of two": Entry("quaternion.chord", U, V),
    **{f"{x}, squared": Entry(f"quaternion.{x}", U, V, squared=True) for x in ("angle", "chord")},
    "rotate": Entry("quaternion.rotate", U, VECTOR),
    "slerp": Entry("quaternion.slerp", U, V, 0.3),
    "from_rotvec": Entry("quaternion.from_rotvec", VECTOR),
    "from_matrix": Entry("quaternion.from_matrix", Sample("m")),
    "pair_to_matrix": Entry("quaternion.pair_to_matrix", Sample("pair")),
    "pair_from_matrix": Entry("quaternion.pair_from_matrix", Sample("m4")),
}
ENTRIES = CALLS | OTHERS

# These public names compute nothing from arrays of points, or read them from files and streams.
# They have tests of their own.
NOT_IN_THE_TABLE = {
    *"backend portable quaternion.random Alignment.detach Alignment.to".split(),
    *(f"symmetry.from_{source}" for source in ("bonds", "rdkit", "swaps")),
    "trajectory.backbone_frames",  # It stands there under its name in the other libraries.
    *(f"trajectory.stream_{job}" for job in ("mean_structure", "rmsd", "rmsf", "superpose")),
}
