"""Clusters whose symmetry or lack of it makes their order hard to find, in ångström."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

_GOLDEN = (1 + 5**0.5) / 2


class Shape(NamedTuple):
    points: np.ndarray
    labels: np.ndarray | None = None
    block: int = 1


def icosahedron(size: int) -> np.ndarray:
    """Mackay's cluster of 13 or 55 atoms, 2.8 Å from the centre to the first shell."""
    corners = [(0, a, b * _GOLDEN) for a in (1, -1) for b in (1, -1)]
    first = np.array([np.roll(corner, turn) for corner in corners for turn in range(3)])
    edges = [a + b for a, b in itertools.combinations(first, 2) if np.linalg.norm(a - b) < 2.1]
    return np.array([(0, 0, 0), *first, *2 * first, *edges])[:size] * 2.8 / np.hypot(1, _GOLDEN)


def irregular(rng: np.random.Generator, size: int, spacing: float = 2.5) -> np.ndarray:
    """Each atom touches an earlier one."""
    points = np.zeros((1, 3))
    while len(points) < size:
        steps = rng.normal(size=(30, 3))
        steps *= spacing / np.linalg.norm(steps, axis=1, keepdims=True)
        tried = points[rng.integers(len(points), size=30)] + steps
        is_free = np.linalg.norm(tried[:, None] - points, axis=-1).min(1) > 0.99 * spacing
        points = np.vstack([points, sorted(tried[is_free], key=np.linalg.norm)[:1] or points[:0]])
    return points


def _lattice(*sides: int) -> np.ndarray:
    return np.array(list(np.ndindex(sides)), float)


def _fcc_fragment(rng: np.random.Generator, size: int) -> np.ndarray:
    sites = _lattice(9, 9, 9)
    sites = 2.0 * sites[sites.sum(1) % 2 == 0]
    return sites[np.argsort(np.linalg.norm(sites - 8 - rng.normal(size=3), axis=1))[:size]]


def _ring(size: int, spacing: float) -> np.ndarray:
    angles = 2 * np.pi * np.arange(size) / size
    return np.c_[np.cos(angles), np.sin(angles), 0 * angles] * spacing * size / (2 * np.pi)


def _graphene() -> np.ndarray:
    cells = _lattice(5, 6, 1) @ [[2.46, 0, 0], [1.23, 2.13, 0], [0, 0, 0]]
    return np.vstack([cells, np.add(cells, [1.23, 0.71, 0])])


def _waters(rng: np.random.Generator, count: int, block: int) -> Shape:
    water = np.array([[0, 0, 0], [0.96, 0, 0], [-0.24, 0.93, 0]])
    turned = water @ Rotation.random(count, rng).as_matrix()
    points = irregular(rng, count, 2.8)[:, None] + turned
    return Shape(points.reshape(-1, 3), np.tile([8, 1, 1], count), block)


SHAPES: dict[str, Callable[[np.random.Generator], Shape]] = {
    "icosahedron of 13": lambda _: Shape(icosahedron(13)),
    "icosahedron of 55": lambda _: Shape(icosahedron(55)),
    "alloy icosahedron": lambda rng: Shape(icosahedron(55), rng.choice([29, 47, 79], 55)),
    "cube of 64": lambda _: Shape(2.5 * _lattice(4, 4, 4)),
    "rock salt": lambda _: Shape(2.8 * _lattice(3, 4, 5), _lattice(3, 4, 5).sum(1).astype(int) % 2),
    "fcc fragment of 38": lambda rng: Shape(_fcc_fragment(rng, 38)),
    "fcc fragment of 110": lambda rng: Shape(_fcc_fragment(rng, 110)),
    "ring of 12": lambda _: Shape(_ring(12, 1.4)),
    "ring of 40": lambda _: Shape(_ring(40, 1.5)),
    "square sheet": lambda _: Shape(2.5 * _lattice(6, 6, 1)),
    "graphene": lambda _: Shape(_graphene()),
    "line of 20": lambda _: Shape(1.3 * _lattice(20, 1, 1)),
    "irregular 20": lambda rng: Shape(irregular(rng, 20)),
    "irregular 55": lambda rng: Shape(irregular(rng, 55)),
    "irregular 150": lambda rng: Shape(irregular(rng, 150)),
    "mixed elements": lambda rng: Shape(
        irregular(rng, 40, 1.5), rng.choice([1, 1, 6, 6, 7, 8], 40)
    ),
    "20 waters by atom": lambda rng: _waters(rng, 20, 1),
    "20 waters by molecule": lambda rng: _waters(rng, 20, 3),
}


class Trials(NamedTuple):
    mobile: np.ndarray
    target: np.ndarray
    labels: np.ndarray | None
    planted: np.ndarray  # the order that undoes the shuffle


def trials(
    rng: np.random.Generator, shape: Shape, count: int, noise: float, mirrored: bool = False
) -> Trials:
    """Turned, shuffled copies, each with noise of that deviation in every coordinate."""
    size, block = len(shape.points), shape.block
    blocks = rng.permuted(np.tile(np.arange(size // block), (count, 1)), axis=1)
    shuffle = (block * blocks[..., None] + np.arange(block)).reshape(count, size)
    turns = Rotation.random(count, rng).as_matrix() * (-1 if mirrored else 1)
    noisy = shape.points + noise * rng.normal(size=(count, size, 3))
    mobile = np.take_along_axis(noisy, shuffle[..., None], 1) @ turns + rng.normal(
        size=(count, 1, 3)
    )
    labels = None if shape.labels is None else shape.labels[shuffle]
    return Trials(mobile, shape.points, labels, shuffle.argsort(1))
