"""Each call gives the right values and derivatives, in one launch each way."""

from collections import Counter

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from quatjax._analysis.kernels import KERNELS
from quatjax._backends.torch import on_cuda
from quatjax._backends.torch.result_types import empty_results
from quatjax._modes import MODES
from tests.gpu.comparing import check
from tests.modes import quartic
from tests.table.claims import claim_of
from tests.table.entries import CALLS, ENTRIES, POINTS, RAGGED, VECTOR, Entry, Sample
from tests.table.harness import CONSTANT, assert_close, differences
from tests.table.samples import is_real, sample
from tests.tensors import quiet

pytestmark = quiet
USUAL = ["rmsd", "geodesic, superpose", "ragged, superpose"]
RARE = [name for name in CALLS if name not in USUAL]
# The type of an operand only changes how it is read and written, which all kernels do alike.
IN_HALF = ["rmsd", "superpose, every option", "nearest_rotation", "matrices", "combined, superpose"]
IN_HALF += ["apply_poses", "ragged, superpose"]
CASES = [(name, precision) for precision in ("float32", "float64") for name in CALLS]
CASES += [(name, precision) for precision in ("float16", "bfloat16") for name in IN_HALF]
OF_QUATERNIONS = {
    name: entry
    for name, entry in ENTRIES.items()
    if entry.function.startswith("quaternion.") and claim_of(entry).on_a_gpu == "CUDA"
}
OF_QUATERNIONS["exp of a vector"] = Entry("quaternion.exp", VECTOR)


@pytest.mark.parametrize(("name", "precision"), CASES)
@pytest.mark.exhaustive(name=RARE)
@pytest.mark.exhaustive(precision=["float64", "float16"])
def test_values_and_gradients_in_one_launch_each(library, name, precision):
    entry = CALLS[name]
    operations = check(library, entry, sample(entry, precision))
    # Ragged frames are fitted in one launch, and moved in another.
    takes_two = name in RAGGED and entry.function == "superpose" and entry.mode != "3d"
    assert operations.pop("launch") == (4 if takes_two else 2)
    # A plain number becomes a tensor on the host, which the launch takes along.
    numbers = (
        ("t", "sigma") if entry.mode == "combined" else ("loss_scale",) * ("loss" in entry.options)
    )
    plain = sum(not isinstance(entry.options.get(number), Sample) for number in numbers)
    assert name in RAGGED or operations <= Counter(full=plain, fill_=plain)


@pytest.mark.parametrize("name", OF_QUATERNIONS)
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.exhaustive
def test_the_functions_of_quaternions_in_pytorch(torch_library, name, precision):
    entry = OF_QUATERNIONS[name]
    assert check(torch_library, entry, sample(entry, precision))["launch"] == 2


@pytest.mark.parametrize("name", ["combined", "matrix", "align"])
@pytest.mark.parametrize("result", ["rmsd", "rotation", "score"])
@pytest.mark.exhaustive
def test_the_gradient_of_one_result(library, name, result):
    """The other cotangents are left out of the kernel, and so are the weights and the mask."""
    assert check(library, CALLS[name], sample(CALLS[name], "float32"), [result]) == {"launch": 2}


@pytest.mark.exhaustive
def test_a_new_mode_needs_no_line_of_cuda(library, monkeypatch):
    monkeypatch.setitem(MODES, "quartic", quartic.QUARTIC)

    def with_gradients(arrays, bars):
        *found, operations = library.with_gradients(quartic.results_of, arrays, bars)
        assert operations == {"launch": 2}
        return found

    with jax.enable_x64(True):
        quartic.check(with_gradients)


def _dots(arrays, names):
    rng = np.random.default_rng(2)
    return {name: rng.normal(size=arrays[name].shape).astype(arrays[name].dtype) for name in names}


def _has_tangents(plans):
    return any(plan.variant.traced.kernel.name.startswith("tangents") for plan in plans)


WITH_TANGENTS = POINTS | {name: RAGGED[name] for name in ("ragged, align", "ragged, superpose")}


@pytest.mark.parametrize("name", WITH_TANGENTS)
@pytest.mark.exhaustive(name=[name for name in WITH_TANGENTS if name != "rmsd"])
def test_tangents(library, plans, name):
    def call(api, **arrays):
        return {k: x for k, x in CALLS[name](api, **arrays).items() if k not in CONSTANT}

    arrays = sample(CALLS[name], "float32")
    dots = _dots(arrays, [k for k, x in arrays.items() if is_real(x)])
    found = library.tangents(call, arrays, dots)
    for result, slope in differences(call, arrays, dots).items():
        assert_close(found[result], slope, result)
    # The tangents of a robust fit come from its definition, in array operations.
    assert _has_tangents(plans) != name.startswith(("huber", "cauchy"))


@pytest.mark.parametrize(
    "name", ["rmsd", "superpose, every option", "4d", "nearest_rotation", "ragged, superpose"]
)
@pytest.mark.parametrize("precision", ["float64"])
@pytest.mark.exhaustive
def test_second_derivatives(library, plans, name, precision):
    """Only the first array moves, so the kernel gets no tangents of the others."""
    arrays = sample(CALLS[name], precision)
    first = next(iter(arrays))
    dots = _dots(arrays, [first])

    def gradient(api, **given):
        def loss(x):
            results = CALLS[name](api, **given | {first: x})
            return sum((x**3).sum() for k, x in results.items() if k not in CONSTANT)

        return library.gradient_of(loss, given[first])

    found = library.tangents(gradient, arrays, dots)
    assert _has_tangents(plans)
    ahead, behind = (
        library.call(
            lambda api, x: gradient(api, **x), arrays | {first: arrays[first] + step * dots[first]}
        )
        for step in (1e-6, -1e-6)
    )
    assert_allclose(found, (ahead - behind) / 2e-6, 0, 1e-6 * np.abs(found).max())


@pytest.mark.stand_in
@pytest.mark.exhaustive
def test_these_calls_reach_every_kernel_with_its_backward_pass(torch_library, monkeypatch):
    """The passes over frames and the eigensystem are only parts of those."""

    seen = set()
    monkeypatch.setattr(on_cuda, "launch_for", lambda *call: None)
    monkeypatch.setattr(on_cuda, "results", lambda *call: seen.add(call[0]) or empty_results(*call))
    for call in (CALLS | OF_QUATERNIONS).values():
        arrays = torch_library.put(sample(call, "float32"))
        next(x for x in arrays.values() if x.is_floating_point()).requires_grad_()
        next(iter(call(torch_library.api, **arrays).values())).sum().backward()
    whole = [x for x in KERNELS if x.backward and not x.is_frame_pass]
    assert seen == {*whole, *(x.backward for x in whole)}
