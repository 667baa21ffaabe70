"""Shapes, strides and types as users bring them."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

import quatjax as qj
import quatjax.torch as qt
from quatjax._backends.cuda import plan
from tests.gpu.comparing import check
from tests.gpu.libraries import operations_in_torch
from tests.problems import problem
from tests.table.entries import CALLS, named
from tests.table.harness import assert_close
from tests.table.samples import sample
from tests.tensors import quiet

pytestmark = quiet
exhaustive = pytest.mark.exhaustive
SUPERPOSE = CALLS["superpose, every option"]
# These operations sum the gradient of a shared operand.
SUMS = {"sum", "reduce", "fill_", "fusion", "custom-call", "_to_copy", "copy_"}


@pytest.mark.parametrize(
    "name", ["superpose, every option", "median, superpose", "apply", "qfa4d", "ragged, superpose"]
)
@pytest.mark.parametrize(("items", "length"), [(70, 9), (3, 700), (2, 40_000)])
@exhaustive
def test_short_and_long_items(library, name, items, length):
    # A segment of two points would have no derivative to compare with.
    length = max(length, 90) if name.startswith("ragged") else length
    assert check(library, CALLS[name], sample(CALLS[name], "float32", items, length))["launch"] == 2


@pytest.mark.stand_in
@pytest.mark.parametrize("name", ["superpose", "geodesic"])
@pytest.mark.parametrize(
    "limits", [{"multiprocessors": 1}, {"has_cooperative_launch": False}], ids=str
)
@exhaustive
def test_items_that_are_too_long_for_the_chip(torch_library, plans, monkeypatch, name, limits):
    plan_of = plan.plan_of
    monkeypatch.setattr(
        "quatjax._backends.cuda.launches.plan_of",
        lambda call, x: plan_of(call, x._replace(**limits)),
    )
    check(torch_library, CALLS[name], sample(CALLS[name], "float32", 2, 20_000))
    assert not any(x.variant.mapping.is_bounded for x in plans)


@pytest.mark.parametrize("length", [37, 4000])
@exhaustive
def test_more_items_than_blocks(torch_library, plans, monkeypatch, length):
    monkeypatch.setattr(plan, "_MOST_BLOCKS", 2)
    check(
        torch_library, CALLS["apply"], sample(CALLS["apply"], "float32", 200_000 // length, length)
    )
    assert plans[0].blocks == 2 and plans[0].variant.mapping.repeats


@pytest.mark.parametrize(
    ("name", "items", "length"),
    [("superpose", 150, 13), ("superpose, every option", 21, 214), ("geodesic", 21, 100)],
)
@exhaustive(items=21)
def test_a_block_uses_a_shared_target_for_several_tiles(
    torch_library, plans, monkeypatch, name, items, length
):
    monkeypatch.setattr(plan, "_MOST_BLOCKS", 1)
    arrays = sample(CALLS[name], "float32", items, length)
    arrays |= {key: arrays[key][0] for key in arrays.keys() & {"y", "q", "w", "mask"}}
    check(torch_library, CALLS[name], arrays)
    assert plans[0].blocks == 1 and "target" in plans[0].variant.shared


@pytest.mark.parametrize("precision", ["float32", "float16"])
@exhaustive(precision="float16")
def test_operands_broadcast_over_several_axes_without_a_copy(library, plans, rng, precision):
    x, y = problem(rng, "3d", 6, 37, precision)
    arrays = {"x": x.reshape(2, 1, 3, 37, 3), "y": y[:4, None], "w": np.abs(x[0, :, 0]) + 1}

    def call(api, x, y, w):
        return named(api.superpose(x, y, weights=w))

    assert check(library, call, arrays).keys() <= {"launch", *SUMS}
    assert plans[0].variant.batch_rank == 3
    moved = {"result": np.ones((2, 4, 3, 37, 3), np.float32)}
    assert library.with_gradients(call, arrays, moved)[2]["launch"] == 2


@pytest.mark.parametrize("precision", ["float64"])
@pytest.mark.parametrize("narrow", ["x", "y w", "x y"])
@exhaustive
def test_mixed_precisions(library, precision, narrow):
    """Weights never decide the precision. Wider ones are scaled before they are rounded."""
    arrays = sample(SUPERPOSE, precision)
    arrays |= {name: np.float32(arrays[name]) for name in narrow.split()}
    arrays["w"] = arrays["w"] * (1 if "w" in narrow else 1e-200)
    found = library.call(lambda api, given: SUPERPOSE(api, **given), arrays)["result"]
    assert found.dtype == ("float32" if narrow == "x y" else "float64")
    wide = {name: x if x.dtype == bool else np.float64(x) for name, x in arrays.items()}
    assert_close(found, SUPERPOSE(qj.numpy, **wide)["result"])


@exhaustive
def test_empty_batches_and_segments(library):
    x = np.ones((0, 5, 3), np.float32)
    assert library.call(lambda api, x: api.rmsd(x, x), x).shape == (0,)
    points, ids = np.eye(3, dtype=np.float32), np.int32([-1, 7, 7])
    for count in (0, 2):

        def moved(api, x, ids, count=count):
            return api.superpose(x, x + 1, segment_ids=ids, num_segments=count)

        assert_array_equal(library.call(moved, points, ids), points)


def _after_one_number(x):
    return torch.cat([x.new_zeros(1), x.ravel()])[1:].view(x.shape)


LAYOUTS = {
    "sliced": lambda x: torch.cat([x, x], -1)[..., : x.shape[-1]],
    "every other": lambda x: x.repeat_interleave(2, 0)[::2],
    "points last": lambda x: x.movedim(1, -1).contiguous().movedim(-1, 1),
    "batch last": lambda x: x.movedim(0, -1).contiguous().movedim(-1, 0),
    "transposed": lambda x: x.mT.contiguous().mT,
    "unaligned": _after_one_number,
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ["superpose, every option", "matrices", "ragged, superpose"])
@exhaustive(layout=list(LAYOUTS)[1:])
@exhaustive(name=["matrices", "ragged, superpose"])
def test_strides_change_no_bit(torch_library, name, layout):
    dense = torch_library.put(sample(CALLS[name], "float32"))
    strided = {name: LAYOUTS[layout](x) for name, x in dense.items()}
    with operations_in_torch() as operations:
        found = CALLS[name](qt, **strided)["result"]
    assert torch.equal(found, CALLS[name](qt, **dense)["result"])
    assert "ids" in dense or operations == {"launch": 1}


def test_a_sign_that_is_only_a_mark(torch_library, rng):
    x, y = torch_library.put(problem(rng, "3d", 5, 37))
    negative = torch.complex(x, x).conj().imag
    assert negative.is_neg() and torch.equal(qt.rmsd(negative, y), qt.rmsd(-x, y))


@exhaustive
def test_offsets_beyond_32_bits(torch_library, rng):
    """On the stand-in, only the pages that are touched take memory."""
    x, y = torch_library.put(problem(rng, "3d", 3, 3, np.float16))
    room = x.new_empty(2**32 + 16)
    for strides in ((2**31, 3, 1), (3, 2**31, 1)):
        assert torch.equal(qt.rmsd(room.as_strided(x.shape, strides).copy_(x), y), qt.rmsd(x, y))


@pytest.mark.real_gpu
def test_more_items_than_32_bits_count(torch_library):
    """The table takes 9 GB."""
    if torch.cuda.mem_get_info()[0] < 20e9:
        pytest.skip("the device has too little free memory")
    lengths = torch.arange(47_000.0, device="cuda")
    rods = torch.nn.functional.pad(lengths[:, None, None], (0, 2))
    table = qt.rmsd(rods[:, None], rods, fit=False)
    torch.testing.assert_close(table[-1], lengths[-1] - lengths)
