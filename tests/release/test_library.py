"""Every public name, argument and result type of the library."""

import dataclasses
import importlib
import inspect
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import quatjax as qj
from tests.problems import problem
from tests.reference import Reference

FIT = "mobile, target, mode='3d', *, weights=None, mask=None, **options"
SHARED = "*, weights=None, mask=None"
SIGNATURES = {
    "": {
        "align": FIT,
        "superpose": FIT,
        "rmsd": "mobile, target, mode='3d', *, fit=True, weights=None, mask=None, **options",
        "mean_rotation": "frames, mode='qfa', *, measure='matrix', weights=None, mask=None, "
        "restarts=0",
        "nearest_rotation": "matrix",
        "pairwise_rmsd": f"a, b=None, {SHARED}",
        "backend": "",
        "Alignment": "rotation, translation, scale, quaternion, rmsd, score, gap, reflected, valid",
    },
    ".eigen": {
        "cross_covariance": f"mobile, target, {SHARED}, center=True",
        "profile_matrix": "covariance",
        "eigvalsh4": "matrix",
        "top_eigenpair": "matrix",
    },
    ".quaternion": {
        **dict.fromkeys(("conjugate", "exp", "log", "to_matrix", "to_rotvec", "to_xyzw"), "q"),
        **dict.fromkeys(("angle", "chord"), "p, q=(1, 0, 0, 0)"),
        **dict.fromkeys(("from_matrix", "pair_from_matrix"), "matrix"),
        "from_rotvec": "rotvec",
        "from_xyzw": "xyzw",
        "multiply": "p, q",
        "pair_to_matrix": "pair",
        "random": "key, shape=(), dtype=float",
        "rotate": "q, vectors",
        "slerp": "p, q, t",
    },
    ".trajectory": {
        "align_core": f"mobile, target, {SHARED}, cutoff=3.0",
        "backbone_frames": "n, ca, c",
        "mean_structure": f"frames, {SHARED}",
        "rmsf": f"frames, reference=None, {SHARED}",
        "stream_mean_structure": f"source, {SHARED}, chunk_size=None",
        "stream_rmsd": f"source, target, {SHARED}, chunk_size=None",
        "stream_rmsf": f"source, reference=None, {SHARED}, chunk_size=None",
        "stream_superpose": f"source, target, {SHARED}, chunk_size=None",
    },
    ".plot": {
        "overlay": "mobile, target, fit=None, *, connect=True",
        "triads": "frames, origins=(0, 0, 0), *, length=1.0, ax=None",
        "quaternion_ball": "quaternions, *, ax=None, **style",
    },
}
FIELDS = SIGNATURES[""]["Alignment"].split(", ")

RNG = np.random.default_rng(0)
X, Y = problem(RNG, "3d", 2, 5, np.float64)
P, Q = problem(RNG, "qfa", 2, 5, np.float64)
PAIRS = problem(RNG, "qfa4d", 2, 5, np.float64)
M = RNG.normal(size=(2, 4, 4))
WEIGHTING = {"weights": np.arange(1.0, 6), "mask": np.arange(5) != 2}


def assert_released_arguments(function, released):
    """New arguments are allowed if they are optional and come by keyword."""

    def described(parameters):
        return [(p.name, p.kind, p.default) for p in parameters]

    old = inspect.signature(eval(f"lambda {released}: 0")).parameters
    new = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    assert described(p for p in new if p.name in old) == described(old.values())
    added = [p for p in new if p.name not in old]
    assert all(p.kind == p.KEYWORD_ONLY and p.default is not p.empty for p in added)


@pytest.mark.parametrize("suffix", SIGNATURES)
def test_names_and_arguments(suffix):
    module = importlib.import_module(f"quatjax{suffix}")
    for name, released in SIGNATURES[suffix].items():
        assert name in module.__all__
        assert_released_arguments(getattr(module, name), released)


def test_submodules_and_methods():
    assert {"eigen", "quaternion", "trajectory"} <= set(qj.__all__) <= set(dir(qj))
    assert qj.backend() in ("native", "jax")
    assert [field.name for field in dataclasses.fields(qj.Alignment)] == FIELDS
    for name, released in {"apply": "points", "apply_frames": "frames", "inverse": ""}.items():
        assert_released_arguments(getattr(qj.Alignment, name), released)


def fit_shapes(dimension):
    quaternion = {2: (2,), 3: (4,), 4: (2, 4)}[dimension]
    return [(2, *item) for item in ((dimension,) * 2, (dimension,), (), quaternion, *[()] * 5)]


def assert_jax_arrays(result, shapes, dtype=np.float32):
    leaves = jax.tree.leaves(result)
    assert all(isinstance(leaf, jax.Array) and not leaf.committed for leaf in leaves)
    assert [leaf.shape for leaf in leaves] == shapes
    assert {leaf.dtype for leaf in leaves} - {np.dtype(bool)} == {np.dtype(dtype)}


