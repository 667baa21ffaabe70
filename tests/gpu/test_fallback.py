"""What happens where the CUDA kernels cannot run, and what the disk cache spares."""

import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest
import torch
from cuda import pathfinder

from quatjax._backends.cuda import compiler, driver, launches, source
from quatjax._backends.jax import on_cuda
from tests.gpu.comparing import check
from tests.gpu.test_contract import align
from tests.gpu.test_torch import with_gradient
from tests.reference import assert_contract, hard_pairs
from tests.table.entries import CALLS
from tests.table.harness import assert_close, differences
from tests.table.samples import sample
from tests.tensors import quiet

pytestmark = quiet
exhaustive = pytest.mark.exhaustive


@pytest.fixture(autouse=True)
def _as_in_a_new_process(monkeypatch):
    def forget():
        for cached in (launches._image, compiler._nvrtc, compiler.version, driver._library):
            cached.cache_clear()
        jax.clear_caches()

    monkeypatch.setattr(launches, "_proven", {})
    forget()
    yield
    forget()


def _changed_header(monkeypatch, old, new):
    header = source.header()
    assert old in header
    monkeypatch.setattr(source, "header", lambda: header.replace(old, new))


def _without_nvrtc(monkeypatch):
    missing = mock.Mock(side_effect=pathfinder.DynamicLibNotFoundError)
    monkeypatch.setattr(pathfinder, "load_nvidia_dynamic_lib", missing)


def _with_a_wrong_sum(monkeypatch):
    _changed_header(monkeypatch, "own = of_warps[0];", "own = of_warps[1];")


def _without_room(monkeypatch):
    original = driver.Gpu._require_room
    crowded = lambda gpu, function, plan: original(gpu, function, plan._replace(blocks=10**6))  # noqa: E731
    monkeypatch.setattr(driver.Gpu, "_require_room", crowded)


FAULTS = {
    "NVRTC was not found": _without_nvrtc,
    "driver was not found": lambda patch: patch.setattr(driver, "sys", mock.Mock(platform="win32")),
    "11.4, which is too old": lambda patch: patch.setattr(driver, "version", lambda: (11, 4)),
    "cannot compile.*planted": lambda patch: _changed_header(
        patch, "struct ByValue {", "#error planted"
    ),
    "differs from the CPU": _with_a_wrong_sum,
    "blocks at once": _without_room,
}


@pytest.mark.parametrize("cause", FAULTS)
@exhaustive(library="jax", cause=list(FAULTS)[1:])
def test_one_warning_names_the_cause_and_the_contract_holds(
    library, plans, monkeypatch, rng, cause
):
    FAULTS[cause](monkeypatch)
    mobile, target = hard_pairs(rng, 11, 3, np.float32)
    with pytest.warns(RuntimeWarning, match=f"(?s){cause}.*QUATJAX_CUDA=0") as caught:
        fits = [align(library, mobile[start:], target[start:]) for start in (0, 1)]
    assert len(caught) == 1 and not plans
    assert_contract(fits[0], mobile, target)


@pytest.fixture
def failing_derivatives(monkeypatch):
    """A forward pass has already run on CUDA when the kernel of its derivative does not compile."""

    def source_of(variant):
        is_derivative = variant.traced.kernel.name.startswith(("pull_back", "tangents"))
        return "#error planted" if is_derivative else source.source_of(variant)

    monkeypatch.setattr(launches, "source_of", source_of)
    with pytest.warns(RuntimeWarning, match="planted") as caught:
        yield
    assert len([x for x in caught if x.category is RuntimeWarning]) == 1


ON_FAILURE = ["superpose, every option", "4d", "geodesic, matrices, weights", "qfa4d, chord"]
ON_FAILURE += ["combined, superpose", "apply_poses", "ragged, superpose", "ragged, apply"]


@pytest.mark.parametrize("name", ON_FAILURE)
@exhaustive
def test_a_backward_pass_that_does_not_compile(library, failing_derivatives, name):
    check(library, CALLS[name], sample(CALLS[name], "float16"))


@pytest.mark.parametrize("name", ["superpose, every option", "4d, mirror"])
@exhaustive
def test_tangents_that_do_not_compile(library, failing_derivatives, name):
    arrays = sample(CALLS[name], "float32")
    dots = {name: np.cos(x) for name, x in arrays.items() if x.dtype != bool}
    found = library.tangents(CALLS[name], arrays, dots)
    assert_close(found["result"], differences(CALLS[name], arrays, dots)["result"])


