"""Trains a network to tell how a protein has been turned, with `nearest_rotation` as its head.

It sees 14 noisy C-alpha atoms of adenylate kinase and puts out nine numbers, which the head makes
a rotation. Every fifth frame is held out.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from adenylate_kinase import positions
from jax import Array
from training import train

import quatjax as qj


def poses(shapes: Array, key: Array, count: int) -> tuple[Array, Array]:
    """Turned, noisy shapes and their rotations."""
    keys = jax.random.split(key, 3)
    turns = qj.quaternion.random(keys[0], count)
    points = qj.quaternion.rotate(turns[:, None], jax.random.choice(keys[1], shapes, (count,)))
    return points + jax.random.normal(keys[2], points.shape), qj.quaternion.to_matrix(turns)


def predict(model: eqx.nn.MLP, points: Array) -> Array:
    return qj.nearest_rotation(
        jax.vmap(model)(points.reshape(len(points), -1) / 10).reshape(-1, 3, 3)
    )


def mean_error(model: eqx.nn.MLP, points: Array, rotations: Array) -> float:
    pair = (qj.quaternion.from_matrix(x) for x in (predict(model, points), rotations))
    return float(jnp.degrees(qj.quaternion.angle(*pair)).mean())


def main(steps: int = 3000) -> tuple[float, float]:
    frames = positions("CA")
    shapes = qj.superpose(frames, frames[0] - frames[0].mean(0))[:, ::16]
    unseen = np.arange(len(frames)) % 5 == 0
    held_out = jax.jit(poses, static_argnums=2)(shapes[unseen], jax.random.key(1), 2000)
    seen = shapes[~unseen]

    def loss(model: eqx.nn.MLP, key: Array) -> Array:
        points, rotations = poses(seen, key, 128)
        return ((predict(model, points) - rotations) ** 2).mean()

    model = eqx.nn.MLP(shapes[0].size, 9, 64, 2, jax.nn.gelu, key=jax.random.key(2))
    before = mean_error(model, *held_out)
    after = mean_error(train(model, loss, steps), *held_out)
    print(f"Held-out error: {before:.1f}° before training, {after:.1f}° after {steps} steps")
    return before, after


if __name__ == "__main__":
    main()
