"""Trains a network to build backbone fragments from their angles, with an RMSD loss.

The network may put a fragment anywhere, in any orientation: the loss sees only its shape.
Fragments have 5 to 10 residues and are padded with NaN. The last 15 frames are held out.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from adenylate_kinase import positions
from jax import Array
from training import train

import quatjax as qj

SHORTEST, LONGEST = 5, 10


def fragments(frames: Array, key: Array, count: int) -> tuple[Array, Array, Array]:
    """Features, padded C-alpha positions and their mask."""
    keys = jax.random.split(key, 3)
    frame = jax.random.randint(keys[0], (count, 1), 0, len(frames))
    start = jax.random.randint(keys[1], (count, 1), 0, frames.shape[1] - LONGEST + 1)
    mask = jnp.arange(LONGEST)[None] < jax.random.randint(
        keys[2], (count, 1), SHORTEST, LONGEST + 1
    )
    points = frames[frame, start + jnp.arange(LONGEST)[None]]
    bonds = jnp.diff(points, axis=1) / 3.8
    a, b, c = bonds[:, :-2], bonds[:, 1:-1], bonds[:, 2:]
    products = jnp.stack([a * b, b * c, a * c, jnp.cross(a, b) * c], axis=2).sum(-1)
    features = jnp.where(mask[:, 3:, None], products, 0).reshape(count, -1)
    return features, jnp.where(mask[..., None], points, jnp.nan), mask


def mean_rmsd(model: eqx.nn.MLP, features: Array, points: Array, mask: Array) -> Array:
    predicted = 10 * jax.vmap(model)(features).reshape(points.shape)
    return qj.rmsd(predicted, points, mask=mask).mean()


def main(steps: int = 5000) -> tuple[float, float]:
    frames = jnp.asarray(positions("CA"))
    held_out = jax.jit(fragments, static_argnums=2)(frames[-15:], jax.random.key(1), 2000)
    model = eqx.nn.MLP(4 * (LONGEST - 3), 3 * LONGEST, 128, 3, jax.nn.gelu, key=jax.random.key(2))
    before = float(mean_rmsd(model, *held_out))
    model = train(model, lambda m, key: mean_rmsd(m, *fragments(frames[:-15], key, 128)), steps)
    after = float(mean_rmsd(model, *held_out))
    print(f"Held-out RMSD: {before:.2f} Å before training, {after:.2f} Å after {steps} steps")
    return before, after


if __name__ == "__main__":
    main()
