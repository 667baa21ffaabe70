"""Checks that need several devices. test_sharding.py runs this file in a process that has them."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec

import quatjax as qj
from tests.problems import problem

RNG = np.random.default_rng(0)
X, Y = problem(RNG, "3d", 8, 5)
Q = problem(RNG, "qfa", 8, 5)[0]


def per_item(x, q, y):
    def loss(x, q):
        spread = qj.mean_rotation(q).rotation[:, 0, 1]
        return (qj.rmsd(x, y) + (qj.superpose(x, y) ** 3).sum((1, 2)) + spread).sum()

    geodesic = qj.mean_rotation(q, measure="geodesic").quaternion
    return qj.align(x, y), qj.superpose(x, y), geodesic, jax.grad(loss, (0, 1))(x, q)


def assert_same(results, expected):
    for a, b in zip(jax.tree.leaves(results), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4)


def run(function, *arguments):
    compiled = jax.jit(function).lower(*arguments).compile()
    assert not re.findall("all-gather|all-to-all|collective-permute", compiled.as_text())
    return compiled(*arguments)


def rows(kind=AxisType.Auto):
    return NamedSharding(jax.make_mesh((4,), ("batch",), (kind,)), Spec("batch"))


@pytest.fixture(scope="module")
def on_one_device(backend):
    return jax.jit(per_item)(X, Q, Y[0])


@pytest.mark.parametrize("style", ["auto", "explicit", "shard_map"])
@pytest.mark.exhaustive(style="explicit")
@pytest.mark.exhaustive(style="auto", backend="jax")
def test_batches_stay_sharded(on_one_device, style):
    sharding, function = rows(AxisType.Explicit if style == "explicit" else AxisType.Auto), per_item
    if style == "shard_map":
        specs = {"in_specs": (sharding.spec, sharding.spec, Spec()), "out_specs": sharding.spec}
        function = jax.shard_map(per_item, mesh=sharding.mesh, **specs)
    results = run(function, *jax.device_put((X, Q), sharding), Y[0])
    assert_same(results, on_one_device)
    assert all(len(x.addressable_shards[0].data) == 2 for x in jax.tree.leaves(results))


GATHERS = pytest.mark.xfail(
    jax.__version_info__ >= (0, 12), reason="there mean_structure gathers over explicit axes"
)


@pytest.mark.parametrize("kind", [AxisType.Auto, pytest.param(AxisType.Explicit, marks=GATHERS)])
@pytest.mark.exhaustive(kind=AxisType.Explicit)
@pytest.mark.exhaustive(backend="jax")
def test_trajectory_tools(backend, kind):
    def tools(frames, others):
        mean = qj.trajectory.mean_structure(frames)
        return qj.pairwise_rmsd(frames, others), mean, qj.trajectory.rmsf(frames, mean)

    frames = Y[0] + X / 5
    sharded = jax.device_put(frames, rows(kind))
    results = run(tools, sharded, Y)
    assert_same(results, tools(frames, Y))
    table = qj.pairwise_rmsd(sharded)
    assert_same(table, qj.pairwise_rmsd(frames))
    assert (
        table.addressable_shards[0].data.shape
        == results[0].addressable_shards[0].data.shape
        == (2, 8)
    )


@pytest.mark.parametrize("is_ragged", [False, True])
@pytest.mark.exhaustive(backend="jax")
def test_points_sharded_on_explicit_axes(backend, is_ragged):
    def loss(x, y, ids):
        ragged = {"segment_ids": ids, "num_segments": 4} if is_ragged else {}
        fit = qj.align(x, y, **ragged)
        moved = fit.apply(y, segment_ids=ragged.get("segment_ids"))
        return (qj.superpose(x, y, **ragged) * y + moved * x).sum() + qj.rmsd(x, y, **ragged).sum()

    given = *np.random.default_rng(0).standard_normal((2, 24, 3), np.float32), np.arange(24) // 6
    gradient, sharding = jax.jit(jax.grad(loss, (0, 1))), rows(AxisType.Explicit)
    expected = gradient(*given)
    with jax.set_mesh(sharding.mesh):
        assert_same(gradient(*jax.device_put(given, sharding)), expected)
