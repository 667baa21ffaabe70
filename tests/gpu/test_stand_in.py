"""The faults that the stand-in must find, and the tests that need a process of their own."""

import re

import numpy as np
import pytest
import torch

import quatjax as qj
from quatjax._backends.cuda import compiler, launches, source
from quatjax._backends.torch.result_types import empty_results
from quatjax._gpu_report import jobs, report
from quatjax._molecules.cli.main import main
from tests.gpu import stand_in, sweep, table
from tests.gpu.comparing import check
from tests.table.entries import CALLS
from tests.table.samples import sample
from tests.tensors import quiet

pytestmark = [pytest.mark.stand_in, quiet]
exhaustive = pytest.mark.exhaustive

# Each barrier of a kernel, by the comment beside it.
BARRIERS = ["All points have arrived", "All results are there", "All warps have written"]
BARRIERS += ["All warps have read", "All blocks have written", "All slots are free"]
BARRIERS += ["All that the items share is there", "All slices have arrived"]
BARRIERS += ["All products are there", "All pairs are finished"]


def passes(*arguments, **settings):
    done = stand_in.run(*arguments, **settings)
    assert done.returncode == 0, (done.stdout + done.stderr)[-6000:]
    return done.stdout


def pytest_passes(*arguments, **settings):
    printed = passes(
        "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", *arguments, **settings
    )
    assert "passed" in printed
    return printed


def is_right_in_both_orders(library, rng, job, shape, is_shared=False):
    x, y = rng.standard_normal((2, *shape, 3), np.float32)
    y = y[0] if is_shared else y
    # Only the table of one set reads what other threads have finished, to fill its other triangle.
    given = (x,) if job == "pairwise_rmsd" else (x, y)
    right = getattr(qj.numpy, job)(*given)
    for is_reversed in (0, 1):
        with stand_in.switched("is_reversed", is_reversed):
            found = library.call(lambda api, *sets: getattr(api, job)(*sets), *given)
        if not np.allclose(found, right, atol=1e-3):
            return False
    return True


@pytest.mark.parametrize("barrier", [None, *BARRIERS])
@exhaustive(barrier=BARRIERS[1:])
def test_a_planted_missing_barrier_is_found(torch_library, monkeypatch, rng, barrier):
    def without_barrier(variant):
        text = source_of(variant)
        assert set(re.findall(r"\(\);  // (All.*)\.", text)) <= set(BARRIERS)
        return re.sub(rf".*// {barrier}\.", "", text)

    plan_of, source_of = launches.plan_of, launches.source_of
    monkeypatch.setattr(
        launches, "plan_of", lambda call, x: plan_of(call, x._replace(multiprocessors=1))
    )
    monkeypatch.setattr(launches, "source_of", without_barrier)
    monkeypatch.setattr(launches, "_image", launches._image.__wrapped__)
    # A kernel that never ends would be given up, and tensor operations would hide its fault.
    zeros = lambda *call: {k: x.zero_() for k, x in empty_results(*call).items()}  # noqa: E731
    monkeypatch.setattr("quatjax._backends.torch.fallback.results", zeros)
    monkeypatch.setattr(launches, "give_up", lambda *_: None)
    # Each block takes several items in turn: long ones that are split, or one for each thread.
    monkeypatch.setattr("quatjax._backends.cuda.plan._MOST_BLOCKS", 1)
    jobs = ("superpose", (4, 4001)), ("rmsd", (200, 13)), ("rmsd", (40, 100), True)
    jobs += (("pairwise_rmsd", (9, 120)),)
    assert all(is_right_in_both_orders(torch_library, rng, *x) for x in jobs) == (barrier is None)


@pytest.mark.parametrize(
    "name", ["superpose, every option", "geodesic, superpose", "ragged, superpose"]
)
@pytest.mark.parametrize("length", [37, 700])
@exhaustive
def test_the_order_of_the_threads_does_not_matter(torch_library, name, length):
    with stand_in.switched("is_reversed"):
        check(torch_library, CALLS[name], sample(CALLS[name], "float32", 5, length))


@pytest.mark.parametrize("capability", stand_in.ARCHITECTURES)
def test_a_kernel_compiles_for_each_architecture(torch_library, plans, capability):
    """`--every-gpu` does the same for the kernels of every test."""
    torch_library.call(
        lambda api, given: CALLS["rmsd"](api, **given), sample(CALLS["rmsd"], "bfloat16")
    )
    assert compiler.image_of.__wrapped__(source.source_of(plans[0].variant), capability)


def test_through_the_plugin_on_two_devices(pytestconfig):
    more = ["--exhaustive"] * pytestconfig.getoption("exhaustive")
    chosen = "tests/gpu/test_plugin.py", *more, "-k", "not persistent"
    assert "skipped" not in pytest_passes(*chosen, on_host=False, STAND_IN_DEVICES="90 90")


@exhaustive
def test_through_the_plugin_on_one_device():
    """JAX does not cache a program that holds a rule for sharding, as ours do on two devices."""
    pytest_passes("tests/gpu/test_plugin.py", "-k", "persistent or real", on_host=False)


