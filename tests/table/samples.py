"""The arrays of the table's entries: generic ones, and a batch with a hard case in each item."""

import numpy as np
from scipy.spatial.transform import Rotation

from tests.problems import as_matrices, problem
from tests.reference import rotations

# The items of the hard batch. The first two have derivatives, and hold NaN or 0 behind their masks.
# In the second, a median sits on a frame. Then come two ties, an item with a NaN, and an empty one.
MASKED_NAN, MASKED_ZEROS, RIGID_COPY, HALF_TURNS, BAD, EMPTY = range(6)
TIES = [RIGID_COPY, HALF_TURNS]
_SETS = {"2d": "x2 y2", "3d": "x y", "4d": "x4 y4", "qfa": "p q", "qfa4d": "p4 q4"}
_AS_MATRICES = {"a": "p", "b": "q", "a4": "p4", "b4": "q4"}
# These arrays belong to one trajectory, and so have no axis of independent items.
OF_A_RUN = {"run", "references", "structure", "masses", "chosen", "present"}
_CAN_BE_BAD = {*" ".join(_SETS.values()).split(), *_AS_MATRICES, "m", "m2", "m4"}


def is_real(x):
    return x.dtype.kind == "f" or x.dtype.name == "bfloat16"


def _generic(rng, items, length):
    arrays = {}
    for mode, names in _SETS.items():
        arrays |= dict(zip(names.split(), problem(rng, mode, items, length, float)))
    for matrices, quaternions in _AS_MATRICES.items():
        exact = as_matrices(arrays[quaternions])
        # Some matrices need the solver, and some are orthogonal to rounding.
        is_noisy = rng.random((items, length, 1, 1)) < 0.3
        arrays[matrices] = exact + 0.01 * is_noisy * rng.normal(size=exact.shape)
    arrays["a2"] = rotations(rng, (items, length), 2)
    for suffix, dimension in (("2", 2), ("", 3), ("4", 4)):
        rotation = arrays[f"r{suffix}"] = rotations(rng, items, dimension)
        arrays[f"m{suffix}"] = rotation + 0.2 * rng.normal(size=rotation.shape)
        arrays[f"shift{suffix}"] = rng.normal(size=(items, dimension))
        arrays[f"poses{suffix}"] = rng.normal(size=(items, length, dimension, dimension + 1))
    arrays |= {"turn": arrays["q"][:, 0], "turn4": arrays["q4"][:, 0], "turn2": arrays["shift2"]}
    arrays |= {name: rng.uniform(0.3, 0.7, items) for name in ("s", "t")}
    arrays["w"] = rng.uniform(1, 3, (items, length))
    arrays["square_poses"] = np.insert(arrays["poses"], 3, [0, 0, 0, 1], -2)
    arrays["mask"] = rng.random((items, length)) < 0.8
    # Two of the six values are padding.
    arrays["ids"] = np.int32(rng.permuted(np.tile(np.arange(length) % 6 - 1, (items, 1)), axis=1))
    arrays |= {"unmirrored": np.zeros(items, bool), "sound": np.ones(items, bool)}
    arrays["labels"] = np.int32(np.tile(np.arange(length) % 2, (items, 1)))
    sizes = {
        "u": [4],
        "v": [4],
        "vector": [3],
        "ca": [3],
        "c": [3],
        "pair": [2, 4],
        "noisy": [3, 3],
    }
    arrays |= {name: rng.normal(size=(items, 2, *axes)) for name, axes in sizes.items()}
    structure = arrays["structure"] = rng.normal(size=(length, 3))
    arrays |= {
        name: structure + 0.25 * rng.normal(size=(6, length, 3)) for name in ("run", "references")
    }
    arrays |= {"fewer": arrays["y"][:, :5], "few_weights": arrays["w"][:, :5]}
    arrays["present"] = np.arange(length) % 6 != np.arange(6)[:, None]
    return arrays | {"masses": 1 + np.arange(length) // 2 / 4, "chosen": np.arange(length) != 3}


def _rounded(entry, arrays, precision):
    chosen = {name: arrays[name] for name in entry.arrays}
    return {k: x.astype(precision, order="C") if is_real(x) else x for k, x in chosen.items()}


def sample(entry, precision, items=5, length=37):
    """Every fit of these arrays is unique."""
    return _rounded(entry, _generic(np.random.default_rng(0), items, length), precision)


def _quaternions(rotation):
    return rotation.as_quat(scalar_first=True)


def _plant_ties(rng, arrays, length):
    """The first tie is a line and its exact rigid copy. The second has frames half a turn apart."""
    turn, frames = Rotation.random(rng=rng), Rotation.random(length, rng=rng)
    arrays["p"][RIGID_COPY], arrays["q"][RIGID_COPY] = map(_quaternions, (frames, turn * frames))
    arrays["q4"][RIGID_COPY] = arrays["p4"][RIGID_COPY][..., [1, 0, 3, 2]] * [-1, 1, -1, 1]
    for suffix, dimension in (("2", 2), ("", 3), ("4", 4)):
        matrix = turn.as_matrix() if dimension == 3 else rotations(rng, 1, dimension)[0]
        line = rng.normal(size=(length, 1)) * rng.normal(size=dimension)
        arrays[f"x{suffix}"][RIGID_COPY], arrays[f"y{suffix}"][RIGID_COPY] = line, line @ matrix.T
        arrays[f"x{suffix}"][HALF_TURNS] = 1
        arrays[f"m{suffix}"][HALF_TURNS] = np.diag(np.arange(dimension) == 0)
    half_turns = np.eye(4)[3 * (np.arange(length) % 3 == 2)]
    arrays["p"][HALF_TURNS] = arrays["p4"][HALF_TURNS] = [1, 0, 0, 0]
    arrays["q"][HALF_TURNS], arrays["q4"][HALF_TURNS] = half_turns, half_turns[:, None]
    arrays["w"][HALF_TURNS] = 1


def _plant_a_median_on_a_frame(rng, arrays, length):
    """The first relative rotation is ringed by the others, whose pulls nearly cancel."""
    around = np.linspace(0, 2 * np.pi, length - 1, endpoint=False)
    ring = (
        rng.uniform(0.2, 0.6, (length - 1, 1)) * np.c_[np.cos(around), np.sin(around), 0 * around]
    )
    steps = np.r_[[[0, 0, 0]], ring] + 0.01 * rng.normal(size=(length, 3))
    relative = Rotation.from_rotvec(steps) * Rotation.from_rotvec([0.3, -0.2, 0.5])
    mobile = Rotation.from_rotvec(0.01 * rng.normal(size=(length, 3)))
    arrays["p"][MASKED_ZEROS], arrays["q"][MASKED_ZEROS] = map(
        _quaternions, (mobile, relative * mobile)
    )
    arrays["w"][MASKED_ZEROS] = np.r_[4, rng.uniform(1, 1.2, length - 1)]


def hard_sample(entry, precision):
    """The items are those that the constants above name, as far as the entry has a use for them."""
    rng, length = np.random.default_rng(0), 48 if "ids" in entry.arrays else 8
    arrays = _generic(rng, 6, length)
    _plant_ties(rng, arrays, length)
    _plant_a_median_on_a_frame(rng, arrays, length)
    for matrices, quaternions in _AS_MATRICES.items():
        arrays[matrices][1:4] = as_matrices(arrays[quaternions])[1:4]
    arrays["mask"][:], arrays["mask"][:2, -1], arrays["mask"][EMPTY] = True, False, False
    if "mask" in entry.arrays:
        for name in (_CAN_BE_BAD | {"w"}) & {*entry.arrays}:
            arrays[name][MASKED_NAN, -1], arrays[name][MASKED_ZEROS, -1] = np.nan, 0
    if (first := entry.arrays[0]) in _CAN_BE_BAD:
        arrays[first][BAD, 0] = np.nan
    rounded = _rounded(entry, arrays, precision)
    if entry.function.startswith("Alignment") and "16" in precision:
        # A fit never comes in half precision, though the data that it moves may.
        of_fit = entry.arrays[entry.function.startswith("Alignment.apply") :]
        rounded |= {name: np.float32(rounded[name]) for name in of_fit if is_real(rounded[name])}
    return rounded
