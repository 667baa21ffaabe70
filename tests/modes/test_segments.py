"""Ragged batches in NumPy, JAX and PyTorch, against each item fitted by itself."""

import jax
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import quatjax as qj
import quatjax.torch as qt
from tests.problems import problem
from tests.reference import assert_contract, hard_pairs
from tests.tensors import quiet, tensors

pytestmark = quiet
exhaustive = pytest.mark.exhaustive


def packed(rng, groups, shuffle):
    """Batches of several lengths as one ragged batch, with NaN as padding at both ends."""
    items = [pair for mobile, target in groups for pair in zip(mobile, target)]
    padding = (np.full_like(items[0][0][:1], np.nan),) * 2
    sets = [padding, *items, padding]
    ids = np.repeat(np.arange(-1, len(items) + 1), [len(points) for points, _ in sets])
    order = rng.permutation(len(ids)) if shuffle else np.arange(len(ids))
    mobile, target = (np.concatenate(points)[order] for points in zip(*sets))
    return mobile, target, ids[order], len(items), np.argsort(order)


def check_contract(align, rng, dtype, dimension, shuffle, weighted):
    lengths = {1: 20, 3: 100, 17: 100, 300: 60, 40_000: 3}
    groups = [hard_pairs(rng, n, dimension, dtype, most) for n, most in lengths.items()]
    mobile, target, ids, count, back = packed(rng, groups, shuffle)
    weights = rng.uniform(0.1, 2, len(ids)).astype(dtype) if weighted else None
    options = {"scale": True, "reflection": True} if weighted else {}
    ragged = {"segment_ids": ids, "num_segments": count, "weights": weights}
    fit, item, point = align(mobile, target, f"{dimension}d", **ragged, **options), 0, 1
    for x, y in groups:
        of_item = (
            weights[back][point : point + x[..., 0].size].reshape(len(x), -1) if weighted else None
        )
        assert_contract(fit[item : item + len(x)], x, y, of_item, **options)
        item, point = item + len(x), point + x[..., 0].size


CASES = pytest.mark.parametrize(
    ("dimension", "shuffle", "weighted"),
    [(3, False, False), (3, True, True), (2, True, False), (4, False, True)],
)


@CASES
@exhaustive(route=["native", "jax"], dimension=[2, 4])
@pytest.mark.exhaustive(route="jax", dtype=np.float64)
def test_the_contract(route, dtype, rng, dimension, shuffle, weighted):
    check_contract(qj.align, rng, dtype, dimension, shuffle, weighted)


def small(rng, dtype=np.float64):
    """Item 2 is empty, item 4 is all masked out, and the last two points are padding."""
    ids = np.array([3, 0, 0, 1, 3, 0, 1, 1, 3, 0, 1, 3, 3, 4, 4, -1, 9])
    mobile, target = (x[0] for x in problem(rng, "3d", 1, len(ids), dtype))
    weights, mask = rng.uniform(1, 2, len(ids)).astype(dtype), ids != 4
    target[-1] = weights[-2] = np.nan
    weights[-1], mask[4] = -1, False
    return mobile, target, weights, {"segment_ids": ids, "num_segments": 5, "mask": mask}


@pytest.mark.exhaustive(route="jax")
def test_padding_empty_items_and_apply(route, rng):
    x, y, w, ragged = small(rng, np.float32)
    ids = ragged["segment_ids"]
    fit, moved = (f(x, y, weights=w, **ragged) for f in (qj.align, qj.superpose))
    assert_array_equal(fit.valid, [True, True, False, True, False])
    assert np.isnan(fit.rmsd[2]) and np.isnan(fit.rotation[2]).all() and fit.rmsd[4] == 0
    assert_array_equal(moved[-2:], x[-2:])
    assert_allclose(fit.apply(x, segment_ids=ids), moved, atol=1e-5)
    in_place = qj.rmsd(x, y, weights=w, fit=False, **ragged)
    assert np.isnan(in_place[2])
    for item in (0, 1, 3):
        members = ids == item
        alone = {"weights": w[members], "mask": ragged["mask"][members]}
        assert_allclose(
            moved[members], qj.numpy.superpose(x[members], y[members], **alone), atol=1e-5
        )
        assert_allclose(
            in_place[item], qj.numpy.rmsd(x[members], y[members], fit=False, **alone), 1e-5
        )
    assert qj.rmsd(x, y, segment_ids=ids).shape == (10,)
    assert_array_equal(qj.superpose(x, y, segment_ids=-abs(ids) - 1), x)


