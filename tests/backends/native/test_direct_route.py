"""`quatjax.numpy`, and how known NumPy arrays reach the kernels from `quatjax` itself."""

import contextlib
import dataclasses
import os
import pickle
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import quatjax as qj
import quatjax.numpy as qn
from quatjax._analysis.kernels import KERNELS
from quatjax._backends.native import library
from quatjax._backends.native.backend import HOST
from quatjax._kernels.signature import BOOLEANS
from quatjax._math.arrays import aligned_empty
from quatjax._system.threads import thread_count
from tests.problems import MODES, problem
from tests.reference import Reference, assert_contract, assert_rmsd, hard_pairs, rotations

UTM = np.array([458074.6, 5429380.2, 162.9])


def in_new_process(code, **environment):
    prelude = "import os, sys, numpy as np, quatjax as qj, quatjax.numpy as qn\n"
    command = [sys.executable, "-c", prelude + code]
    subprocess.run(command, env=os.environ | environment, check=True, timeout=200)


@pytest.fixture
def track(rng):
    """A survey in its own coordinates, and on the map with a centimetre of noise."""
    angle = np.linspace(0, 6, 500)
    local = np.stack([50 * np.cos(angle), 30 * np.sin(angle), angle], -1)
    return local, local + UTM + 0.01 * rng.normal(size=local.shape)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize(("dimension", "length"), [(2, 9), (3, 4), (3, 7), (3, 258), (4, 9)])
def test_the_contract_holds_in_the_inputs_precision(rng, precision, dimension, length):
    mobile, target = hard_pairs(rng, length, dimension, precision)
    weights = rng.uniform(0.1, 1, length).astype(precision) if length == 7 else None
    fit = qn.align(mobile, target, f"{dimension}d", weights=weights)
    reference = assert_contract(fit, mobile, target, weights)
    rmsd = qn.rmsd(mobile, target, f"{dimension}d", weights=weights)
    assert_rmsd(rmsd, fit.gap, reference, np.finfo(precision).eps)


@pytest.mark.parametrize(("mode", "options"), [MODES[i] for i in (0, 3, 5, 7, 9)], ids=str)
def test_every_kind_of_mode_keeps_float64(rng, mode, options):
    mobile, target = problem(rng, mode, 2, 5, np.float64)
    fit = qn.align(mobile, target, mode, **options)
    with jax.enable_x64(True):
        expected = qj.align(*jax.device_put((mobile, target)), mode, **options)
    for ours, theirs in zip(jax.tree.leaves(fit), jax.tree.leaves(expected), strict=True):
        assert type(ours) is np.ndarray and ours.flags.writeable and ours.dtype == theirs.dtype
        assert_allclose(ours, theirs, atol=1e-12)
    assert not jax.config.jax_enable_x64


def test_without_the_kernels_it_runs_on_jax_in_float64(monkeypatch, track):
    monkeypatch.setattr(library, "builds", lambda: None)
    rmsd = qn.rmsd(*track)
    assert type(rmsd) is np.ndarray
    assert_allclose(rmsd, float(Reference(*track).rmsd), rtol=1e-9)


def test_a_numpy_fit_stays_one(track):
    local, on_map = track
    fit = qn.align(local[None], on_map)
    assert type(fit) is qj.Alignment
    copies = pickle.loads(pickle.dumps(fit)), dataclasses.replace(fit), fit.inverse().inverse()
    for each in (fit, fit[0], *copies):
        moved = each.apply(local)
        assert type(moved) is np.ndarray
        assert np.abs(moved - on_map).max() < 0.05


def test_jax_is_never_imported():
    in_new_process("""
import pickle
x, q = np.random.rand(70, 5, 3), np.random.rand(70, 5, 4)
for d, mode in ((2, "2d"), (3, "3d"), (4, "4d"), (4, "qfa")):
    qn.rmsd(q[..., :d], q[0, :, :d], mode, weights=q[..., 0], mask=[1, 1, 0, 1, 1])
    qn.superpose(q[..., :d], q[0, :, :d], mode)
fit = pickle.loads(pickle.dumps(qn.align(x, x[0], reflection=True)))
assert isinstance(fit, qj.Alignment)
fit.apply(x), fit.apply_frames(q), fit[1].inverse().matrix, repr(fit)
qn.mean_rotation(qn.nearest_rotation(x[:, :3])), qn.pairwise_rmsd(x)
qj.trajectory.stream_rmsf([x]), list(qj.trajectory.stream_superpose(x, x[0]))
assert not {"jax", "jaxlib"} & set(sys.modules)
""")


def test_numpy_input_compiles_nothing(rng, caplog):
    x = rng.standard_normal((1100, 215, 3), np.float32)
    with jax.log_compiles():
        for i in range(1, 20):
            qj.rmsd(x[i : i + 1000], x[0]), qj.superpose(x[:3, :i], x[0, :i])
            qj.align(np.float64(x[:i]), x[0]).apply(x[:i])
        assert not caplog.records
        jax.jit(lambda x: x + 1)(x[0])
        assert caplog.records


