"""Every public call that is one kernel on a GPU, with each option and each form of its operands.

A call takes the module `api`, and then arrays of `sample` by their names. It gives a dict.
"""

import inspect

import numpy as np

import quatjax as qj
from quatjax._math.operands import FIELDS
from tests.problems import as_matrices, problem
from tests.reference import rotations


def sample(call, precision, items=5, length=37):
    rng = np.random.default_rng(0)
    arrays = {}
    for mode, names in {
        "2d": "x2 y2",
        "3d": "x y",
        "4d": "x4 y4",
        "qfa": "p q",
        "qfa4d": "p4 q4",
    }.items():
        arrays |= dict(zip(names.split(), problem(rng, mode, items, length, float)))
    for matrices, quaternions in {"a": "p", "b": "q", "a4": "p4", "b4": "q4"}.items():
        exact = as_matrices(arrays[quaternions])
        # Some take the solver, and some are orthogonal to rounding.
        is_noisy = rng.random((items, length, 1, 1)) < 0.3
        arrays[matrices] = exact + 0.01 * is_noisy * rng.normal(size=exact.shape)
    arrays["a2"] = rotations(rng, (items, length), 2)
    for suffix, dimension in (("2", 2), ("", 3), ("4", 4)):
        rotation = arrays[f"r{suffix}"] = rotations(rng, items, dimension)
        arrays[f"m{suffix}"] = rotation + 0.2 * rng.normal(size=rotation.shape)
        arrays[f"shift{suffix}"] = rng.normal(size=(items, dimension))
        arrays[f"poses{suffix}"] = rng.normal(size=(items, length, dimension, dimension + 1))
    arrays |= {"turn": arrays["q"][:, 0], "turn4": arrays["q4"][:, 0]}
    arrays |= {name: rng.uniform(0.3, 0.7, items) for name in ("s", "t")}
    arrays["w"] = rng.uniform(1, 3, (items, length))
    arrays["square_poses"] = np.insert(arrays["poses"], 3, [0, 0, 0, 1], -2)
    arrays = {name: x.astype(precision, order="C") for name, x in arrays.items()}
    arrays["mask"] = rng.random((items, length)) < 0.8
    # Two of the six values are padding.
    arrays["ids"] = np.int32(rng.permuted(np.tile(np.arange(length) % 6 - 1, (items, 1)), axis=1))
    arrays["unmirrored"] = np.zeros(items, bool)
    return {name: arrays[name] for name in list(inspect.signature(call).parameters)[1:]}


def fields(fit):
    return {name: getattr(fit, name) for name in FIELDS}


def one(result):
    return dict(zip(("result", "frames"), result if isinstance(result, tuple) else [result]))


def motion(api, rotation, scale, translation=None, quaternion=None, reflected=None):
    """A fit with the fields that its methods read."""
    given = dict.fromkeys(FIELDS) | {"rotation": rotation, "scale": scale, "reflected": reflected}
    given |= {"translation": translation, "quaternion": quaternion}
    return qj.Alignment(**given, _from_numpy=api is qj.numpy)


def _for_measure(measure):
    given = {"measure": measure}
    return {
        measure: lambda api, p, q: fields(api.align(p, q, "qfa", **given)),
        f"{measure}, matrices, weights": lambda api, a, q, w, mask: fields(
            api.align(a, q, "qfa", weights=w, mask=mask, **given)
        ),
        f"{measure}, superpose": lambda api, p, q, w: one(
            api.superpose(p, q, "qfa", weights=w, **given)
        ),
        f"{measure}, mean": lambda api, q: fields(api.mean_rotation(q, **given)),
    }


def _ragged(ids):
    return {"segment_ids": ids, "num_segments": 4}