@pytest.mark.parametrize(
    ("mode", "data", "options"),
    [
        ("2d", (X[..., :2], Y[..., :2]), {}),
        ("3d", (X, Y), {"center": False, "scale": True, "reflection": True}),
        ("4d", (P, Q), {}),
        ("qfa", (P, Q), {"measure": "matrix", "restarts": 0}),
        ("qfa4d", PAIRS, {"measure": "matrix"}),
        ("combined", ((X, P), (Y, Q)), {"t": 0.25, "sigma": 2, "blend": "slerp"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_results_of_each_mode(mode, data, options):
    options = options | WEIGHTING
    fit = qj.align(*data, mode, **options)
    assert type(fit) is qj.Alignment
    assert_jax_arrays(fit, fit_shapes({"2d": 2, "4d": 4, "qfa4d": 4}.get(mode, 3)))
    assert fit.valid.dtype == fit.reflected.dtype == bool
    assert_jax_arrays(qj.rmsd(*data, mode, fit=False, **options), [(2,)])
    if mode != "qfa4d":
        moved = qj.superpose(*data, mode, **options)
        assert jax.tree.structure(moved) == jax.tree.structure(data[0])
        assert_jax_arrays(moved, [x.shape for x in jax.tree.leaves(data[0])])


@pytest.mark.parametrize(
    ("function", "arguments", "shapes"),
    [
        (qj.rmsd, (X, Y), [(2,)]),
        (qj.rmsd, (X[0].tolist(), Y[0]), [()]),
        (qj.mean_rotation, (P,), fit_shapes(3)),
        (qj.nearest_rotation, (M,), [(2, 4, 4)]),
        (qj.pairwise_rmsd, (X, Y[:1]), [(2, 1)]),
        (qj.eigen.cross_covariance, (X, Y), [(2, 3, 3)]),
        (qj.eigen.profile_matrix, (M,), [(2, 4, 4)]),
        (qj.eigen.eigvalsh4, (M,), [(2, 4)]),
        (qj.eigen.top_eigenpair, (M,), [(2,), (2, 4)]),
        (qj.quaternion.from_matrix, (X[:, :3],), [(2, 4)]),
        (qj.quaternion.pair_from_matrix, (M,), [(2, 2, 4)]),
        (qj.quaternion.multiply, (P, Q), [(2, 5, 4)]),
        (qj.trajectory.align_core, (X, Y), [*fit_shapes(3), (2, 5)]),
        (qj.trajectory.backbone_frames, (X, Y, -X), [(2, 5, 3, 3)]),
        (qj.trajectory.mean_structure, (X,), [(5, 3)]),
        (qj.trajectory.rmsf, (X,), [(5,)]),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_results_of_other_functions(dtype, function, arguments, shapes):
    assert_jax_arrays(function(*arguments), shapes, dtype)


def test_streams_give_numpy_arrays_in_jaxs_precision(dtype):
    results = [
        qj.trajectory.stream_rmsd(X, Y[0], chunk_size=1, **WEIGHTING),
        next(qj.trajectory.stream_superpose([X], Y[0], **WEIGHTING)),
        qj.trajectory.stream_mean_structure(lambda: [X], **WEIGHTING),
        qj.trajectory.stream_rmsf(X, Y[0], **WEIGHTING),
    ]
    assert [(type(x), x.dtype, x.shape) for x in results] == [
        (np.ndarray, dtype, shape) for shape in ((2,), (2, 5, 3), (5, 3), (5,))
    ]


def test_methods_give_jax_arrays_however_the_fit_was_made():
    fit = qj.align(X, Y)
    by_hand = qj.Alignment(*(np.asarray(getattr(fit, name)) for name in FIELDS))
    for each in (fit, by_hand, jax.device_get(fit), dataclasses.replace(fit, gap=fit.rmsd)):
        assert_jax_arrays(each.apply(X), [X.shape])
        assert_jax_arrays(each.apply(X[0, 0]), [(2, 3)])
        assert_jax_arrays(each.apply_frames(P), [P.shape])
        assert_jax_arrays(each.inverse(), fit_shapes(3))
    assert_allclose(jax.jit(lambda fit: fit.rmsd)(fit), Reference(X, Y).rmsd, rtol=1e-5)
    assert fit and len({fit, by_hand}) == 2


def test_a_pickled_alignment():
    """It holds qj.align(points, 2 * turned + 1, scale=True), for the two turns below."""
    fit = pickle.loads(Path(__file__).with_name("alignment.pickle").read_bytes())
    turns = Rotation.from_rotvec([[0, 0, 0.5], [1, 0, 0]])
    points = np.float32([[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]])
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert type(each) is qj.Alignment
        assert_jax_arrays(each, fit_shapes(3))
        assert_allclose(each.quaternion, turns.as_quat(scalar_first=True), atol=1e-6)
        assert_allclose(each.apply(points), 2 * points @ turns.as_matrix().mT + 1, atol=1e-5)
        assert_allclose([each.scale, each.rmsd, each.score], [[2, 2], [0, 0], [21, 21]], atol=1e-5)
        assert each.valid.all() and not each.reflected.any() and (each.gap > 0.1).all()


def test_pickles_of_format_version_2():
    """The fits are the one above. `bonds` is a ring of six with a CF3 group."""
    stored = pickle.loads(Path(__file__).with_name("version2.pickle").read_bytes())
    points = np.float32([[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]])
    turns = Rotation.from_rotvec([[0, 0, 0.5], [1, 0, 0]]).as_matrix()
    for each in (stored, pickle.loads(pickle.dumps(stored))):
        for name, library in (("jax", "jax"), ("numpy", "numpy"), ("torch", "torch")):
            moved = each[name].apply(points)
            assert type(each[name]) is qj.Alignment and library in type(moved).__module__
            assert_allclose(moved, 2 * points @ turns.mT + 1, atol=1e-5)
        pose = np.random.default_rng(0).normal(size=(10, 3))
        flipped = pose[[0, 5, 4, 3, 2, 1, 6, 8, 9, 7]]
        assert qj.symmetry.rmsd(flipped, pose, each["bonds"], fit=False) == 0
        assert (each["bonds"].count, each["swaps"].count) == (12, 4)
        assert type(each["clusters"]) is qj.cluster.Clusters
        assert [array.tolist() for array in each["clusters"][:2]] == [[1, 0, 0, 0], [2, 0]]
        assert_allclose(each["clusters"][2], [0, 1, 0, 1], atol=1e-5)
