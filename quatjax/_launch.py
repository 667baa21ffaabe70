"""Runs a compiled function on the caller's arrays, without copying NumPy input where it can."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import Tracer

from quatjax._kernels import native
from quatjax._kernels.borrowing import SMALLEST_BYTES, borrow, can_borrow

Result = TypeVar("Result")


def _runs_natively(arrays: Sequence[Any]) -> bool:
    """Whether this is a call on known values, to the native kernels, on a single CPU device."""
    for array in arrays:
        if isinstance(array, Tracer):
            return False
        if isinstance(array, jax.Array) and [d.platform for d in array.devices()] != ["cpu"]:
            return False
    default = getattr(jax.config, "jax_default_device", None) or jax.default_backend()
    on_cpu = getattr(default, "platform", default) == "cpu"
    return on_cpu and jax.sharding.get_abstract_mesh().empty and native.backend() == "native"


def launch(
    function: Callable[..., Result],
    arguments: Sequence[Any],
    item_ranks: Sequence[int] | Callable[[], Sequence[int]] = (),
    *static: Any,
) -> Result:
    """function(*arguments, *static). It accepts `Borrowed` for the arguments with an item rank."""
    largest = 0
    for x in arguments:
        if x is not None and isinstance(x, np.ndarray) and x.nbytes > largest:
            largest = x.nbytes
    if not largest:
        return function(*arguments, *static)
    if largest >= SMALLEST_BYTES and _runs_natively(arguments):
        ranks = item_ranks() if callable(item_ranks) else item_ranks
        lent = [i for i, (x, rank) in enumerate(zip(arguments, ranks)) if can_borrow(x, rank)]
        arguments = [borrow(x) if i in lent else x for i, x in enumerate(arguments)]
    result = function(*arguments, *static)
    # XLA may read a NumPy array in place, and the caller is free to overwrite it once we return.
    leaves: list[Any] = [result] if hasattr(result, "shape") else jax.tree.leaves(result)
    for leaf in leaves:
        if not isinstance(leaf, Tracer):
            leaf.block_until_ready()
    return result
