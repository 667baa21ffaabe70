"""`quatjax.scores` on tensors, with the same arguments. The search runs on the host.

>>> import torch
>>> target = torch.tensor(np.random.default_rng(0).normal(size=(100, 3)).cumsum(0))
>>> mobile = target + 50 * (torch.arange(100) >= 80)[:, None]
>>> print(f"{qj.torch.scores.tm_score(mobile, target).score:.2f}")
0.80
"""

from collections.abc import Callable

import torch
from torch import Tensor

from quatjax import _scores
from quatjax._alignment import Alignment
from quatjax._backends.routes import TO_TORCH
from quatjax._core.arrays import ArrayLike
from quatjax.scores import Scored

__all__ = ["consensus", "gdt", "tm_score"]


def _run(function: Callable, *arguments: object) -> Scored[Tensor]:
    def run() -> Scored[Tensor]:
        like = TO_TORCH.first_tensor(*arguments)
        score, fields = function(*arguments, torch.empty(0) if like is None else like)
        return Scored(score, Alignment(**fields))

    return torch.compiler.disable(run)() if torch.compiler.is_dynamo_compiling() else run()


def tm_score(
    mobile: ArrayLike,
    target: ArrayLike,
    *,
    length: ArrayLike | None = None,
    d0: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Scored[Tensor]:
    """The TM-score of `(..., N, 3)` chains. For its gradient, the fit is held still."""
    return _run(_scores.tm_score, mobile, target, mask, length, d0)


def gdt(
    mobile: ArrayLike,
    target: ArrayLike,
    cutoffs: ArrayLike = (1, 2, 4, 8),
    *,
    length: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Scored[Tensor]:
    """The largest share of points that a fit brings within each cutoff, `(..., len(cutoffs))`."""
    return _run(_scores.gdt, mobile, target, mask, length, cutoffs)


def consensus(
    mobile: ArrayLike,
    target: ArrayLike,
    cutoff: float,
    *,
    scale: bool = False,
    mask: ArrayLike | None = None,
    seed: int = 0,
) -> Scored[Tensor]:
    """The motion on which the most of `(..., N, 3)` pairs agree, and the share of them that do."""
    return _run(_scores.consensus, mobile, target, mask, cutoff, scale, seed)