def test_each_item_has_its_own_scale_of_weights(route, rng):
    x, y, w, ragged = small(rng, np.float32)
    tiny = w * np.where(ragged["segment_ids"] == 1, 1e-200, 1.0)
    expected = qj.numpy.rmsd(x, y, weights=w, **ragged)
    assert_allclose(qj.rmsd(x, y, weights=tiny, **ragged), expected, 1e-5)


def test_leading_axes_and_out(rng):
    x, y, _, ragged = small(rng)
    frames = np.stack([x, 2 * x])
    expected = [qj.numpy.superpose(frame, y, **ragged) for frame in frames]
    assert_allclose(qj.numpy.superpose(frames, y, **ragged), expected)
    for reflection in (False, True):
        buffer = frames.copy()
        qj.numpy.superpose(buffer, y, out=buffer, reflection=reflection, **ragged)
        assert_allclose(buffer, qj.numpy.superpose(frames, y, reflection=reflection, **ragged))


def loss(module, x, y, w, ragged):
    options = {"weights": w, "scale": True, **ragged}
    fit, moved = module.align(x, y, **options), module.superpose(x, y, **options)
    kept = fit.rmsd[:2].sum() + fit.translation[3, 0] + fit.rotation[1, 0, 1] + fit.score[0]
    applied = fit.apply(x, segment_ids=ragged["segment_ids"])
    in_place = module.rmsd(x, y, fit=False, weights=w, **ragged)
    return kept + (moved**2).sum() + applied[:, 0].sum() + in_place[3]


@pytest.mark.exhaustive(backend="jax")
def test_jit_grad_and_vmap_agree_with_pytorch(backend, x64, rng, monkeypatch):
    monkeypatch.setattr("quatjax._backends.torch.backend._HAS_KERNELS", False)
    x, y, w, ragged = small(rng)
    arguments = tensors(x, y, w)
    expected = torch.autograd.grad(loss(qt, *arguments, ragged), arguments)

    def traced(x, y, w, ids):
        return loss(qj, x, y, w, ragged | {"segment_ids": ids})

    ids = np.stack([ragged["segment_ids"]] * 2)
    found = jax.jit(jax.vmap(jax.grad(traced, (0, 1, 2)), (None, None, None, 0)))(x, y, w, ids)
    for result, right in zip(found, expected):
        assert_allclose(result[1], right, atol=1e-10, equal_nan=False)


def test_refusals_and_the_warning_for_far_items():
    x = np.random.default_rng(0).normal(size=(6, 3))
    ids = np.arange(6) // 3
    for options, message in [
        ({"segment_ids": ids * 1.0}, "segment_ids is of type float64; expected integers"),
        ({"segment_ids": ids > 0}, "segment_ids is of type bool"),
        ({"segment_ids": ids[:5]}, "segment_ids has N = 5; expected N = 6"),
        ({"segment_ids": ids, "num_segments": 2.0}, "num_segments is of type float"),
        ({"segment_ids": ids << 40}, "Number the items from 0 on"),
        ({"num_segments": 2}, "num_segments needs segment_ids"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            qj.rmsd(x, x, **options)
    with pytest.raises(TypeError, match="pass num_segments"):
        jax.jit(lambda ids: qj.rmsd(x, x, segment_ids=ids))(ids)
    far = x + 1e6 * ids[:, None]
    with pytest.warns(RuntimeWarning, match="the points of a segment"):
        qj.superpose(far, far, segment_ids=ids)


@pytest.mark.parametrize("kind", ["u4", "u8", "i8"])
@pytest.mark.parametrize("library", [qj.numpy, qj, qt])
def test_large_ids(rng, library, kind):
    mobile, target = rng.normal(size=(2, 9, 3)).astype(np.float32)
    convert = torch.from_numpy if library is qt else np.asarray
    sets = convert(mobile), convert(target)

    def ids(large):
        return convert(np.repeat(np.array([large, 0], kind), [4, 5]))

    for large in (3_000_000_000, np.iinfo(kind).max):
        with pytest.raises(ValueError, match=f"would have {int(large) + 1:,} items"):
            library.superpose(*sets, segment_ids=ids(large))
        padded = library.superpose(*sets, segment_ids=ids(large), num_segments=1)
        assert_array_equal(padded[:4], mobile[:4])
    with pytest.raises(ValueError, match="100,000,001 items for 9 points"):
        library.rmsd(*sets, segment_ids=ids(10**8))
    expected = [qj.numpy.superpose(mobile[x], target[x]) for x in (slice(4), slice(4, 9))]
    moved = library.superpose(*sets, segment_ids=ids(10**8))
    assert_allclose(moved, np.concatenate(expected), atol=1e-5)
