"""What `quatjax.scores` and `quatjax.torch.scores` share: check the input, then run one job.

Each gives the score and the fields of its fit. Beside a tensor `like`, tensors stay tensors.
"""

from collections.abc import Callable

import numpy as np

from quatjax._algorithms.search import scores as jobs
from quatjax._backends import choose
from quatjax._core.arrays import Array, ArrayLike
from quatjax._core.checks import options, problems
from quatjax._core.checks import scores as checks
from quatjax._core.problem import Problem, Results
from quatjax._modes import MODES


def _problem(mobile: ArrayLike, target: ArrayLike, mask: ArrayLike | None, like: Array) -> Problem:
    return problems.alignment_problem(MODES, mobile, target, "3d", None, mask, like=like)[0]


def _run(job: Callable, like: Array, *arrays: Array, **choices: bool) -> tuple[Array, Results]:
    backend = choose.backend_for(arrays) if like is None else choose.torch_backend()
    return backend.run(job, *arrays, **choices)


def tm_score(
    mobile: ArrayLike,
    target: ArrayLike,
    mask: ArrayLike | None,
    length: ArrayLike | None,
    d0: ArrayLike | None,
    like: Array = None,
) -> tuple[Array, Results]:
    problem = _problem(mobile, target, mask, like)
    numbers = checks.length(length, problem, like), checks.for_each_item("d0", d0, problem, like)
    if d0 is None:
        checks.warn_of_nanometres(problem)
    return _run(jobs.tm_score, like, problem, *numbers)


def gdt(
    mobile: ArrayLike,
    target: ArrayLike,
    mask: ArrayLike | None,
    length: ArrayLike | None,
    cutoffs: ArrayLike,
    like: Array = None,
) -> tuple[Array, Results]:
    problem = _problem(mobile, target, mask, like)
    numbers = checks.length(length, problem, like), checks.cutoffs(cutoffs, like)
    return _run(jobs.gdt, like, problem, *numbers)


def consensus(
    mobile: ArrayLike,
    target: ArrayLike,
    mask: ArrayLike | None,
    cutoff: float,
    scale: bool,
    seed: int,
    like: Array = None,
) -> tuple[Array, Results]:
    problem = _problem(mobile, target, mask, like)
    random = np.random.default_rng(options.count("seed", seed, 0))
    order = random.permutation(problem.point_sets().mobile.shape[-2]).astype(np.int32)
    arrays = problem, checks.cutoff(cutoff, like), order
    return _run(jobs.consensus, like, *arrays, scale=options.flag("scale", scale))