@exhaustive
def test_two_kinds_of_device_in_one_host():
    code = """if True:
        import ctypes, jax, numpy as np, quatjax as qj
        from tests.gpu import stand_in
        x, y = np.random.default_rng(0).standard_normal((2, 3, 3341, 3), np.float32)
        for number, device in enumerate(jax.devices()):
            found = qj.rmsd(*jax.device_put((x, y), device))
            np.testing.assert_allclose(found, qj.numpy.rmsd(x, y), 1e-5)
            assert stand_in.variable("last_device", ctypes.c_int).value == number
        print(number + 1, "devices")
    """
    assert "2 devices" in passes("-c", code, on_host=False, STAND_IN_DEVICES="90 75")


@exhaustive
def test_the_device_with_the_least_shared_memory():
    chosen = "-k", "torch and (short_and_long or (every_geometry and float32))"
    pytest_passes("tests/gpu", "--exhaustive", *chosen, STAND_IN_DEVICES="75")


SANITIZED = """if True:
    import sys
    from quatjax._backends.cuda import source
    from tests.table.entries import CALLS
    from tests.table.samples import sample
    from tests.gpu.libraries import Torch
    if planted := sys.argv[1]:
        header = source.header()
        assert planted in header
        source.header = lambda: header.replace(planted, sys.argv[2])
    library = Torch()
    for name, precision, items, length in eval(sys.argv[-1]):
        given = library.put(sample(CALLS[name], precision, items, length))
        moving = [x.requires_grad_() for x in given.values() if x.is_floating_point()]
        result = next(iter(CALLS[name](library.api, **given).values()))
        result.backward(result.detach())
"""


@exhaustive
def test_under_the_address_sanitizer():
    """Each tensor and each block's shared memory is an allocation of its exact size."""
    cases = [(name, "float32", 5, 37) for name in CALLS]
    sizes = (1, 1), (67, 3), (3, 701), (2, 9001)
    for name in ("superpose", "apply_frames", "ragged, superpose"):
        cases += [
            (name, precision, *size) for size in sizes for precision in ("float16", "float64")
        ]
    passes("-c", SANITIZED, "", repr(cases), sanitized=True)


@exhaustive
def test_shared_targets_and_tiles_under_the_address_sanitizer():
    code = """if True:
        import torch, quatjax.torch as qt
        for items, length in (67, 13), (21, 214), (3, 3341):
            qt.superpose(torch.randn(items, length, 3), torch.randn(length, 3))
            qt.rmsd(torch.randn(items, length, 4), torch.randn(length, 4), "qfa",
            measure="geodesic")
        qt.pairwise_rmsd(torch.randn(35, 7, 3))
        qt.pairwise_rmsd(torch.randn(3, 110, 3).double(), torch.randn(17, 110, 3).double())
    """
    passes("-c", code, sanitized=True)


@pytest.mark.parametrize("name", [name for name, job in table.COUNTED.items() if job[-1]])
@exhaustive(name=list(table.COUNTED)[1:])
def test_the_machine_code_is_as_short_as_the_manual_says(torch_library, plans, name):
    function, shape, options, goal = table.COUNTED[name]
    # The proof's launch is not to be counted.
    function(*torch.ones(2, *shape), options.get("mode", "3d"))
    counts = table.counted(function, shape, **options)
    assert sum(counts.values()) <= goal
    assert not any(x.startswith(("STL", "LDL")) for x in counts), "it spills"
    copied = 16 * sum(x for operation, x in counts.items() if re.match(r"LDGSTS.*128", operation))
    assert copied >= 1, "the points are not loaded 16 bytes at a time"


@exhaustive
def test_the_inner_loop_of_all_pairs_is_mostly_multiply_adds(torch_library):
    assert table.inner_loop_of_all_pairs() >= 0.6


@exhaustive
def test_the_sanitizer_finds_a_planted_read_past_the_end():
    planted = "least(end - k, 16)", "16", repr([("rmsd", "float32", 5, 37)])
    done = stand_in.run("-c", SANITIZED, *planted, sanitized=True)
    assert done.returncode and "heap-buffer-overflow" in done.stderr


@pytest.mark.parametrize("is_broken", [False, True])
@exhaustive
def test_the_report_says_which_kernels_ran(capsys, monkeypatch, is_broken):
    monkeypatch.setattr(jobs, "JOBS", jobs.JOBS[:1])
    monkeypatch.setattr(jobs, "WITH_ONE_TARGET", jobs.WITH_ONE_TARGET[:1])
    monkeypatch.setattr(report, "_NUMBERS_ON_A_CPU", 1 << 16)
    monkeypatch.setattr(report, "_share_of_the_bounds", lambda *_: 0.0)
    if is_broken:
        launches.failures[0] = "a planted cause"
    assert main(["gpu-report", "--cpu"]) == is_broken
    route = (
        "array operations, because the CUDA kernels FAILED: a planted" if is_broken else "the CUDA"
    )
    assert capsys.readouterr().out.count(f"these ran on {route}") == 2


@exhaustive
def test_every_setting_of_the_sweep_gives_the_same_results(capsys, monkeypatch, plans):
    monkeypatch.setattr(report, "seconds_of", lambda *_: 1.0)
    monkeypatch.setattr(report, "_CHECKED_ITEMS", 5)
    sweep.main(1024, [sweep.JOBS[3], sweep.JOBS[4]])
    assert "tiles_per_block=64" in capsys.readouterr().out
    assert len({plan.variant.mapping for plan in plans}) > 8
