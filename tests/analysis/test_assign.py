"""`assign` against every order, against SciPy's assignment, and on planted copies."""

import itertools

import jax
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import quatjax as qj
import quatjax.numpy as qn
import quatjax.torch as qt
from benchmarks.shapes import SHAPES, Shape, irregular, trials
from quatjax._backends.native import library
from tests.reference import rotations
from tests.tensors import quiet


@pytest.fixture(params=["native", "scipy"])
def search(request, monkeypatch):
    if request.param == "scipy":
        monkeypatch.setattr(library, "builds", lambda: None)
    return request.param


def by_svd(mobile, target, order=None, mask=True, reflection=False):
    """The RMSD in that order."""
    if order is not None:
        mobile = np.broadcast_to(mobile, (*np.shape(order), 3))
        mobile = np.take_along_axis(mobile, np.asarray(order)[..., None], -2)
    mobile, target, mask = np.broadcast_arrays(mobile, target, np.asarray(mask)[..., None])
    x, y = (
        np.where(mask, p - p.mean(-2, float, keepdims=True, where=mask), 0)
        for p in (mobile, target)
    )
    u, _, vt = np.linalg.svd(x.mT @ y)
    u[..., 2] *= 1 if reflection else np.sign(np.linalg.det(u @ vt))[..., None]
    return np.sqrt(((x @ u @ vt - y) ** 2).sum((-2, -1)) / mask[..., 0].sum(-1))


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.exhaustive(search="scipy", name=[x for i, x in enumerate(SHAPES) if i % 4 != 1])
def test_planted_copies(rng, search, name):
    count = 100 if search == "native" else 3
    for noise, least, distortion, mirrored in (
        (0.05, 99, 0, False),
        (0.3, 95, 0, False),
        (0.3, 95, 0.15, True),
    ):
        shape = SHAPES[name](rng)
        shape = shape._replace(
            points=shape.points + distortion * rng.normal(size=shape.points.shape)
        )
        mobile, target, labels, planted = trials(rng, shape, count, noise, mirrored)
        order = qn.assign(
            mobile,
            target,
            labels,
            target_labels=shape.labels,
            block=shape.block,
            reflection=mirrored,
        )
        assert_array_equal(np.sort(order), np.sort(planted))
        if labels is not None:
            assert (np.take_along_axis(labels, order, 1) == shape.labels).all()
        found, goal = (by_svd(mobile, target, x, reflection=mirrored) for x in (order, planted))
        assert 100 * (found <= goal + 1e-9).mean() >= least


@pytest.mark.parametrize("reflection", [False, True])
@pytest.mark.parametrize(("kinds", "block"), [("aaaaaaa", 1), ("abaabbca", 1), ("ababa", 4)])
def test_few_orders_are_all_tried(rng, search, dtype, kinds, block, reflection):
    labels, size = np.repeat(list(kinds), block), len(kinds) * block
    mobile, target = rng.normal(size=(2, 3, size, 3)).astype(dtype)
    mask = (rng.random((3, size)) < 0.6) | (np.arange(size) % block == 0)
    target[~mask] = np.nan
    places = np.arange(size).reshape(-1, block)
    every = itertools.permutations(range(len(kinds)))
    every = places[[x for x in every if all(kinds[i] == k for i, k in zip(x, kinds))]]
    least = by_svd(mobile, target, every.reshape(-1, 1, size).repeat(3, 1), mask, reflection).min(0)
    for way in ("global", "local"):
        order = qn.assign(
            mobile, target, labels, block=block, mask=mask, reflection=reflection, search=way
        )
        assert_allclose(by_svd(mobile, target, order, mask, reflection), least, atol=1e-9)


