"""The functions of `quatjax.scores` and `quatjax.torch.scores`."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import numpy as np

from quatjax._alignment import Alignment, Field, from_numpy
from quatjax._analysis.search import scores as jobs
from quatjax._backends.routes import ONE_KERNEL, Route
from quatjax._checks import options, problems, shapes
from quatjax._checks import scores as checks
from quatjax._math.arrays import Array, ArrayLike
from quatjax._math.operands import Operands


class Scored(NamedTuple, Generic[Field]):
    """A score, and the fit that reaches it.

    Attributes:
        score: From 0 to 1, with the batch shape.
        fit: An `Alignment` that moves the mobile points onto the target.
    """

    score: Field
    fit: Alignment[Field]


# Pickles then hold the public name, which no later layout can move.
Scored.__module__ = "quatjax.scores"


class Scores(Generic[Field]):
    def __init__(self, route: Route) -> None:
        self._route = route

    def _checked(
        self, name: str, mobile: Array, target: Array, mask: Array | None, *numbers: object
    ) -> tuple[Operands, Array | None]:
        like = self._route.first_tensor(mobile, target, mask, *numbers)
        sets = problems.points(mobile, target, None, mask, like)
        shapes.require_fixed_length(name, sets.mobile.shape[-2])
        return sets, like

    def _run(self, job: Callable, *arrays: Array, **choices: bool) -> Scored[Field]:
        score, fields = self._route.run(job, ONE_KERNEL, *arrays, **choices)
        fit = from_numpy(fields) if isinstance(score, np.ndarray) else Alignment(**fields)
        return Scored(score, fit)

    def tm_score(
        self,
        mobile: ArrayLike,
        target: ArrayLike,
        *,
        length: ArrayLike | None = None,
        d0: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> Scored[Field]:
        """The TM-score: the largest Σ 1 / (1 + (distance / d0)²) / length that a rigid fit gives.

        The points are those of a chain, in order and in ångström (Zhang and Skolnick 2004). The
        fit's `rmsd` is that of all the points under this fit. In JAX and PyTorch the score has a
        gradient, for which the fit is held still.

        Args:
            mobile: The model, `(..., N, 3)`.
            target: The true structure, `(..., N, 3)`.
            length: What the sum is divided by; by default the number of points that are not masked.
                Give the true structure's length if the model lacks some of its residues.
            d0: By default 1.24 (length − 15)^(1/3) − 1.8, and at least 0.5.
            mask: The points that take part, `(..., N)`.

        >>> target = np.random.default_rng(0).normal(size=(100, 3)).cumsum(0)
        >>> mobile = target + 50 * (np.arange(100) >= 80)[:, None]
        >>> print(qj.scores.tm_score(mobile, target).score.round(2))
        0.8
        """
        sets, like = self._checked("tm_score", mobile, target, mask, length, d0)
        numbers = checks.length(length, sets, like), checks.for_each_item("d0", d0, sets, like)
        if d0 is None:
            checks.warn_of_nanometres(sets)
        return self._run(jobs.tm_score, sets, *numbers)

    def gdt(
        self,
        mobile: ArrayLike,
        target: ArrayLike,
        cutoffs: ArrayLike = (1, 2, 4, 8),
        *,
        length: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> Scored[Field]:
        """The global distance test: the largest share of points that a fit brings within a cutoff.

        The score is `(..., len(cutoffs))`, and there is a fit for each cutoff (Zemla 2003). The
        mean over the default cutoffs is GDT-TS, and that over `(0.5, 1, 2, 4)` is GDT-HA. The other
        arguments are those of `tm_score`.

        >>> target = np.random.default_rng(0).normal(size=(100, 3)).cumsum(0)
        >>> mobile = target + 50 * (np.arange(100) >= 80)[:, None]
        >>> print(qj.scores.gdt(mobile, target).score)
        [0.8 0.8 0.8 0.8]
        """
        sets, like = self._checked("gdt", mobile, target, mask, length, cutoffs)
        numbers = checks.length(length, sets, like), checks.cutoffs(cutoffs, like)
        return self._run(jobs.gdt, sets, *numbers)

    def consensus(
        self,
        mobile: ArrayLike,
        target: ArrayLike,
        cutoff: float,
        *,
        scale: bool = False,
        mask: ArrayLike | None = None,
        seed: int = 0,
    ) -> Scored[Field]:
        """The motion on which the most pairs agree, even where nearly all of them are wrong.

        The score is the share of pairs that the fit brings within `cutoff`, and the fit is the
        least-squares fit of those pairs. Any two or three pairs agree on some motion, so a share of
        only a few pairs means that nothing was found.

        Args:
            mobile: The first point of each putative pair, `(..., N, 3)`.
            target: The second point of each, `(..., N, 3)`.
            cutoff: The largest distance of a right pair. Three times the noise suits well.
            scale: Whether to fit a scale too. Pairs whose targets crowd within about `cutoff` of
                each other then count as one in the search, or shrinking onto them would win.
            mask: The pairs that take part, `(..., N)`.
            seed: Another seed tries other triples of pairs.

        >>> mobile, target = np.random.default_rng(0).random((2, 200, 3))
        >>> target[:20] = mobile[:20] + [5, 0, 0]
        >>> share, fit = qj.scores.consensus(mobile, target, 0.01)
        >>> print(share, fit.translation[0].round(3))
        0.1 5.0
        """
        sets, like = self._checked("consensus", mobile, target, mask, cutoff)
        random = np.random.default_rng(options.count("seed", seed, 0))
        order = random.permutation(int(sets.mobile.shape[-2])).astype(np.int32)
        arrays = sets, checks.cutoff(cutoff, like), order
        return self._run(jobs.consensus, *arrays, scale=options.flag("scale", scale))
