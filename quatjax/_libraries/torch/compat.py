"""The only module that reaches below PyTorch's stable interface, where names come and go."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor
from torch._functorch.pyfunctorch import coerce_cinterpreter
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd.forward_ad import _set_fwd_grad_enabled
from torch.utils import _pytree

Apply = Callable[..., Sequence[Tensor]]

_BREAKS_TAKE_A_MESSAGE = torch.__version__ >= "2.8"
PLAIN_CLASSES = (Tensor, torch.nn.Parameter)
# A build without CUDA lacks this.
_raw_stream = getattr(
    torch._C, "_cuda_getCurrentRawStream", lambda x: torch.cuda.current_stream(x).cuda_stream
)


def is_transformed() -> bool:
    """Tells whether torch.func or forward mode is at work."""
    return (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )


def is_watched() -> bool:
    """Tells whether something has to see every operation: a tracer, a transform or a mode."""
    return bool(
        torch._C._len_torch_dispatch_stack()
        or torch._C._is_torch_function_mode_enabled()
        or torch._C._are_functorch_transforms_active()
        or torch._C._is_tracing()
    )


def is_plain(tensor: Tensor) -> bool:
    """Tells whether it is no subclass, such as a fake tensor, and no batch of an older vmap."""
    return type(tensor) in PLAIN_CLASSES and torch._C._has_storage(tensor)


def are_unwatched(values: Iterable[object]) -> bool:
    """Tells whether all are plain strided tensors that no tracer, transform or mode must see."""
    if is_watched() or torch.autograd.forward_ad._current_level >= 0:
        return False
    for x in values:
        if type(x) not in PLAIN_CLASSES or x.is_nested or not torch._C._has_storage(x):  # type: ignore[attr-defined, arg-type]
            return False
    return True


def is_recorded() -> bool:
    """Tells whether the operations are being written down, to be replayed on other input."""
    if torch._C._is_tracing() or torch.compiler.is_compiling():
        return True
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return proxies is not None and proxies.get_proxy_mode() is not None


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    """Hides work from torch.jit.trace, which then records its results as constants."""
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


def share_traced_arguments() -> None:
    """Lets the operations of a running torch.jit.trace share their equal axes and flags.

    The tracer makes a node for each such argument, and those would be most of our graph. It drops
    the unused ones when it ends.
    """
    first: dict[tuple, torch.Value] = {}
    for node in torch._C._get_tracing_state().graph().nodes():
        is_constant = node.kind() == "prim::Constant"
        if not (is_constant or node.kind() == "prim::ListConstruct"):
            continue
        if (kind := str(node.output().type())) in ("int", "bool", "NoneType", "List[int]"):
            parts = (
                [node.output().toIValue()] if is_constant else [x.unique() for x in node.inputs()]
            )
            if (key := (node.kind(), kind, repr(parts))) in first:
                node.output().replaceAllUsesWith(first[key])
            first.setdefault(key, node.output())


def break_graph(reason: str) -> None:
    """Under fullgraph=True, PyTorch quotes the reason in its error."""
    if _BREAKS_TAKE_A_MESSAGE:
        torch._dynamo.graph_break(msg=reason)


def is_compiled() -> bool:
    """Tells whether torch.compile is recording. It records again if gradients come to be needed."""
    guards = sys.modules.get("torch._guards")
    is_compiling = guards is not None and guards.CompileContext.try_get() is not None
    return is_compiling and not getattr(torch.compiler, "is_exporting", bool)()


def current_stream(ordinal: int) -> int:
    """Returns this thread's stream on a device. The public way to it takes as long as a launch."""
    return _raw_stream(ordinal)


def unwatched_apply(function: type[torch.autograd.Function]) -> Apply:
    """Returns `function.apply` without its search for transforms, for unwatched tensors."""
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]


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


def are_in_older_vmap(tensors: Iterable[Tensor]) -> bool:
    """Tells whether any is a batch of `is_grads_batched`, for which our functions have no rule."""
    return any(map(torch._C._functorch.is_legacy_batchedtensor, tensors))


def transform_counts() -> tuple[int, int, int]:
    """Counts the transforms at work: in reverse mode, in forward mode, and others but vmap."""
    kinds = [level.key().name for level in torch._C._functorch.get_interpreter_stack() or ()]
    forward = kinds.count("Jvp") or int(torch.autograd.forward_ad._current_level >= 0)
    return kinds.count("Grad"), forward, kinds.count("Functionalize")


def _through_vmap(
    apply: Apply, level: int, first: object, tensors: Sequence[Tensor]
) -> Sequence[Tensor]:
    unwrapped = [torch._C._functorch._unwrap_batched(x, level) for x in tensors]
    is_mapped = any(axis is not None for _, axis in unwrapped)
    moved = (x[None] if axis is None else x.movedim(axis, 0) for x, axis in unwrapped)
    top = torch._C._functorch.pop_dynamic_layer_stack()
    try:
        results = apply(first, *(moved if is_mapped else tensors))
    finally:
        torch._C._functorch.push_dynamic_layer_stack(top)
    return (
        [torch._C._functorch._add_batch_dim(x, 0, level) for x in results] if is_mapped else results
    )


def quick_apply(function: type[torch.autograd.Function]) -> Apply:
    """Returns a faster `function.apply`.

    The function must take an object and then tensors, and map over a first axis. Under torch.func,
    PyTorch's own `apply` makes a new class for each call and walks through pytrees, which takes
    several times as long as a small fit.
    """
    functorch, by_autograd = torch._C._functorch, unwatched_apply(function)

    class AtOneLevel(torch.autograd.function._SingleLevelFunction):
        setup_context, backward = (
            staticmethod(function.setup_context),
            staticmethod(function.backward),
        )
        jvp = staticmethod(function.jvp)

        @staticmethod
        def forward(first: object, *tensors: Tensor) -> tuple[Tensor, ...]:
            top = coerce_cinterpreter(functorch.peek_interpreter_stack())
            level = top.level()
            inner = [functorch._unwrap_for_grad(x, level) for x in tensors]
            with torch.enable_grad(), _set_fwd_grad_enabled(True), top.lower():
                results = apply(first, *inner)
            return tuple(functorch._wrap_for_grad(x, level) for x in results)

    def apply(first: object, *tensors: Tensor) -> Sequence[Tensor]:
        top = functorch.peek_interpreter_stack()
        # A backward pass may have saved tensors of a transform that has since ended.
        tensors = tuple(map(functorch.unwrap_if_dead, tensors))
        if top is None:
            is_followed = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
            return (by_autograd if is_followed or is_transformed() else function.forward)(
                first, *tensors
            )
        if top.key() == functorch.TransformType.Vmap:
            return _through_vmap(apply, top.level(), first, tensors)
        is_reverse = top.key() == functorch.TransformType.Grad
        lift = (functorch.CGradInterpreterPtr if is_reverse else functorch.CJvpInterpreterPtr)(
            top
        ).lift
        with enable_single_level_autograd_function():
            return AtOneLevel.apply(first, *map(lift, tensors))  # type: ignore[attr-defined]

    return apply