def test_float64_is_computed_in_float64(track):
    local, on_map = track
    rmsd = qj.rmsd(local, on_map)
    assert isinstance(rmsd, jax.Array) and rmsd.dtype == np.float32
    assert_allclose(rmsd, float(Reference(local, on_map).rmsd), rtol=1e-6)
    assert_allclose(qj.rmsd(on_map, on_map + np.array([0, 0.1, 0]), fit=False), 0.1, rtol=1e-6)
    for narrow in (np.float32(local), jnp.float32(local)):
        assert_allclose(qj.rmsd(narrow[None].repeat(2, 0), on_map), rmsd, rtol=1e-3)
        assert_allclose(qj.rmsd(narrow, on_map.tolist()), rmsd, rtol=1e-3)
    assert_allclose(qj.rmsd(np.int64(1000 * local), np.int64(1000 * on_map)), 1000 * rmsd, 1e-2)
    assert_allclose(qj.pairwise_rmsd(np.stack(track))[0, 1], rmsd, rtol=1e-5)
    assert_allclose(qj.trajectory.stream_rmsd(on_map[None], local), rmsd, rtol=1e-5)


ROUNDED = {
    "align": qj.align,
    "align back": lambda local, far: qj.align(far, local),
    "superpose": qj.superpose,
    "apply": lambda local, far: qj.align(local, local).apply(far),
    "masked": lambda local, far: qj.superpose(local, far, mask=np.arange(500) % 7 > 0),
    "mean": lambda local, far: qj.trajectory.mean_structure(np.stack([far, far])),
    "stream": lambda local, far: list(qj.trajectory.stream_superpose(local[None], far)),
    "traced": lambda local, far: jax.eval_shape(lambda x: qj.rmsd(x, far), local),
}


@pytest.mark.parametrize("call", ROUNDED.values(), ids=ROUNDED)
def test_a_warning_only_where_float32_is_too_coarse(track, call):
    local, on_map = track
    with pytest.warns(RuntimeWarning, match=r"quatjax\.numpy.*jax_enable_x64") as caught:
        call(local, on_map)
    assert caught[0].filename == __file__
    call(local, on_map - UTM + 1000)
    with jax.enable_x64(True):
        call(local, on_map)


def test_superpose_into_out(rng):
    for items, length, precision in ((70, 9, np.float32), (2, 70_000, np.float64)):
        frames, _ = problem(rng, "3d", items, length, precision)
        frames = frames @ rotations(rng, items).astype(precision)
        for options in ({}, {"reflection": True}):
            expected = qn.superpose(frames, frames[1], **options)
            assert_allclose(
                qn.rmsd(expected, frames[1], fit=False),
                qn.rmsd(frames, frames[1], **options),
                atol=1e-5,
            )
            for view in (lambda x: x, lambda x: x[::-1], lambda x: np.empty_like(x, order="F")):
                buffer = frames.copy()
                out = view(buffer)
                assert qn.superpose(buffer, buffer[1], out=out, **options) is out
                assert_array_equal(out, expected)
    with pytest.raises(ValueError, match=r"out has shape \(70000, 3\); expected \(2, 70000, 3\)"):
        qn.superpose(frames, frames[0], out=frames[0])
    with pytest.raises(TypeError, match="out is of type int64"):
        qn.superpose(frames, frames[0], out=frames.astype(int))


def test_operands_that_need_a_copy_get_it_in_parts(rng):
    x, y = problem(rng, "3d", 70, 700)
    target = np.float64(y[0])
    assert_contract(qn.align(np.asfortranarray(x), target), np.float64(x), target)
    x, y = x[:, ::-1], y[:, ::-1]
    assert_allclose(qn.pairwise_rmsd(x, y), qn.pairwise_rmsd(x.copy(), y.copy()), rtol=1e-6)


def test_a_view_that_spans_more_than_int32(rng, tmp_path):
    view = np.memmap(tmp_path / "sparse", np.float32, "w+", shape=(2_400_000, 250, 4))[::100_000]
    view[:] = rng.normal(size=(len(view), 1, 4)) + 0.1 * rng.normal(size=view.shape)
    for measure in ("matrix", "chord"):
        means = (qj.mean_rotation(x, measure=measure).quaternion for x in (view, np.array(view)))
        assert_array_equal(*means)
    program = jax.make_jaxpr(lambda factor: factor * qj.rmsd(view, view[0], "4d"))(1.0)
    assert sum(constant.nbytes for constant in program.consts) <= view.nbytes


def test_an_array_may_be_overwritten_after_vmap(rng):
    x, y = problem(rng, "3d", 100, 215)
    slowly = jax.jit(lambda x, m: x + 0 * (m @ m @ m)[0, 0])
    for _ in range(5):
        target = aligned_empty(y[0].shape, y.dtype)
        target[:] = y[0]
        rmsd = jax.vmap(lambda m, t=target: qj.rmsd(m, t))(slowly(x, jnp.ones((600, 600))))
        target[:] = 0
        assert_allclose(rmsd, qn.rmsd(x, y[0]), rtol=1e-5)