@pytest.mark.parametrize("size", [1, 2, 9, 33, 300])
@pytest.mark.parametrize("cloud", ["normal", "far", "ties", "tiny"])
def test_in_place_it_is_scipys_assignment(rng, search, size, cloud):
    mobile, target = rng.normal(size=(2, 4, size, 3)) * (1e-160 if cloud == "tiny" else 1)
    mobile, target = (x.round() if cloud == "ties" else x for x in (mobile, target))
    mobile = mobile * 5 + 1e4 if cloud == "far" else mobile
    for x, y, order in zip(mobile, target, qn.assign(mobile, target, fit=False)):
        costs = cdist(*(p * 1e160 if cloud == "tiny" else p for p in (y, x)), "sqeuclidean")
        assert sorted(order) == list(range(size))
        assert_allclose(
            costs[range(size), order].sum(), costs[linear_sum_assignment(costs)].sum(), 1e-11
        )


def test_local_descends_and_global_is_never_worse(rng, search):
    mobile, target = rng.normal(size=(2, 30 if search == "native" else 3, 25, 3))
    local, best = (qn.assign(mobile, target, search=way) for way in ("local", "global"))
    for x, y, found in zip(
        mobile - mobile.mean(1)[:, None], target - target.mean(1)[:, None], local
    ):
        moved, last = x, None
        while not np.array_equal(order := linear_sum_assignment(-y @ moved.T)[1], last):
            u, _, vt = np.linalg.svd(x[order].T @ y)
            moved, last = x @ (u * [1, 1, np.linalg.det(u @ vt)]) @ vt, order
        assert_array_equal(found, order)
    assert (by_svd(mobile, target, best) <= by_svd(mobile, target, local) + 1e-12).all()
    assert by_svd(mobile, target, best).mean() < by_svd(mobile, target, local).mean()
    in_order = np.take_along_axis(mobile, best[..., None], 1) @ rotations(rng, 1)[0]
    assert (
        by_svd(in_order, target, qn.assign(in_order, target)) <= by_svd(in_order, target) + 1e-12
    ).all()
    cube = SHAPES["cube of 64"](rng).points
    assert_array_equal(qn.assign(cube @ rotations(rng, 1)[0], cube), range(64))


@pytest.mark.parametrize("layout", ["ring", "fibril", "scattered"])
def test_identical_chains_with_unresolved_atoms(rng, search, layout):
    chain, count = irregular(rng, 30, 3.8), 12
    angles = np.arange(count) * (2 * np.pi / count if layout == "ring" else 0.05)
    turns = qn.quaternion.to_matrix(
        np.c_[np.cos(angles / 2), 0 * angles, 0 * angles, np.sin(angles / 2)]
    )
    assembly = {
        "ring": np.add(chain, [40, 0, 0]) @ turns,
        "fibril": (chain - chain.mean(0)) @ turns + np.arange(count)[:, None, None] * [0, 0, 4.8],
        "scattered": chain @ rotations(rng, count) + 30 * rng.normal(size=(count, 1, 3)),
    }[layout]
    points = assembly.reshape(-1, 3) + 0.5 * rng.normal(size=(count * 30, 3))
    mobile, target, _, planted = trials(
        rng, Shape(points, None, 30), 20 if search == "native" else 2, 1.0
    )
    mask = (np.arange(30) >= rng.integers(15, size=(count, 1))).ravel()
    order = qn.assign(mobile, np.where(mask[:, None], target, np.nan), block=30, mask=mask)
    assert (
        by_svd(mobile, target, order, mask) <= by_svd(mobile, target, planted, mask) + 1e-9
    ).all()


def test_padding_and_bad_items(rng, search):
    mobile, target, _, planted = trials(rng, Shape(irregular(rng, 15)), 5, 0.01)
    mobile, target = (
        np.insert(x, [4, 15], np.nan, -2) for x in (mobile, np.tile(target, (5, 1, 1)))
    )
    mask = np.isfinite(target[..., 0])
    mobile[1, 0], target[2, 0], mask[3] = np.inf, np.nan, False
    before = mobile.copy()
    order, kept = qn.assign(mobile, target, mask=mask), np.flatnonzero(mask[0])
    assert_array_equal(order[1:4], [range(17)] * 3)
    assert_array_equal(order[[0, 4]], np.insert(kept[planted[[0, 4]]], [4, 15], [4, 16], 1))
    assert_array_equal(mobile, before)
    assert_array_equal(qn.assign(np.ones((20, 3)), np.zeros((20, 3))), range(20))
    assert qn.assign(mobile[:0], target[0]).shape == (0, 17)


