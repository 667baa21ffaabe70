"""The tiles of all pairs against the SVD of each pair, and the clusters that are built on them."""

import jax
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import quatjax as qj
from quatjax._analysis.cluster import on_device
from quatjax._backends.jax import handover
from tests.clusters import assert_all, drifting, whole_table
from tests.modes.test_pairwise import assert_table, family, moving_domains
from tests.reference import Reference, assert_within, hard_pairs
from tests.tensors import quiet

pytestmark = quiet
exhaustive = pytest.mark.exhaustive


def table(library, *frames, **options):
    def call(api, frames, options):
        return api.pairwise_rmsd(*frames, **options)

    return library.call(call, frames, options)


@pytest.mark.parametrize(("count", "length"), [(70, 214), (530, 3), (19, 5000), (1, 1)])
@pytest.mark.parametrize("precision", ["float32", "float64"])
@exhaustive(count=[530, 19, 1])
@exhaustive(precision="float64")
def test_one_set_takes_one_triangle(library, plans, rng, count, length, precision):
    frames = family(rng, max(count, 3), length, precision)[:count]
    found = table(library, frames)
    assert_table(found[::3], frames[::3], frames)
    assert_array_equal(found, found.T)
    assert_array_equal(found.diagonal(), 0)
    assert plans[-1].variant.table == "triangle"


@exhaustive
def test_two_sets_with_weights_and_a_mask(library, plans, rng):
    frames, weights = family(rng, 40, 214, np.float32), rng.uniform(0, 2, 214).astype(np.float32)
    mask = rng.random(214) < 0.8
    padded = np.where(mask[:, None], frames, np.nan)
    found = table(library, padded[::3], padded, weights=weights, mask=mask)
    assert_table(found, frames[::3], frames, weights * mask)
    assert plans[-1].variant.table == "whole"


@exhaustive
def test_degenerate_and_bad_frames(library, rng):
    frames = np.concatenate(hard_pairs(rng, 5, 3, np.float32, most=40))
    reference = Reference(frames[:, None], frames)
    frames[7, 2] = np.nan
    found, good = np.float64(table(library, frames)), np.arange(len(frames)) != 7
    assert_array_equal(np.isfinite(found), good & good[:, None])
    error = np.where(np.isfinite(found), found**2 - reference.square, 0)
    assert_within(error, 64 * np.finfo(np.float32).eps * reference.size**2, "rmsd squared")


@pytest.mark.parametrize("length", [256, 3000])
@exhaustive
def test_domains_that_move_as_one(torch_library, rng, length):
    frames = moving_domains(rng, length)
    assert_table(table(torch_library, frames), frames, frames)


@exhaustive
def test_several_tables_under_vmap(library, rng):
    frames = np.float32(rng.normal(size=(3, 35, 5, 3)))
    vmap = jax.vmap if library.api is qj else torch.vmap
    found = library.call(lambda api, x: vmap(api.pairwise_rmsd)(x), frames)
    assert_allclose(found, [qj.numpy.pairwise_rmsd(x) for x in frames], 1e-4)


@pytest.fixture
def small_tiles(monkeypatch):
    """On the stand-in, JAX's arrays lie on the CPU, and have to be declared to be on a device."""
    monkeypatch.setattr(on_device, "_HEIGHT", 64)
    monkeypatch.setattr(on_device, "_WIDTH", 64)
    if jax.default_backend() == "cpu":
        monkeypatch.setattr(handover, "is_on_host", lambda _: False)


@exhaustive
def test_clusters_and_neighbours_stay_on_the_device(library, plans, small_tiles, rng):
    frames = drifting(rng, 70)
    assert_all(library.put(frames), whole_table(frames), [0.5])
    assert any(plan.variant.table for plan in plans)
