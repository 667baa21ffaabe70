"""The least RMSD over all pairings of equivalent atoms, for ligands, conformers and losses.

Results are exact. NumPy input gives NumPy arrays and compiles nothing; JAX input gives JAX arrays,
also under `jit`, `vmap` and `grad`. `weights` and `mask` go with the target's atoms, and a pairing
that would count a mobile atom which is not finite is passed over. `from_rdkit` and `from_bonds`
need the `symmetry` extra.
"""

import functools
import sys
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from quatjax._algorithms.symmetry import graphs, molecules, on_device, on_host
from quatjax._algorithms.symmetry.pairings import Choice, Node, described, independent
from quatjax._backends import choose
from quatjax._core.arrays import Array, ArrayLike, is_traced
from quatjax._core.checks import graphs as checks
from quatjax._core.checks import options, problems, trajectories
from quatjax._core.problem import PairedData
from quatjax._modes import MODES
from quatjax._system.concurrency import cached_property

if TYPE_CHECKING:
    from rdkit.Chem import Mol

__all__ = ["Symmetry", "from_bonds", "from_rdkit", "from_swaps", "match", "pairwise_rmsd", "rmsd"]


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


@functools.cache
def _allow_as_argument_of_jit() -> None:
    sys.modules["jax"].tree_util.register_static(Symmetry)


def from_rdkit(mobile: "Mol", target: "Mol | None" = None, *, bond_orders: bool = True) -> Symmetry:
    """The pairings of two RDKit molecules, whose atom orders may differ; or of one with itself.

    All their atoms count, so remove the hydrogens to compare heavy atoms. As in RDKit's
    `GetBestRMS`, the ends of a carboxylate, a nitro group or an amidine are equivalent.
    `bond_orders=False` goes by elements and bonds alone, as `obrms` and spyrmsd do. Two molecules
    that do not match raise a `ValueError` that says how they differ.

    >>> from rdkit import Chem
    >>> qj.symmetry.from_rdkit(Chem.MolFromSmiles("c1ccccc1C(=O)[O-]"))
    Symmetry(4 pairings of 9 atoms)
    """
    mobile = checks.molecule("mobile", mobile)
    target = mobile if target is None else checks.molecule("target", target)
    return Symmetry(molecules.pairings(mobile, target, options.flag("bond_orders", bond_orders)))


def from_bonds(labels: Iterable[Hashable], bonds: ArrayLike) -> Symmetry:
    """The pairings of a graph with itself: a label for each atom, and `(B, 2)` atom indices.

    >>> qj.symmetry.from_bonds("CHHHH", [(0, 1), (0, 2), (0, 3), (0, 4)]).count
    24
    """
    labels, pairs = checks.labelled_bonds(labels, bonds)
    return Symmetry(graphs.symmetries(graphs.graph_of(labels, ((i, j, 0) for i, j in pairs))))


def from_swaps(size: int, groups: Iterable[ArrayLike]) -> Symmetry:
    """The pairings of `size` atoms, from independent groups of alternative index orders.

    A group's first order lists its atoms as they stand, and each other one the atoms that may take
    their places. Here a ring's two sides flip together, and a carboxylate by itself:

    >>> qj.symmetry.from_swaps(12, [[[1, 2, 4, 5], [5, 4, 2, 1]], [[10, 11], [11, 10]]]).count
    4
    """
    size = options.count("size", size, 1)
    nodes: dict[tuple, Choice] = {}
    parts = [
        (atoms.tolist(), nodes.setdefault((orders.shape, orders.tobytes()), Choice(orders)))
        for atoms, orders in checks.swaps(size, groups)
    ]
    return Symmetry(independent(size, parts), all(node.is_closed() for node in nodes.values()))


def _pairings(symmetry: Symmetry, name: str, points: Array, fit: bool) -> Node:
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


def _for_one_set(symmetry: Symmetry, name: str, frames: Array, fit: bool) -> Node:
    pairings = _pairings(symmetry, name, frames, fit)
    if not symmetry._has_one_atom_order:
        raise ValueError(
            f"symmetry pairs two different atom orders, but all of {name} have one; "
            "make it from their molecule alone"
        )
    return pairings


