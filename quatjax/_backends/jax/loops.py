"""A loop whose length depends on the data."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax._kernels.backend import Loop, State
from quatjax._math.arrays import Tree

# In a batch this long, the slowest share of the items can be left to go on by themselves.
_LONG_BATCH, _STRAGGLERS = 1 << 14, 1 / 16


def until_settled(
    step: Callable[[Tree, State], State], data: Tree, state: State, loop: Loop
) -> State:
    def run(data: Tree, state: State, steps: Array, most_left: int = 0) -> tuple[State, Array]:
        def goes_on(carry: tuple[State, Array]) -> Array:
            left = ~carry[0].settled
            is_open = left.sum() > most_left if most_left else left.any()
            return is_open & (carry[1] < loop.most_steps)

        return lax.while_loop(
            goes_on, lambda carry: (step(data, carry[0]), carry[1] + 1), (state, steps)
        )

    # Picking items would gather a sharded axis, and jax.export may leave a length open.
    size = state.settled.size
    can_pick = state.settled.ndim == 1 and jax.device_count() == 1 and isinstance(size, int)
    if not (loop.has_stragglers and can_pick and size >= _LONG_BATCH):
        return run(data, state, jnp.array(0))[0]
    count = int(_STRAGGLERS * size)
    state, steps = run(data, state, jnp.array(0), count)
    (places,) = jnp.nonzero(~state.settled, size=count)
    their_data, stragglers = jax.tree.map(lambda x: x[places] if len(x) > 1 else x, (data, state))
    stragglers, _ = run(their_data, stragglers, steps)
    return jax.tree.map(lambda whole, part: whole.at[places].set(part), state, stragglers)
