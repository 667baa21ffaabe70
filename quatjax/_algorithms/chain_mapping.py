"""Pairs identical chains by where they lie, without trying every order.

One chain of the target is laid on each of its copies in the mobile structure in turn. Each such
fit shows which of the other chains lie on each other, which is an assignment problem. A fit of all
the chains so paired then corrects the assignment, until it no longer changes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quatjax._algorithms import fits
from quatjax._core.backend import Backend
from quatjax._core.problem import PairedData, Problem
from quatjax._system.extras import require

_MOST_ROUNDS, _MOST_ANCHORS = 5, 3
# In ångström. Chains that are further apart than this are all alike out of place.
_FAR = 10.0


class Copies(NamedTuple):
    """One molecule's chains, each `(copies, atoms, 3)`, with NaN for the atoms that one lacks."""

    mobile: np.ndarray
    target: np.ndarray


# For each molecule, the mobile chains and the target chains that are paired.
Mapping = tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]


def paired_points(molecules: Sequence[Copies], mapping: Mapping) -> tuple[np.ndarray, np.ndarray]:
    parts = [
        np.stack([molecule.mobile[list(ours)], molecule.target[list(theirs)]]).reshape(2, -1, 3)
        for molecule, (ours, theirs) in zip(molecules, mapping)
    ]
    pair = np.concatenate(parts, 1)
    mobile, target = pair[:, np.isfinite(pair).all((0, 2))]
    return mobile, target


def _motion(backend: Backend, mobile: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, ...]:
    mask = np.isfinite(mobile + target).all(-1)
    fit = backend.run(
        fits.align, Problem.of_points(PairedData(mobile, target, None, mask)), options=fits.RIGID
    )
    return fit["rotation"], fit["translation"]


def assigned(molecules: Sequence[Copies], rotation: np.ndarray, shift: np.ndarray) -> Mapping:
    """The chains that lie on each other after this motion."""
    mapping = []
    for mobile, target in molecules:
        # A few dozen atoms tell where a chain lies.
        step = max(1, mobile.shape[1] // 40)
        moved = mobile[:, None, ::step] @ rotation.T + shift
        squares = ((moved - target[:, ::step]) ** 2).sum(-1)
        closeness = np.nansum(1 / (1 + squares / _FAR**2), -1)
        ours, theirs = require("scipy.optimize").linear_sum_assignment(closeness, maximize=True)
        mapping.append((tuple(ours.tolist()), tuple(theirs.tolist())))
    return tuple(mapping)


def candidates(backend: Backend, molecules: Sequence[Copies]) -> list[Mapping]:
    """Distinct mappings, among which the best is chosen by whatever score is wanted."""
    if all(len(molecule.mobile) == len(molecule.target) == 1 for molecule in molecules):
        return [(((0,), (0,)),) * len(molecules)]
    found: dict[Mapping, None] = {}
    largest = sorted(molecules, key=lambda molecule: -molecule.mobile.shape[1])
    for mobile, target in largest[:_MOST_ANCHORS]:
        # The side with fewer chains gives the anchors, so that each is sure to have a partner.
        count = min(len(mobile), len(target))
        for anchor in np.unique(np.linspace(0, count - 1, _MOST_ANCHORS).astype(int)):
            pair = (
                (mobile[anchor], target) if len(mobile) < len(target) else (mobile, target[anchor])
            )
            for motion in zip(*_motion(backend, *pair)):
                for _ in range(_MOST_ROUNDS):
                    if (mapping := assigned(molecules, *motion)) in found:
                        break
                    found[mapping] = None
                    motion = _motion(backend, *paired_points(molecules, mapping))
    return list(found)
