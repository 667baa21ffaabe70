"""The search for one item, in array operations. Its result is the weights of the best fit."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from quatjax._analysis.search import plans
from quatjax._analysis.search.plans import Goal
from quatjax._kernels.backend import Backend, Loop
from quatjax._math import linalg
from quatjax._math.arrays import (
    Array,
    as_numbers,
    clip,
    full,
    is_finite,
    maximum,
    minimum,
    sqrt,
    where,
    zeros_like,
)
from quatjax._math.operands import MOTION, Operands, Results
from quatjax._modes.motions.points import move_points
from quatjax._modes.points.fit import FitOptions
from quatjax._modes.points.mode import fit_points

_ROUNDS = Loop(plans.MOST_ROUNDS, plans.MOST_ROUNDS)


class _Points(NamedTuple):
    """The points that are not masked come first."""

    mobile: Array
    target: Array
    present: Array
    votes: Array
    radius: Array

    def first(self, count: int) -> "_Points":
        return _Points._make([*(x[:count] for x in self[:-1]), self.radius])


class _Best(NamedTuple):
    weights: Array
    score: Array


class _Refitted(NamedTuple):
    number: Array
    motions: Results
    squares: Array
    weights: Array
    best: _Best


class _Rounds(NamedTuple):
    best: _Best
    number: Array
    tries: Array  # for the second and the third points of all triples
    settled: Array


def _fit(backend: Backend, sets: Operands, goal: Goal) -> Results:
    return fit_points(backend, sets, FitOptions(scale=goal.scale), MOTION)


def _fit_to_all(backend: Backend, points: _Points, weights: Array, goal: Goal) -> Results:
    sets = Operands.of(points.mobile[None], points.target[None], weights, points.present[None])
    return _fit(backend, sets, goal)


def _squares(backend: Backend, points: _Points, motions: Results) -> Array:
    """Computes the square distance of each point under each candidate, in units of the radius."""
    offsets = (
        move_points(backend, points.mobile[None], motions) - points.target[None]
    ) / points.radius
    squares = (offsets * offsets).sum(-1)
    return where(points.present[None] & is_finite(squares), squares, math.inf)


def _count_and_closeness(points: _Points, squares: Array) -> tuple[Array, Array]:
    votes = points.votes[None]
    return where(squares <= 1, votes, 0).sum(-1), (votes / (1 + squares)).sum(-1)


def _shared_votes(backend: Backend, target: Array, present: Array, radius: Array) -> Array:
    xp = backend.xp
    cells = where(present[:, None], ((target - target[:1]) / radius + 0.5) // 1, math.inf)
    order = xp.lexsort(cells.T)
    is_new = (cells[order[1:]] != cells[order[:-1]]).any(-1)
    cell = xp.concatenate([present[:1], is_new]).cumsum()
    crowd = xp.searchsorted(cell, cell, "right") - xp.searchsorted(cell, cell)
    return where(present, 1 / crowd.astype(target.dtype)[order.argsort()], 0)


def _keep_best(
    backend: Backend, points: _Points, motions: Results, count: int, goal: Goal
) -> Results:
    within, closeness = _count_and_closeness(points, _squares(backend, points, motions))
    rank = closeness if goal.smooth else within + closeness
    order = (-rank).argsort()
    ordered = rank[order]
    is_repeat = ordered[1:] >= ordered[:-1] * (1 - plans.SAME)
    distinct_first = backend.xp.concatenate([is_repeat[:1] & False, is_repeat]).argsort(stable=True)
    return {name: x[order[distinct_first[:count]]] for name, x in motions.items()}


def _refit(
    backend: Backend,
    points: _Points,
    steps: list[plans.Step],
    stretch: Array,
    goal: Goal,
    motions: Results,
) -> tuple[Results, _Best]:
    rows = [(*step[2:5], step.memory * (i > 0)) for step in steps for i in range(step.repeats)]
    rules = backend.constant(np.array(rows, float), points.mobile)

    def refit(last: _Refitted) -> _Refitted:
        reach, smooth, edge, memory = rules[last.number]
        u, soft = last.squares / (1 + (reach - 1) * stretch) ** 2, 1 / (1 + last.squares) ** 2
        # A trace of the smooth weight gives a fit even where no point is within reach.
        hard = where(u <= 1, 1 + edge * u**4 + memory * last.weights, 0) + 1e-6 * soft
        weights = where(smooth > 0, soft, hard)
        counted = weights * points.votes[None]
        motions = _fit_to_all(backend, points, counted, goal)
        squares = _squares(backend, points, motions)
        within, closeness = _count_and_closeness(points, squares)
        scores = closeness if goal.smooth else within + closeness / (len(points.mobile) + 1)
        best = _better(last.best, _Best(counted[scores.argmax()], scores.max()))
        return _Refitted(last.number + 1, motions, squares, weights, best)

    squares = _squares(backend, points, motions)
    first = backend.constant(np.array(0), squares)
    start = _Refitted(first, motions, squares, zeros_like(squares), _nothing(backend, points))
    end = backend.repeat(len(rows), refit, start)
    return end.motions, end.best


def _nothing(backend: Backend, points: _Points) -> _Best:
    return _Best(full(points.present.shape, 0, points.mobile), full((), -1, points.mobile))


def _better(old: _Best, new: _Best) -> _Best:
    return _Best(*(where(new.score > old.score, a, b) for a, b in zip(new, old)))


def _narrow_down(
    backend: Backend, points: _Points, motions: Results, stretch: Array, goal: Goal
) -> _Best:
    sample, best = points.first(plans.SAMPLE) if goal.triples else points, _nothing(backend, points)
    for survivors, steps in itertools.groupby(plans.plan(goal), lambda step: step.survivors):
        motions = _keep_best(backend, sample, motions, survivors, goal)
        used = sample if survivors > plans.FEWEST_SURVIVORS else points
        motions, found = _refit(backend, used, list(steps), stretch, goal, motions)
        best = _better(best, found) if used is points else best
    return best


def _fragments(
    backend: Backend, points: _Points, seeds: Array, triples: Array, is_odd: Array
) -> Array:
    """Returns the weights of each seed."""
    place, share, least = linalg.split(seeds)
    size = as_numbers(points.present, place).sum()
    length = minimum(maximum((share * size + least) // 1, plans.SHORTEST_FRAGMENT), size)
    start = minimum(place * (size - length + 1) // 1, size - length)[:, None]
    index = backend.constant(np.arange(len(points.mobile), dtype=float)[None], place)
    in_triple = as_numbers(triples[..., None].astype(place.dtype) == index[None], place).sum(1)
    in_fragment = as_numbers((index >= start) & (index < start + length[:, None]), place)
    return where(is_odd & (size <= plans.VERY_SHORT_CHAIN), in_triple, in_fragment)


def _agreeing_triples(
    backend: Backend, points: _Points, starts: Array, goal: Goal
) -> tuple[Array, Array]:
    """A rigid motion keeps distances, so only points that agree in theirs can all be right."""
    size = maximum(points.present.sum(), 1).astype(starts.dtype)
    steps = backend.constant(np.arange(min(plans.SAMPLE, len(points.mobile))), points.mobile)

    def distances(first: Array, second: Array) -> list[Array]:
        offsets = ((x[first] - x[second]) / points.radius for x in (points.mobile, points.target))
        return [sqrt((offset * offset).sum(-1)) for offset in offsets]

    def scale_of(first: Array, second: Array) -> Array:
        in_mobile, in_target = distances(first, second)
        return in_target / in_mobile if goal.scale else 1

    def keeps(first: Array, second: Array, scale: Array) -> Array:
        in_mobile, in_target = distances(first, second)
        return (abs(scale * in_mobile - in_target) <= 1) & (in_target > 1)

    def first_of(circle: Array, agrees: Array) -> tuple[Array, Array]:
        place = agrees.argmax(-1).astype(size.dtype)
        tries = where(agrees.any(-1), place + 1, minimum(size, len(steps)))
        return backend.xp.take_along_axis(circle, place[:, None], -1), tries.sum()

    a, circles = starts[:, :1], [(starts[:, i, None] + steps[None]) % size for i in (1, 2)]
    b, for_second = first_of(circles[0], keeps(a, circles[0], scale_of(a, circles[0])))
    scale = scale_of(a, b)
    c, for_third = first_of(circles[1], keeps(a, circles[1], scale) & keeps(b, circles[1], scale))
    return backend.xp.concatenate([a, b, c], -1), backend.xp.stack([for_second, for_third])


def _shifted(shares: Array, rounds: Array, shifts: Array | float) -> Array:
    moved = shares + rounds * shifts
    return where(moved > 1, moved % 1, moved)


def _one_round(backend: Backend, goal: Goal, points: _Points, last: _Rounds) -> _Rounds:
    seeds = backend.constant(plans.seeds(), points.mobile)
    shifts = backend.constant(np.array([[*plans.ROUND_SHIFTS, plans.ROUND_SHIFTS[0], 0, 0]]), seeds)
    seeds = where(shifts > 0, _shifted(seeds, last.number, shifts), seeds)
    size, rounds, tries = as_numbers(points.present, seeds).sum(), last.number + 1, last.tries
    triples = clip(seeds[:, :3] * size, 0, maximum(size - 1, 0)).astype("int32")
    if goal.triples:
        triples, further = _agreeing_triples(backend, points, triples, goal)
        tries = tries + further.astype(seeds.dtype)
        motions = _fit(backend, Operands.of(points.mobile[triples], points.target[triples]), goal)
    else:
        weights = _fragments(backend, points, seeds[:, 3:], triples, last.number % 2 == 1)
        motions = _fit_to_all(backend, points, weights, goal)
    stretch = 0.5 + _shifted(0.5, last.number, plans.ROUND_SHIFTS[1])
    best = _better(last.best, _narrow_down(backend, points, motions, stretch, goal))

    if not goal.triples:
        ratio = maximum(plans.USUAL_CHAIN // maximum(size, 1), size // plans.USUAL_CHAIN)
        return _Rounds(
            best, rounds, tries, rounds >= minimum(ratio, plans.MOST_ROUNDS_OF_FRAGMENTS)
        )
    drawn, share = rounds * len(seeds), maximum(best.score // 1 - 2, 0) / points.votes.sum()
    chance = share * (share / minimum(share + drawn / tries, 1)).prod()
    return _Rounds(
        best, rounds, tries, (drawn * chance >= plans.CERTAINTY) | (drawn >= 4 * size**3)
    )


def _for_one_item(backend: Backend, points: _Points, goal: Goal) -> Array:
    order = (~points.present).argsort(stable=True)
    present = points.present[order]
    mobile, target = (where(present[:, None], x[order], 0) for x in points[:2])
    is_good = is_finite(mobile + target).all()
    present, radius = present & is_good, points.radius
    votes = as_numbers(present, mobile)
    votes = _shared_votes(backend, target, present, radius) if goal.scale else votes
    points = _Points(mobile, target, present, votes, radius)
    zero = full((), 0, mobile)
    start = _Rounds(_nothing(backend, points), zero, full((2,), 0, mobile), zero > 0)
    one_round = functools.partial(_one_round, backend, goal)
    best = backend.until_settled(one_round, points, start, _ROUNDS).best
    return where(is_good, best.weights, 0)[order.argsort()]


def search(backend: Backend, sets: Operands, radius: Array, goal: Goal) -> Array:
    """It takes one item at a time, since each needs memory for all its seeds."""
    xp, length = backend.xp, sets.mobile.shape[-2]
    mask = full((1,) * (radius.ndim + 1), 1, radius) > 0 if sets.mask is None else sets.mask
    columns = xp.broadcast_arrays(
        *linalg.split(sets.mobile),
        *linalg.split(sets.target),
        as_numbers(mask, radius),
        radius[..., None],
    )

    def one(items: Array) -> Array:
        (item,) = items
        points = _Points(item[:, :3], item[:, 3:6], item[:, 6] > 0, item[:, 6], item[0, 7])
        return _for_one_item(backend, points, goal)[None]

    items = xp.stack(columns, -1).reshape(-1, length, 8)
    return backend.map(one, items, 1 << 30).reshape(columns[0].shape)