def test_a_forked_child_has_its_own_threads():
    in_new_process(
        """
x = np.random.rand(3000, 100, 3).astype(np.float32)
expected = np.asarray(qj.rmsd(x, x[0]))
if not (child := os.fork()):
    right = np.array_equal(qj.rmsd(x[:2999], x[0]), expected[:2999]) and qj.superpose(x, x[0]).size
    os._exit(not (right and len(os.listdir("/proc/self/task")) == 3))
assert os.waitpid(child, 0)[1] == 0
""",
        QUATJAX_NUM_THREADS="3",
    )


def test_running_out_of_memory_on_any_thread_is_an_error():
    in_new_process(
        """
import resource
qn.pairwise_rmsd(np.ones((200, 500, 3), np.float32))
x = np.broadcast_to(np.zeros((500_000, 3), np.float32), (600, 500_000, 3))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
# There is room for the packed columns, but not for the rows that each thread packs.
resource.setrlimit(resource.RLIMIT_AS, (used + (220 << 20),) * 2)
try:
    qn.pairwise_rmsd(x, x[:8])
except MemoryError:
    sys.exit(0)
sys.exit("it fitted")
""",
        QUATJAX_NUM_THREADS="2",
    )


def test_other_threads_run_during_a_call(rng):
    x, ticks, done = rng.standard_normal((1200, 200, 3), np.float32), [], threading.Event()

    def tick():
        while not done.wait(0.001):
            ticks.append(time.perf_counter())

    with contextlib.ExitStack() as stack:
        # Python then never takes the lock from a thread that does not give it up.
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(100)
        stack.callback(done.set)
        threading.Thread(target=tick).start()
        before = len(ticks)
        qn.pairwise_rmsd(x)
        assert len(ticks) > before


def test_thread_count(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6))
    for wish, openmp, expected in (("", "", 6), ("", "2,1", 2), ("", "64", 6), ("9", "2", 9)):
        monkeypatch.setenv("QUATJAX_NUM_THREADS", wish)
        monkeypatch.setenv("OMP_NUM_THREADS", openmp)
        assert thread_count() == expected
    monkeypatch.setenv("QUATJAX_NUM_THREADS", "all")
    with pytest.raises(ValueError, match="QUATJAX_NUM_THREADS is 'all'"):
        qn.rmsd(np.ones((999, 99, 3)), np.ones((99, 3)))


@pytest.mark.parametrize(
    ("operands", "results", "message"),
    [
        ({"target": None}, {}, "target is missing"),
        ({"targets": np.ones((5, 3))}, {}, "targets is not in the signature"),
        ({"target": np.ones((4, 3))}, {}, "target has a wrong length for the axis N"),
        ({"target": np.ones((3, 5, 3))}, {}, "target does not broadcast"),
        ({"target": np.ones((5, 3), "i")}, {}, "target has the wrong type"),
        ({}, {"rmsd": np.ones(4)[::2]}, "rmsd is not contiguous"),
        ({}, {"rmsd": np.ones(1)}, "rmsd has the wrong shape"),
        ({}, {"valid": np.ones(2)}, "valid has the wrong type"),
    ],
)
def test_the_interface_checks_names_and_shapes(operands, results, message):
    operands = {"mobile": np.ones((2, 5, 3)), "target": np.ones((5, 3))} | operands
    with pytest.raises(ValueError, match=message):
        library.builds().fastest.run("fit_points", operands, {}, results, HOST)


SIGNATURES = [kernel.signature for kernel in KERNELS if kernel.signature.cpp]


@pytest.mark.parametrize("form", [0, -1])
@pytest.mark.parametrize("signature", SIGNATURES, ids=lambda signature: signature.name)
def test_python_and_cpp_agree_on_each_signature(signature, form):
    lengths = {"N": 5, "M": 2, "S": 3, "P": 1, "D": 4, "K": 8} | {x: int(x) for x in "23456"}
    types = dict.fromkeys(BOOLEANS, bool)
    types |= dict.fromkeys(("segments", "labels", "target_labels"), np.int64)
    operands = {
        operand: np.ones([2, *map(lengths.get, forms[form])], types.get(operand, float))
        for operand, forms in signature.forms.items()
        if forms and "-" not in forms[form]
    }
    wanted = dict.fromkeys(signature.results)
    options = {"block": 1} if signature.name == "assign_points" else {}
    results = library.builds().fastest.run(signature.name, operands, options, wanted, HOST)
    assert {k: x.shape[1:] for k, x in results.items()} == signature.result_shapes(operands)


def test_a_results_memory_is_used_again_only_after_its_last_view(rng):
    x = rng.standard_normal((1000, 214, 3), np.float32)
    view = qn.superpose(x, x[0])[5]
    expected = view.copy()
    assert not any(np.shares_memory(qn.superpose(x, x[1]), view) for _ in range(6))
    assert_array_equal(view, expected)
    assert len({qn.superpose(x, x[1]).ctypes.data for _ in range(20)}) <= 4
    moved = qn.superpose(x, x[0])
    assert moved.flags.writeable and np.array_equal(pickle.loads(pickle.dumps(moved)), moved)
