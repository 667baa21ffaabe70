"""The class `Symmetry`, and what `quatjax.symmetry` and `quatjax.torch.symmetry` share."""

import functools
import sys
from typing import Generic, cast

import numpy as np

from quatjax._alignment import Field
from quatjax._analysis.symmetry import on_device, on_host
from quatjax._analysis.symmetry.pairings import Node, described
from quatjax._backends import choose
from quatjax._backends.routes import LIKE_THE_INPUT, ONE_KERNEL, Route
from quatjax._checks import options, problems
from quatjax._math.arrays import Array, ArrayLike, is_traced
from quatjax._math.operands import Operands
from quatjax._system.concurrency import cached_property


class Symmetry:
    """Every way to pair the atoms of two structures. The `from_` functions make one.

    Attributes:
        size: The number of atoms.
        count: The number of pairings. They are never all stored.
    """

    def __init__(self, pairings: Node, is_closed: bool = True) -> None:
        self.size, self.count = pairings.size, pairings.count
        # Closed means that two pairings in a row make a third.
        self._pairings, self._is_closed = pairings, is_closed
        if "jax" in sys.modules:
            _allow_as_argument_of_jit()

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        if "jax" in sys.modules:
            _allow_as_argument_of_jit()

    def __repr__(self) -> str:
        return f"Symmetry({described(self.count)} pairings of {self.size:,} atoms)"

    @cached_property
    def _has_one_atom_order(self) -> bool:
        return on_host.maps_onto_itself(self._pairings)

    def _is_a_metric(self, weights: Array, mask: Array) -> bool:
        """Whether the least RMSD is symmetric, and obeys the triangle inequality."""
        if any(x is not None and is_traced(x) for x in (weights, mask)):
            return False
        counts = np.ones(self.size) if weights is None else np.asarray(weights)
        counts = counts if mask is None else np.where(mask, counts, 0)
        return self._is_closed and self._pairings.keeps(counts)


# Pickles then hold the public name, which no later layout can move.
Symmetry.__module__ = "quatjax.symmetry"


@functools.cache
def _allow_as_argument_of_jit() -> None:
    sys.modules["jax"].tree_util.register_static(Symmetry)


def checked_pairings(symmetry: Symmetry, name: str, points: Array, fit: bool) -> Node:
    if not isinstance(symmetry, Symmetry):
        raise TypeError(
            f"symmetry is of type {type(symmetry).__name__}; expected the result of from_rdkit, "
            "from_bonds or from_swaps"
        )
    if points.shape[-2] != symmetry.size:
        raise ValueError(
            f"{name} has {points.shape[-2]} atoms, but symmetry is for {symmetry.size}; "
            "do both have the hydrogens?"
        )
    on_host.require_feasible(symmetry._pairings, options.flag("fit", fit))
    return symmetry._pairings


class SymmetricFits(Generic[Field]):
    def __init__(self, route: Route) -> None:
        self._route = route

    def _checked(
        self,
        mobile: Array,
        target: Array,
        symmetry: Symmetry,
        fit: bool,
        weights: Array,
        mask: Array,
    ) -> tuple[Operands, Node]:
        like = self._route.first_tensor(mobile, target, weights, mask)
        sets = problems.points(mobile, target, weights, mask, like).sets()
        return sets, checked_pairings(symmetry, "mobile", sets.mobile, fit)

    def _is_for_numpy(self, sets: Operands) -> bool:
        return self._route is LIKE_THE_INPUT and choose.are_numpys(sets)

    def rmsd(
        self,
        mobile: ArrayLike,
        target: ArrayLike,
        symmetry: Symmetry,
        *,
        fit: bool = True,
        squared: bool = False,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> Field:
        """The least RMSD of `(..., N, 3)` sets over all pairings, with the batch shape.

        `fit=False` measures in place, as for docking. `squared=True` gives the mean square, which
        is smooth at a perfect fit. The gradient is that of the best pairing.

        >>> ends = qj.symmetry.from_bonds("OCO", [(0, 1), (1, 2)])
        >>> pose = np.array([[-1.0, 0, 0], [0, 1, 0], [2, 0, 0]])
        >>> print(qj.symmetry.rmsd(pose[::-1], pose, ends, fit=False))
        0.0
        """
        sets, pairings = self._checked(mobile, target, symmetry, fit, weights, mask)
        squared = options.flag("squared", squared)
        if self._is_for_numpy(sets):
            least = on_host.rmsd(choose.backend_for(), sets, pairings, fit)
            return cast(Field, np.asarray(least * least) if squared else least)
        return self._route.run(
            on_device.rmsd, ONE_KERNEL, sets, pairings=pairings, fit=fit, squared=squared
        )

    def match(
        self,
        mobile: ArrayLike,
        target: ArrayLike,
        symmetry: Symmetry,
        *,
        fit: bool = True,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> Field:
        """The indices `(..., N)` of the best pairing: target atom i goes with `mobile[indices[i]]`.

        For a batch, `np.take_along_axis(mobile, indices[..., None], -2)` puts the atoms in that
        order.

        >>> ends = qj.symmetry.from_bonds("OCO", [(0, 1), (1, 2)])
        >>> pose = np.array([[-1.0, 0, 0], [0, 1, 0], [2, 0, 0]])
        >>> print(qj.symmetry.match(pose[::-1], pose, ends))
        [2 1 0]
        """
        sets, pairings = self._checked(mobile, target, symmetry, fit, weights, mask)
        if self._is_for_numpy(sets):
            return cast(Field, on_host.match(choose.backend_for(), sets, pairings, fit))
        return self._route.run(on_device.match, ONE_KERNEL, sets, pairings=pairings, fit=fit)
