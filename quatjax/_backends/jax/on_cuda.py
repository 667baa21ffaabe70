"""A kernel as one custom call of XLA on an NVIDIA GPU. _native/bindings/xla_cuda.cc launches it."""

import functools
import hashlib
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from quatjax._backends.cuda import launches
from quatjax._backends.cuda.arrays import Call, Strided
from quatjax._backends.native import library
from quatjax._kernels.kernel import Kernel, Request

PLATFORM, TARGET = "cuda", "quatjax_cuda"


@functools.cache
def devices() -> list[jax.Device]:
    """Lists this host's NVIDIA GPUs. There are none where our kernels are switched off."""
    try:
        return jax.local_devices(backend=PLATFORM) if launches.is_switched_on() else []
    except RuntimeError:
        return []


def is_available() -> bool:
    """The handler is part of the native kernels."""
    return bool(devices()) and library.builds() is not None


def is_default() -> bool:
    """Tells whether a program that is being traced will most likely run on our CUDA kernels.

    The answer does not change when a device fails, since traces that rely on it are kept.
    """
    return is_available() and jax.local_devices()[0] in devices()


@functools.cache
def _register(ordinals: tuple[int, ...]) -> None:
    try:
        jax.ffi.register_ffi_target(TARGET, library.built().fastest.xla_cuda_handler(), "CUDA")
    except RuntimeError as error:
        launches.give_up(ordinals, RuntimeError(f"XLA rejects their handler ({error})"))


def _sorted_ids(ids: Array, segments: int) -> dict[str, Array]:
    def starts(ordered: Array) -> Array:
        every_id = jnp.arange(segments + 1, dtype=ids.dtype)
        return jnp.searchsorted(ordered, every_id, method="scan_unrolled").astype(index)

    index = np.int32 if ids.shape[-1] < 2**31 else np.int64
    ordered, order = lax.sort_key_val(ids, lax.broadcasted_iota(index, ids.shape, ids.ndim - 1))
    return {"order": order, "starts": jnp.vectorize(starts, signature="(m)->(s)")(ordered)}


def results(
    kernel: Kernel, request: Request, types: Sequence[jax.ShapeDtypeStruct]
) -> Sequence[Array] | None:
    """Returns the wanted results in these types, or None where array operations must serve."""
    arrays = dict(request.operands)
    if not all(x.size for x in arrays.values()):
        return None
    described = tuple((name, Strided.dense(x.shape, x.dtype.name)) for name, x in arrays.items())
    wanted = tuple((name, x.dtype.name) for name, x in zip(request.wanted, types))
    call = Call(kernel, described, tuple(request.flags.items()), wanted)
    if kernel.even is not None:
        arrays |= _sorted_ids(arrays["segments"], arrays["slots"].shape[-1])
        call = call._replace(index_type=arrays["order"].dtype.name)
    # A program is lowered before it is given its devices, so it has to suit them all.
    ordinals = tuple(device.local_hardware_id for device in devices())
    _register(ordinals)
    if (ready := launches.ready(call, ordinals)) is None:
        return None

    plan, images = ready.plan, b"".join(ready.images.values())
    scratch = [jax.ShapeDtypeStruct((plan.scratch_bytes,), np.uint8)] if plan.scratch_bytes else []
    return jax.ffi.ffi_call(TARGET, [*types, *scratch])(
        *(arrays[x.name] for x in plan.variant.inputs),
        digest=hashlib.sha256(images).hexdigest(),
        images=images,
        contents=np.array([(key, len(x)) for key, x in ready.images.items()], np.int64).ravel(),
        blocks=np.uint32(plan.blocks),
        threads=np.uint32(plan.variant.mapping.threads),
        shared_bytes=np.uint32(plan.shared_bytes),
        counters=np.uint32(plan.counters),
        numbers=np.array(plan.numbers, np.int64),
    )[: len(types)]