def test_an_item_does_not_depend_on_its_batch(rng, monkeypatch):
    """Here sixty orders are equally good, so that rounding would show."""
    mobile, target, *_ = trials(rng, SHAPES["icosahedron of 55"](rng), 40, 0.1)
    together = qn.assign(np.asfortranarray(mobile), target)
    monkeypatch.setenv("QUATJAX_NUM_THREADS", "1")
    assert_array_equal([qn.assign(x, target) for x in mobile], together)
    a, b = rng.normal(size=(2, 4, 10, 3))
    assert_array_equal(qn.assign(a[:, None], b[None]), [[qn.assign(x, y) for y in b] for x in a])


@pytest.fixture
def alloy(rng):
    shape = Shape(irregular(rng, 12), np.arange(12) % 2 + 2**20)
    mobile, target, labels, planted = trials(rng, shape, 4, 0.05)
    return np.float32(mobile), np.float32(target), np.int32(labels), np.int32(shape.labels), planted


def test_jax(route, alloy):
    mobile, target, labels, theirs, planted = alloy

    def order_of(mobile, labels):
        return qj.assign(mobile, target, labels, target_labels=theirs)

    for run in (order_of, jax.jit(order_of), jax.jit(jax.vmap(order_of))):
        for given in (labels, jax.numpy.asarray(labels)):
            order = run(mobile, given)
            assert isinstance(order, jax.Array) and order.dtype == np.int32
            assert_array_equal(order, planted)
    # Labels that do not agree cannot be refused where they are traced.
    assert_array_equal(jax.jit(order_of)(mobile[0], 0 * labels[0]), range(12))

    def loss(x):
        return qj.rmsd(x[order_of(x, labels[0])], target)

    expected = jax.grad(lambda x: qj.rmsd(x[planted[0]], target))(mobile[0])
    assert_allclose(jax.grad(loss)(mobile[0]), expected, atol=1e-6)


@quiet
def test_pytorch(search, alloy):
    mobile, target, labels, theirs, planted = map(torch.tensor, alloy)
    mobile.requires_grad_()

    def order_of(mobile, labels):
        return qt.assign(mobile, target, labels.long(), target_labels=theirs)

    compiled = torch.compile(order_of, fullgraph=True, backend="aot_eager")
    for run in (order_of, torch.vmap(order_of), compiled):
        order = run(mobile, labels)
        assert order.dtype == torch.int64 and torch.equal(order, planted)
    assert torch.equal(order_of(mobile.bfloat16(), labels), planted)
    elements = ["C", "O"] * 6
    with_strings = torch.compile(
        lambda x: qt.assign(x, target, elements), fullgraph=True, backend="aot_eager"
    )
    assert with_strings(target[[2, 1, 0, *range(3, 12)]])[:3].tolist() == [2, 1, 0]


X = np.zeros((6, 3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"labels": list("CCHHHH"), "target_labels": list("CHHHHH")},
            "has 2 × C, 4 × H, but target_labels has 1 × C, 5 × H",
        ),
        ({"labels": [0, 1] * 3, "target_labels": [1, 0] * 3, "block": 2}, "each kind of block"),
        ({"labels": "CCHHHH"}, "labels is one string"),
        ({"labels": [0.5] * 6}, "expected integers or strings"),
        ({"labels": [0] * 5}, "labels has N = 5"),
        ({"labels": [0] * 6, "target_labels": ["C"] * 6}, "both be integers, or both be strings"),
        ({"target_labels": [0] * 6}, "target_labels needs labels"),
        ({"block": 4}, "block is 4, but the 6 points"),
        ({"block": 0}, "block is 0"),
        ({"search": "best"}, "search is 'best'"),
        ({"fit": False, "reflection": True}, "reflection=True is part of a fit"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qn.assign(X, X, **options)


def test_the_limit():
    with pytest.raises(ValueError, match="4,097 points, and assign takes at most 4,096"):
        qn.assign(*np.zeros((2, 4097, 3)))
