"""The only module that reaches below PyTorch's stable interface, where names come and go."""

import sys
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.utils import _pytree

PLAIN_CLASSES = (Tensor, torch.nn.Parameter)


def is_transformed() -> bool:
    """Whether torch.func or forward mode is at work."""
    return (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )


def is_watched() -> bool:
    """Whether something has to see every operation: a tracer, a transform or a mode."""
    return bool(
        torch._C._len_torch_dispatch_stack()
        or torch._C._is_torch_function_mode_enabled()
        or torch._C._are_functorch_transforms_active()
        or torch._C._is_tracing()
    )


def is_plain(tensor: Tensor) -> bool:
    """Whether it is no subclass, such as a fake tensor, and no batch of an older vmap."""
    return type(tensor) in PLAIN_CLASSES and torch._C._has_storage(tensor)


def is_recorded() -> bool:
    """Whether the operations are being written down, to be replayed on other input."""
    if torch._C._is_tracing() or torch.compiler.is_compiling():
        return True
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return proxies is not None and proxies.get_proxy_mode() is not None


def is_compiled() -> bool:
    """Whether that is by torch.compile, which records again if gradients come to be needed."""
    guards = sys.modules.get("torch._guards")
    is_compiling = guards is not None and guards.CompileContext.try_get() is not None
    return is_compiling and not getattr(torch.compiler, "is_exporting", bool)()


def register_container(kind: type, fields: Sequence[str], name: str) -> None:
    """Lets torch.func, torch.export and torch.load see into a dataclass of tensors."""
    _pytree.register_pytree_node(
        kind,
        lambda container: ([getattr(container, field) for field in fields], None),
        lambda values, _: kind(*values),
        serialized_type_name=name,
        flatten_with_keys_fn=lambda container: (
            [(_pytree.GetAttrKey(field), getattr(container, field)) for field in fields],
            None,
        ),
    )
    torch.serialization.add_safe_globals([kind])


def is_in_older_vmap(tensor: Tensor) -> bool:
    """As under `is_grads_batched`, which no function of ours has a rule for."""
    return torch._C._functorch.is_legacy_batchedtensor(tensor)


def transform_counts() -> tuple[int, int, int]:
    """How many transforms are at work: in reverse mode, in forward mode, and others but vmap."""
    kinds = [level.key().name for level in torch._C._functorch.get_interpreter_stack() or ()]
    forward = kinds.count("Jvp") or int(torch.autograd.forward_ad._current_level >= 0)
    return kinds.count("Grad"), forward, kinds.count("Functionalize")
