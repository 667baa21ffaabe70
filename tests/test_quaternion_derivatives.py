"""The derivatives of quaternion functions at a minimum, and beside padding."""

import jax
import numpy as np
import pytest
import torch

import quatjax as qj


@pytest.mark.parametrize(("name", "curvature"), [("angle", 2), ("chord", 0.5)])
def test_a_square_has_its_true_hessian_at_zero(name, curvature):
    function = getattr(qj.quaternion, name)
    hessian = jax.hessian(lambda v: function(qj.quaternion.from_rotvec(v), squared=True))
    np.testing.assert_allclose(hessian(np.zeros(3)), curvature * np.eye(3), atol=1e-6)
    p, q = np.random.default_rng(0).normal(size=(2, 50, 4))
    in_numpy = getattr(qj.numpy.quaternion, name)
    np.testing.assert_allclose(in_numpy(p, q, squared=True), in_numpy(p, q) ** 2, 1e-13)


@pytest.mark.parametrize("padding", [0, np.nan])
@pytest.mark.parametrize("library", ["jax", "torch", "torch.func"])
def test_padding_that_a_loss_masks_out_leaves_the_gradient_alone(rng, padding, library):
    api, array = (qj, jax.numpy.asarray) if library == "jax" else (qj.torch, torch.tensor)
    frames, turn, q = (
        np.float32(rng.normal(size=(6, 4))),
        array(np.float32([0.1, 0.2, 0.3])),
        api.quaternion,
    )

    def gradient(frames):
        def loss(turn):
            p = q.multiply(array(frames), q.from_rotvec(turn))
            results = (
                q.to_matrix(p),
                q.rotate(p, turn),
                q.angle(p),
                q.chord(p),
                q.to_rotvec(p),
                q.log(p),
                q.slerp(p, p[0], turn[0]),
            )
            return sum(x[:4].sum() for x in results)

        if library == "torch":
            return torch.autograd.grad(loss(turn.requires_grad_()), turn)[0]
        return (jax.jit(jax.grad(loss)) if library == "jax" else torch.func.grad(loss))(turn)

    padded = np.where(np.arange(6)[:, None] < 4, frames, np.float32(padding))
    np.testing.assert_allclose(gradient(padded), gradient(frames), 1e-6, equal_nan=False)
    assert np.isnan(np.asarray(q.to_matrix(array(padded))[4:])).all()