def _checked(
    mobile: Array,
    target: Array,
    symmetry: Symmetry,
    fit: bool,
    weights: Array,
    mask: Array,
    like: Array = None,
) -> tuple[PairedData, Node]:
    problem, _ = problems.alignment_problem(MODES, mobile, target, "3d", weights, mask, like=like)
    return problem.point_sets(), _pairings(symmetry, "mobile", problem.point_sets().mobile, fit)


def rmsd(
    mobile: ArrayLike,
    target: ArrayLike,
    symmetry: Symmetry,
    *,
    fit: bool = True,
    squared: bool = False,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Array:
    """The least RMSD of `(..., N, 3)` sets over all pairings, with the batch shape.

    `fit=False` measures in place, as for docking. `squared=True` gives the mean square, which is
    smooth at a perfect fit. The gradient is that of the best pairing.

    >>> ends = qj.symmetry.from_bonds("OCO", [(0, 1), (1, 2)])
    >>> pose = np.array([[-1.0, 0, 0], [0, 1, 0], [2, 0, 0]])
    >>> print(qj.symmetry.rmsd(pose[::-1], pose, ends, fit=False))
    0.0
    """
    sets, pairings = _checked(mobile, target, symmetry, fit, weights, mask)
    squared = options.flag("squared", squared)
    if choose.are_numpys(sets):
        least = on_host.rmsd(choose.backend_for(), sets, pairings, fit)
        return np.asarray(least * least) if squared else least
    run = choose.backend_for(sets).run
    return run(on_device.rmsd, sets, pairings=pairings, fit=fit, squared=squared)


def match(
    mobile: ArrayLike,
    target: ArrayLike,
    symmetry: Symmetry,
    *,
    fit: bool = True,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Array:
    """The indices `(..., N)` of the best pairing: target atom i goes with `mobile[indices[i]]`.

    For a batch, `np.take_along_axis(mobile, indices[..., None], -2)` puts the atoms in that order.

    >>> ends = qj.symmetry.from_bonds("OCO", [(0, 1), (1, 2)])
    >>> pose = np.array([[-1.0, 0, 0], [0, 1, 0], [2, 0, 0]])
    >>> print(qj.symmetry.match(pose[::-1], pose, ends))
    [2 1 0]
    """
    sets, pairings = _checked(mobile, target, symmetry, fit, weights, mask)
    if choose.are_numpys(sets):
        return on_host.match(choose.backend_for(), sets, pairings, fit)
    return choose.backend_for(sets).run(on_device.match, sets, pairings=pairings, fit=fit)


def pairwise_rmsd(
    a: ArrayLike,
    b: ArrayLike | None = None,
    *,
    symmetry: Symmetry,
    fit: bool = True,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Array:
    """The table `(len(a), len(b))` of `rmsd` between mobile and target sets `(frames, N, 3)`.

    Without `b` it compares `a` with itself. `weights` and `mask` are `(N,)`.

    >>> ends = qj.symmetry.from_bonds("OCO", [(0, 1), (1, 2)])
    >>> pose = np.array([[-1.0, 0, 0], [0, 1, 0], [2, 0, 0]])
    >>> print(qj.symmetry.pairwise_rmsd([pose, pose[::-1]], symmetry=ends).round(6).max())
    0.0
    """
    sets = trajectories.pairwise(a, b, weights, mask)
    pairings = (_for_one_set if b is None else _pairings)(symmetry, "a", sets.mobile, fit)
    sets = sets._replace(target=sets.mobile) if b is None else sets
    if choose.are_numpys(sets):
        symmetric = b is None and symmetry._is_a_metric(sets.weights, sets.mask)
        return on_host.table(choose.backend_for(), sets, pairings, fit, symmetric)
    return choose.backend_for(sets).run(on_device.table, sets, pairings=pairings, fit=fit)
