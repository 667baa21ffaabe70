"""Runs the table on the CPU. tests/gpu/test_table.py runs its cases for CUDA."""

import inspect
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import pytest

import quatjax as qj
import quatjax.torch as qt
from quatjax._backends.torch import on_cuda, operators
from quatjax._modes import MODES
from tests.conftest import switch
from tests.table import cases, harness, libraries
from tests.table.claims import CLAIMS, claim_of
from tests.table.entries import ENTRIES, NOT_IN_THE_TABLE, find
from tests.table.samples import hard_sample
from tests.tensors import quiet

pytestmark = [quiet, pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")]
HAS_TWO_DEVICES = os.environ.get("JAX_NUM_CPU_DEVICES") == "2"
LIBRARIES = {"numpy": libraries.NumPy, "jax": libraries.Jax, "torch": libraries.Torch}


def pytest_generate_tests(metafunc):
    if "case" in metafunc.fixturenames:
        cases.parametrize(
            metafunc, lambda x: x.route != "CUDA" and (x.devices != "one") == HAS_TWO_DEVICES
        )


@pytest.fixture(scope="module")
def take_route():
    """To change between C++ and pure JAX clears JAX's caches, so each lasts as long as it can."""
    taken = {}

    def leave():
        for steps in taken.values():
            next(steps, None)
        taken.clear()

    def take(name):
        if name not in taken:
            leave()
            next(taken.setdefault(name, switch(name)))

    yield take
    leave()


def _make_room_for_programs():
    """XLA maps memory for each compiled program, and crashes at Linux's limit of 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()


def test_a_case(case, take_route, monkeypatch):
    if case.library == "jax" or case.route == "pure JAX":
        _make_room_for_programs()
    take_route("jax" if case.route == "pure JAX" else "direct")
    if case.route == "tensor operations":
        monkeypatch.setattr("quatjax._backends.torch.backend._HAS_KERNELS", False)
    harness.run(case, LIBRARIES[case.library](case))


def test_the_cases_for_two_devices(pytestconfig):
    option = pytestconfig.getoption
    chosen = [f"--table-seed={option('table_seed')}", *["--exhaustive"] * option("exhaustive")]
    chosen += [f"--cases={option('cases')}"] * bool(option("cases"))
    subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", f"{__file__}::test_a_case", *chosen],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"},
        check=True,
    )


def test_the_sample_covers_every_pair_of_choices():
    every, sample = cases.every_case(), cases.sample_of_cases(0)
    assert set(sample) <= set(every)
    assert {*map(tuple, (pair for case in sample for pair in cases.pairs_of(case)))} == {
        pair for case in every for pair in cases.pairs_of(case)
    }


def _public_functions():
    names = {*qj.__all__, *qt.__all__}
    for module in ("cluster", "eigen", "quaternion", "scores", "symmetry", "trajectory"):
        names |= {f"{module}.{name}" for name in getattr(qj, module).__all__}
    found = {name: find(qj, name) or find(qt, name) for name in names}
    found |= {f"Alignment.{name}": x for name, x in vars(qj.Alignment).items() if name[0] != "_"}
    return {k: x for k, x in found.items() if inspect.isfunction(x) or isinstance(x, property)}


def test_the_table_has_every_function_mode_and_option():
    public = _public_functions()
    assert {entry.function for entry in ENTRIES.values()} == public.keys() - NOT_IN_THE_TABLE
    for name in public.keys() - NOT_IN_THE_TABLE - {"Alignment.matrix"}:
        parameters = inspect.signature(public[name]).parameters.values()
        keywords = {x.name for x in parameters if x.kind is x.KEYWORD_ONLY}
        assert keywords <= {k for x in ENTRIES.values() if x.function == name for k in x.options}, (
            name
        )
    for mode in MODES.values():
        of_mode = [entry.options for entry in ENTRIES.values() if entry.mode == mode.name]
        of_kind = [x.options for x in ENTRIES.values() if x.mode and MODES[x.mode].fit is mode.fit]
        assert set(mode.option_names) <= {name for options in of_kind for name in options}
        assert set(mode.measures) <= {options.get("measure", "matrix") for options in of_mode}


def test_the_manual_claims_what_the_table_tests():
    claimed = {(name, mode) for x in CLAIMS for name in x.functions for mode in x.modes or [None]}
    assert claimed == {(entry.function, entry.mode) for entry in ENTRIES.values()}


@pytest.mark.parametrize("name", {entry.function: name for name, entry in ENTRIES.items()}.values())
def test_the_manual_says_where_a_function_runs(name, take_route, monkeypatch):
    """The CPU stands in for a GPU. Each launch is noted, and then left to tensor operations."""
    take_route("direct")
    entry, claim = ENTRIES[name], claim_of(ENTRIES[name])
    arrays = hard_sample(entry, "float32")
    results = entry(qj.numpy, **arrays).values()
    assert all(type(x).__module__ == "numpy" for x in results) == (claim.orders["numpy"] == 0)
    is_there = entry.function.startswith("Alignment") or find(qt, entry.function) is not None
    assert is_there == (claim.orders["torch"] is not None) == (claim.on_a_gpu != "–")
    if is_there:
        monkeypatch.setattr(on_cuda, "is_on_device", lambda tensor: True)
        monkeypatch.setattr(on_cuda, "launch_for", launches := mock.Mock(return_value=None))
        monkeypatch.setattr(operators, "_NATIVE", on_host := mock.Mock(wraps=operators._NATIVE))
        entry(qt, **{name: libraries.as_tensor(x, "cpu") for name, x in arrays.items()})
        found = "CUDA" if launches.called else "tensor operations"
        assert claim.on_a_gpu == ("the search on the host" if on_host.call.called else found)
