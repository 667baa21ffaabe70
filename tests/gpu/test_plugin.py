"""Programs that go through JAX's own CUDA plugin, and hold none of XLA's kernels.

On the stand-in, test_stand_in.py runs this file in a process that has the plugin and two devices.
"""

import importlib.util
import re

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import quatjax as qj
from tests.gpu import stand_in
from tests.gpu.comparing import check
from tests.gpu.libraries import Jax, operations_of
from tests.problems import problem
from tests.reference import Reference, assert_rmsd
from tests.table.entries import CALLS, RAGGED
from tests.table.samples import sample

pytestmark = pytest.mark.skipif(jax.default_backend() != "gpu", reason="it needs JAX's CUDA plugin")
exhaustive = pytest.mark.exhaustive
EPS = np.finfo(np.float32).eps


@pytest.fixture(autouse=True)
def _only_our_kernels():
    yield
    assert not (stand_in.is_active() and stand_in.variable("foreign_launches").value)


@pytest.mark.skipif(
    not importlib.util.find_spec("MDAnalysisTests"), reason="it needs its trajectory"
)
@pytest.mark.parametrize("atoms", ["name CA", "all"])
@exhaustive(atoms="all")
def test_the_rmsd_of_a_real_trajectory_is_one_launch(atoms):
    from MDAnalysisTests.datafiles import DCD, PSF

    with qj.io.open_trajectory(DCD, top=PSF, select=atoms) as run:
        frames = run[:]
    rmsd = jax.jit(qj.rmsd).lower(frames, frames[0]).compile()
    before = stand_in.is_active() and stand_in.variable("launches").value
    found = np.asarray(result := rmsd(frames, frames[0]))
    assert operations_of(rmsd) == {"launch": 1} and result.device.platform == "gpu"
    assert not stand_in.is_active() or stand_in.variable("launches").value == before + 1
    assert_rmsd(found, 1, Reference(frames, frames[0]), EPS)


@pytest.mark.parametrize("name", [name for name in CALLS if name not in RAGGED])
@exhaustive(name=[name for name in CALLS if name not in ("geodesic, superpose", "cauchy")])
def test_a_call_and_its_gradient_are_two_launches(name):
    assert check(Jax(), CALLS[name], sample(CALLS[name], "float32")) == {"launch": 2}


@exhaustive
def test_half_precision_and_a_cooperative_launch(plans):
    call = CALLS["superpose"]
    assert check(Jax(), call, sample(call, "bfloat16", 2, 20_000)) == {"launch": 2}
    assert all(plan.counters for plan in plans)


@exhaustive
def test_a_call_outside_jit_does_not_look_at_its_weights(rng):
    """That would wait for the device. So a bad weight spoils its item, as it does under jit."""
    sets, weights = problem(rng, "combined", 5, 37), np.ones((5, 37), np.float32)
    right = qj.numpy.rmsd(*sets, "combined", t=0.3)
    weights[0, 3] = -1
    found = qj.rmsd(*jax.device_put(sets), "combined", weights=jax.device_put(weights), t=0.3)
    assert_allclose(found, [np.nan, *right[1:]], 1e-5)


def test_nested_vmap_copies_nothing(rng):
    x, y = problem(rng, "3d", 5, 37)
    table = jax.jit(jax.vmap(jax.vmap(qj.rmsd, (None, 0)), (0, None))).lower(x, y).compile()
    assert operations_of(table) == {"launch": 1}
    assert_rmsd(table(x, y), 1, Reference(x[:, None], y), EPS)


@pytest.mark.parametrize("name", ["superpose, every option", "geodesic, superpose", "qfa4d, chord"])
@exhaustive
def test_arrays_on_the_cpu_beside_a_gpu_take_the_native_kernels(plans, name):
    with jax.default_device(jax.devices("cpu")[0]):
        assert "launch" not in check(Jax(), CALLS[name], sample(CALLS[name], "float16"))
    assert not plans


@pytest.mark.skipif(jax.device_count() < 2, reason="it needs two GPUs")
@pytest.mark.parametrize("style", ["auto", "explicit", "shard_map"])
@exhaustive(style=["explicit", "shard_map"])
def test_a_sharded_batch_is_one_launch_on_each_device(rng, style):
    kind = AxisType.Explicit if style == "explicit" else AxisType.Auto
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("items",), axis_types=(kind,))
    rows, (x, y) = PartitionSpec("items"), problem(rng, "3d", 10, 37)

    def step(x, y, bar):
        rmsd, pull_back = jax.vjp(lambda x: qj.rmsd(x, y), x)
        return rmsd, *pull_back(bar)

    given = x, y, np.ones(10, np.float32)
    sharded = jax.device_put(given, NamedSharding(mesh, rows))
    mapped = jax.shard_map(step, mesh=mesh, in_specs=rows, out_specs=rows)
    compiled = jax.jit(mapped if style == "shard_map" else step).lower(*sharded).compile()
    assert operations_of(compiled) == {"launch": 2}
    assert not re.search("all-gather|all-to-all|collective-permute", compiled.as_text())
    for found, on_one_device in zip(compiled(*sharded), jax.jit(step)(*given)):
        assert [len(shard.data) for shard in found.addressable_shards] == [5, 5]
        assert_array_equal(found, on_one_device)


def test_the_persistent_cache(rng, tmp_path):
    x, y = problem(rng, "3d", 5, 37)
    settings = {"compilation_cache_dir": str(tmp_path), "persistent_cache_min_compile_time_secs": 0}
    earlier, events = {name: getattr(jax.config, f"jax_{name}") for name in settings}, []

    def configure(values):
        for name, value in values.items():
            jax.config.update(f"jax_{name}", value)
        compilation_cache.reset_cache()

    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    configure(settings)
    try:
        for _ in range(2):
            jax.clear_caches()
            assert_rmsd(jax.jit(qj.rmsd)(x, y), 1, Reference(x, y), EPS)
    finally:
        configure(earlier)
    assert events.count("/jax/compilation_cache/cache_hits") == 1
