"""Gets a call ready to be launched, or says once why a device cannot run our kernels."""

import functools
import os
import threading
from collections.abc import Sequence
from typing import NamedTuple

from quatjax._backends.cuda import compiler, driver, pairs, proof, source
from quatjax._backends.cuda.arrays import Call
from quatjax._backends.cuda.driver import Gpu, Launcher
from quatjax._backends.cuda.mapping import Device
from quatjax._backends.cuda.plan import Plan, Variant, plan_of
from quatjax._system import notices

# These hold the devices that have passed the proof, and why each of the others was given up.
_proven: dict[int, Gpu] = {}
failures: dict[int, str] = {}
_lock = threading.RLock()


class Ready(NamedTuple):
    plan: Plan
    # There is machine code for each compute capability, and a launcher for each device.
    images: dict[int, bytes]
    launchers: list[Launcher]


@functools.cache
def is_switched_on() -> bool:
    # The second name still works, because programs that were written for earlier releases set it.
    return "0" not in (os.environ.get("QUATJAX_CUDA"), os.environ.get("QUATJAX_TRITON"))


def give_up(ordinals: Sequence[int], error: Exception) -> None:
    """From here on these devices get array operations. Each cause is told once."""
    cause = str(error) if isinstance(error, RuntimeError) else repr(error)
    with _lock:
        is_new = cause not in failures.values() and not failures.keys() >= set(ordinals)
        for ordinal in ordinals:
            failures.setdefault(ordinal, cause)
    if is_new:
        notices.warn(
            f"quatjax cannot use its CUDA kernels, and runs slower array operations instead: "
            f"{cause:.600}. QUATJAX_CUDA=0 silences this, and `quatjax gpu-report` tells more"
        )


def _gpu(ordinal: int) -> Gpu:
    with _lock:
        if ordinal not in _proven:
            if (of_driver := driver.version())[0] < (of_nvrtc := compiler.version())[0]:
                raise RuntimeError(
                    "the driver supports CUDA {}.{}, which is too old for NVRTC {}.{}".format(
                        *of_driver, *of_nvrtc
                    )
                )
            proof.prove(gpu := Gpu(ordinal))
            _proven[ordinal] = gpu
        return _proven[ordinal]


def source_of(variant: Variant) -> str:
    return (pairs.source_of if variant.table else source.source_of)(variant)


@functools.cache
def _image(variant: Variant, capability: int) -> bytes:
    return compiler.image_of(source_of(variant), capability)


def ready(call: Call, ordinals: Sequence[int]) -> Ready | None:
    """Returns one plan for all these devices, with its kernel loaded on each, or else None."""
    if not failures.keys().isdisjoint(ordinals):
        return None
    try:
        gpus = list(map(_gpu, ordinals))
        limits = Device._make(map(min, zip(*(gpu.limits for gpu in gpus))))
        plan = (pairs.plan_of if call.kernel.is_tiled else plan_of)(call, limits)
        images = {gpu.capability: _image(plan.variant, gpu.capability) for gpu in gpus}
        return Ready(plan, images, [gpu.launcher(images[gpu.capability], plan) for gpu in gpus])
    except Exception as error:
        give_up(ordinals, error)
        return None
