"""The training loop that two examples share."""

from collections.abc import Callable

import equinox as eqx
import jax
import optax
from jax import Array


def train(model: eqx.nn.MLP, loss: Callable[[eqx.nn.MLP, Array], Array], steps: int) -> eqx.nn.MLP:
    """Minimises loss(model, key), which draws its own batch, with Adam."""
    optimiser = optax.adam(optax.cosine_decay_schedule(3e-3, steps))

    @eqx.filter_jit
    def step(
        model: eqx.nn.MLP, state: optax.OptState, key: Array
    ) -> tuple[eqx.nn.MLP, optax.OptState]:
        updates, state = optimiser.update(eqx.filter_grad(loss)(model, key), state)
        return eqx.apply_updates(model, updates), state

    state = optimiser.init(eqx.filter(model, eqx.is_array))
    for key in jax.random.split(jax.random.key(0), steps):
        model, state = step(model, state, key)
    return model