@exhaustive
def test_a_compiled_graph_whose_backward_pass_does_not_compile(torch_library, failing_derivatives):
    torch.compiler.reset()
    call = CALLS["qfa4d, superpose"]
    arrays = sample(call, "float32")
    given, dots = torch_library.put(arrays), {"p4": np.cos(arrays["p4"])}
    result, gradient = with_gradient(
        torch.compile(call, fullgraph=True, backend="aot_eager"), given
    )
    bar = np.ones(result.shape).cumsum(-1)
    slope = (bar * differences(call, arrays, dots)["result"]).sum()
    np.testing.assert_allclose((gradient.cpu().numpy() * dots["p4"]).sum(), slope, 1e-4)


@pytest.mark.parametrize("name", ["QUATJAX_CUDA", "QUATJAX_TRITON"])
@exhaustive(library="jax")
def test_the_switches(library, plans, monkeypatch, name):
    monkeypatch.setenv(name, "0")
    monkeypatch.setattr(launches, "is_switched_on", launches.is_switched_on.__wrapped__)
    monkeypatch.setattr(on_cuda, "devices", on_cuda.devices.__wrapped__)
    arrays = sample(CALLS["rmsd"], "float32")
    assert_contract(align(library, *arrays.values()), *arrays.values())
    assert not plans


def test_a_device_is_proven_once(torch_library, monkeypatch):
    monkeypatch.setattr(
        launches.proof, "prove", prove := mock.Mock(side_effect=launches.proof.prove)
    )
    check(torch_library, CALLS["rmsd"], sample(CALLS["rmsd"], "float32"))
    assert prove.call_count == 1


class TestTheDiskCache:
    SOURCE = 'extern "C" __global__ void quatjax(float* x) { *x = 1; }'

    @pytest.fixture
    def image_of(self, monkeypatch, tmp_path):
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
        self.compiles = mock.Mock(side_effect=compiler.compile_source)
        monkeypatch.setattr(compiler, "compile_source", self.compiles)
        unwrapped = getattr(compiler.image_of, "__wrapped__", compiler.image_of)
        return lambda capability=90: unwrapped(self.SOURCE, capability)

    def test_it_keeps_each_architecture(self, image_of):
        assert image_of() == image_of() != image_of(80)
        assert self.compiles.call_count == 2

    @pytest.mark.parametrize(
        "damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:99] + b"?" + x[100:]]
    )
    def test_a_damaged_entry_is_replaced(self, image_of, tmp_path, damage):
        image = image_of()
        (entry,) = (tmp_path / "quatjax").iterdir()
        entry.write_bytes(damage(entry.read_bytes()))
        assert image_of() == image_of() == image and self.compiles.call_count == 2

    def test_a_folder_that_cannot_be_made(self, image_of, tmp_path):
        (tmp_path / "quatjax").touch()
        assert image_of() == image_of() and self.compiles.call_count == 2


@exhaustive
def test_a_source_does_not_depend_on_what_was_traced_before():
    """Otherwise a later process would miss the cache, and might round differently."""
    code = """if True:
        import hashlib, sys
        from quatjax._analysis.kernels import KERNELS
        from quatjax._backends.cuda import arrays, mapping, plan, source
        def text(name, flags, **shapes):
            kernel = next(x for x in KERNELS if x.name == name)
            operands = tuple((k, arrays.Strided.dense(x, "float32")) for k, x in shapes.items())
            call = arrays.Call(kernel, operands, tuple(flags.items()), (("rotation", "float32"),))
            device = mapping.Device(132, 200_000, 70_000, True)
            return source.source_of(plan.plan_of(call, device).variant)
        if sys.argv[1] == "after others":
            text("nearest_rotation", {}, matrix=(5, 4, 4))
            text("fit_frames", {"measure": "median", "restarts": 0}, target=(5, 9, 3, 3))
        found = text("fit_frames", {"measure": "geodesic", "restarts": 0}, target=(5, 9, 3, 3))
        print(hashlib.sha256(found.encode()).hexdigest())
    """
    first, later = (
        subprocess.check_output([sys.executable, "-c", code, x]) for x in ("first", "after others")
    )
    assert first == later
