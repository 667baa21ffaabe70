"""All pairs, against the SVD of each pair."""

import jax
import numpy as np
import pytest

import quatjax as qj
from tests.reference import Reference, assert_within, hard_pairs, rotations


def assert_table(table, a, b, weights=None):
    reference, eps = Reference(a[:, None], b, weights), np.finfo(a.dtype).eps
    share = 1e-4 if a.dtype == np.float32 else 1e-9
    bound = share * reference.rmsd + 64 * eps * reference.size
    assert_within(np.asarray(table) - reference.rmsd, bound, "pairwise")


def family(rng, count, length, dtype):
    """Frames that differ by anything from nothing to their own size, far from the origin."""
    noise = np.append([0, 0], np.geomspace(1e-9, 1, count - 2))[:, None, None]
    frames = rng.normal(size=(length, 3)) + noise * rng.normal(size=(count, length, 3))
    return (frames @ rotations(rng, count) + 100 * rng.normal(size=(count, 1, 3))).astype(dtype)


@pytest.mark.parametrize(("count", "length"), [(261, 5), (19, 5000)])
@pytest.mark.exhaustive(route="jax", dtype=np.float64)
@pytest.mark.exhaustive(route="jax", length=5000)
def test_against_itself(route, dtype, rng, count, length):
    frames = family(rng, count, length, dtype)
    table = np.asarray(qj.pairwise_rmsd(frames))
    assert_table(table[::3], frames[::3], frames)
    np.testing.assert_array_equal(table, table.T)
    np.testing.assert_array_equal(table.diagonal(), 0)


def test_two_trajectories_with_weights_and_a_mask(route, rng):
    frames, weights = family(rng, 40, 214, np.float32), rng.uniform(0, 2, 214).astype(np.float32)
    mask = rng.random(214) < 0.8
    padded = np.where(mask[:, None], frames, np.nan)
    table = qj.pairwise_rmsd(padded[::3], padded, weights=weights, mask=mask)
    assert_table(table, frames[::3], frames, weights * mask)


def test_degenerate_and_bad_frames(route, rng):
    frames = np.concatenate(hard_pairs(rng, 5, 3, np.float32, most=131))[:261]
    reference = Reference(frames[:, None], frames)
    frames[7, 2] = np.nan
    table, good = np.asarray(qj.pairwise_rmsd(frames), float), np.arange(261) != 7
    np.testing.assert_array_equal(np.isfinite(table), good & good[:, None])
    error = np.where(np.isfinite(table), table**2 - reference.square, 0)
    assert_within(error, 64 * np.finfo(np.float32).eps * reference.size**2, "rmsd squared")


def test_under_vmap(backend, rng):
    frames = rng.normal(size=(2, 6, 5, 3)).astype(np.float32)
    for table, run in zip(jax.vmap(qj.pairwise_rmsd)(frames), frames):
        assert_table(table, run, run)


def moving_domains(rng, length):
    """Equal terms all round the same way, which is the worst case for a long float32 sum."""
    domain = np.arange(length) * 4 // length
    steps = np.geomspace(1e-4, 1, 24)[:, None, None] * rng.normal(size=(24, 4, 3))
    states = rng.normal(size=(4, 3)) + rng.normal(size=(2, 1, 4, 3)) + steps
    return np.float32(states.reshape(-1, 4, 3)[:, domain] @ rotations(rng, 48))


@pytest.mark.parametrize("length", [256, 3000])
@pytest.mark.exhaustive(length=3000)
def test_domains_that_move_as_one(route, rng, length):
    frames = moving_domains(rng, length)
    assert_table(qj.pairwise_rmsd(frames), frames, frames)


@pytest.mark.parametrize("unit", [1e-10, 1, 1e10])
def test_the_gradient_is_that_of_single_fits(rng, unit):
    """The frames differ by a thousandth of their size and more, and one of them is bad."""
    frames, bar = unit * family(rng, 30, 214, np.float32)[20:], np.float32(rng.random((10, 10)))
    frames[3, 0] = np.nan

    def gradient(table, x):
        return jax.grad(lambda x: jax.numpy.nansum(bar.astype(x.dtype) * table(x)))(x)

    with jax.enable_x64(True):
        right = np.asarray(gradient(lambda x: qj.rmsd(x[:, None], x), np.float64(frames)))
    np.testing.assert_allclose(
        gradient(qj.pairwise_rmsd, frames), right, 0, 2e-3 * abs(right).max()
    )


def test_the_square_has_a_true_hessian_where_frames_agree(rng):
    frames = np.float32(rng.normal(size=(1, 5, 3)))
    found = jax.hessian(lambda x: qj.pairwise_rmsd(x, frames, squared=True)[0, 0])(frames)
    right = jax.hessian(lambda x: qj.rmsd(x, frames, squared=True)[0])(frames)
    # Of the 15 directions, 6 are rigid motions.
    assert np.trace(found.reshape(15, 15)) == pytest.approx(9 * 2 / 5, 1e-4)
    np.testing.assert_allclose(found, right, atol=1e-5)