POINTS = {
    "rmsd": lambda api, x, y: one(api.rmsd(x, y)),
    "rmsd, squared, mask": lambda api, x, y, mask: one(api.rmsd(x, y, mask=mask, squared=True)),
    "align": lambda api, x, y: fields(api.align(x, y)),
    "align, no centre": lambda api, x, y, w: fields(api.align(x, y, weights=w, center=False)),
    "superpose": lambda api, x, y: one(api.superpose(x, y)),
    "superpose, every option": lambda api, x, y, w, mask: one(
        api.superpose(x, y, weights=w, mask=mask, scale=True, reflection=True)
    ),
    "2d": lambda api, x2, y2, w: fields(api.align(x2, y2, "2d", weights=w, scale=True)),
    "2d, mirror": lambda api, x2, y2: one(api.superpose(x2, y2, "2d", reflection=True)),
    "4d": lambda api, x4, y4, mask: fields(api.align(x4, y4, "4d", mask=mask, scale=True)),
    "4d, mirror": lambda api, x4, y4: one(api.superpose(x4, y4, "4d", reflection=True)),
    "nearest_rotation": lambda api, m: one(api.nearest_rotation(m)),
    "nearest_rotation, 2d": lambda api, m2: one(api.nearest_rotation(m2)),
    "nearest_rotation, 4d": lambda api, m4: one(api.nearest_rotation(m4)),
}
FRAMES = {
    **_for_measure("matrix"),
    **_for_measure("chord"),
    **_for_measure("geodesic"),
    **_for_measure("median"),
    "geodesic, restarts": lambda api, p, q: one(
        api.rmsd(p, q, "qfa", measure="geodesic", restarts=3)
    ),
    "matrices": lambda api, a, b: one(api.superpose(a, b, "qfa")),
    "qfa4d": lambda api, p4, q4: fields(api.align(p4, q4, "qfa4d")),
    "qfa4d, chord": lambda api, p4, q4, w, mask: fields(
        api.align(p4, q4, "qfa4d", measure="chord", weights=w, mask=mask)
    ),
    "qfa4d, mean": lambda api, b4: fields(api.mean_rotation(b4, "qfa4d")),
    "qfa4d, superpose": lambda api, p4, q4: one(api.superpose(p4, q4, "qfa4d")),
    "qfa4d, matrices": lambda api, a4, b4: one(api.superpose(a4, b4, "qfa4d")),
    "combined": lambda api, x, y, p, q, t, s: fields(
        api.align((x, p), (y, q), "combined", t=t, sigma=s)
    ),
    "combined, slerp": lambda api, x, y, a, q, w, mask, t, s: fields(
        api.align(
            (x, a),
            (y, q),
            "combined",
            weights=w,
            mask=mask,
            t=t,
            sigma=s,
            blend="slerp",
            scale=True,
        )
    ),
    "combined, superpose": lambda api, x, y, p, q, mask, t, s: one(
        api.superpose((x, p), (y, q), "combined", mask=mask, t=t, sigma=s)
    ),
}
WITHOUT_A_FIT = {
    "fit=False": lambda api, x, y: one(api.rmsd(x, y, fit=False)),
    "fit=False, 4d": lambda api, x4, y4, w, mask: one(
        api.rmsd(x4, y4, "4d", weights=w, mask=mask, fit=False)
    ),
    "fit=False, qfa": lambda api, a, q: one(api.rmsd(a, q, "qfa", fit=False)),
    "fit=False, qfa4d": lambda api, p4, q4, w: one(api.rmsd(p4, q4, "qfa4d", weights=w, fit=False)),
    "fit=False, combined": lambda api, x, y, p, q, t, s: one(
        api.rmsd((x, p), (y, q), "combined", t=t, sigma=s, fit=False)
    ),
    "apply": lambda api, x, r, s, shift: one(motion(api, r, s, shift).apply(x)),
    "apply, 2d": lambda api, x2, r2, s, shift2: one(motion(api, r2, s, shift2).apply(x2)),
    "apply, 4d": lambda api, x4, r4, s, shift4: one(motion(api, r4, s, shift4).apply(x4)),
    "apply_frames": lambda api, p, r, s, turn, unmirrored: one(
        motion(api, r, s, None, turn, unmirrored).apply_frames(p)
    ),
    "apply_frames, matrices": lambda api, a, r, s, turn, unmirrored: one(
        motion(api, r, s, None, turn, unmirrored).apply_frames(a)
    ),
    "apply_frames, 2d": lambda api, a2, r2, s, shift2, unmirrored: one(
        motion(api, r2, s, None, shift2, unmirrored).apply_frames(a2)
    ),
    "apply_frames, 4d": lambda api, p4, r4, s, turn4, unmirrored: one(
        motion(api, r4, s, None, turn4, unmirrored).apply_frames(p4)
    ),
    "apply_poses": lambda api, square_poses, r, s, shift: one(
        motion(api, r, s, shift).apply_poses(square_poses)
    ),
    "apply_poses, 2d": lambda api, poses2, r2, s, shift2: one(
        motion(api, r2, s, shift2).apply_poses(poses2)
    ),
    "apply_poses, 4d": lambda api, poses4, r4, s, shift4: one(
        motion(api, r4, s, shift4).apply_poses(poses4)
    ),
}
RAGGED = {
    "ragged, align": lambda api, x, y, ids: fields(api.align(x, y, **_ragged(ids))),
    "ragged, superpose": lambda api, x, y, w, mask, ids: one(
        api.superpose(x, y, weights=w, mask=mask, scale=True, **_ragged(ids))
    ),
    "ragged, 4d": lambda api, x4, y4, ids: fields(api.align(x4, y4, "4d", **_ragged(ids))),
    "ragged, fit=False": lambda api, x, y, w, ids: one(
        api.rmsd(x, y, weights=w, fit=False, **_ragged(ids))
    ),
    "ragged, apply": lambda api, x, r, s, shift, ids: one(
        motion(api, r, s, shift).apply(x, segment_ids=ids)
    ),
}
CALLS = POINTS | FRAMES | WITHOUT_A_FIT | RAGGED
