"""Each loop that the native kernels have for a long float32 batch with one target."""

import itertools

import numpy as np
import pytest

import quatjax as qj
from tests.reference import assert_contract, rotations

ITEMS = 67


@pytest.mark.parametrize(
    ("dimension", "length"), [(2, 63), (2, 71), (3, 14), (3, 64), (3, 65), (4, 9), (4, 68)]
)
def test_native_weights_and_masks(rng, dimension, length):
    shapes = None, (length,), (ITEMS, length)
    for weights_shape, mask_shape in itertools.product(shapes, shapes):
        target = rng.normal(size=(length, dimension)).astype(np.float32)
        noise, shift = rng.choice([0, 0.3], (ITEMS, 1, 1)), rng.choice([0, 1e4], (ITEMS, 1, 1))
        mobile = target + noise * rng.normal(size=(ITEMS, length, dimension))
        mobile = (mobile @ rotations(rng, ITEMS, dimension) + shift).astype(np.float32)
        weights = np.float32(10 ** rng.uniform(-3, 3, weights_shape or ()))
        mask = rng.random(mask_shape) < 0.8 if mask_shape else np.ones(length, bool)
        fit = qj.align(
            np.where(mask[..., None], mobile, np.nan),
            np.where(mask[:, None], target, np.nan) if mask.ndim == 1 else target,
            f"{dimension}d",
            weights=weights if weights_shape else None,
            mask=mask if mask_shape else None,
        )
        assert_contract(fit, mobile, target, weights * mask)


def test_native_sparse_mask(rng):
    target, mask = rng.normal(size=(200, 3)).astype(np.float32), np.arange(200) % 9 == 4
    mobile = (target @ rotations(rng, ITEMS)).astype(np.float32)
    fit = qj.align(np.where(mask[:, None], mobile, np.nan), target, mask=mask)
    assert_contract(fit, mobile, target, mask)
