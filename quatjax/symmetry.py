"""The least RMSD over all pairings of equivalent atoms, for ligands, conformers and losses.

Results are exact. NumPy input gives NumPy arrays and compiles nothing; JAX input gives JAX arrays,
also under `jit`, `vmap` and `grad`. `weights` and `mask` go with the target's atoms, and a pairing
that would count a mobile atom which is not finite is passed over. `from_rdkit` and `from_bonds`
need the `symmetry` extra.
"""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

from quatjax._analysis.symmetry import graphs, molecules, on_device, on_host
from quatjax._analysis.symmetry.pairings import Choice, Node, independent
from quatjax._backends import choose
from quatjax._backends.routes import LIKE_THE_INPUT
from quatjax._checks import graphs as checks
from quatjax._checks import options, trajectories
from quatjax._math.arrays import Array, ArrayLike
from quatjax._signatures.publishing import Publisher
from quatjax._signatures.symmetry import SymmetricFits, Symmetry, checked_pairings

if TYPE_CHECKING:
    from rdkit.Chem import Mol

__all__ = ["Symmetry", "from_bonds", "from_rdkit", "from_swaps", "match", "pairwise_rmsd", "rmsd"]

_FITS, _publish = SymmetricFits[Array](LIKE_THE_INPUT), Publisher(__name__)
rmsd = _publish(_FITS.rmsd)
match = _publish(_FITS.match)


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


def _for_one_set(symmetry: Symmetry, name: str, frames: Array, fit: bool) -> Node:
    pairings = checked_pairings(symmetry, name, frames, fit)
    if not symmetry._has_one_atom_order:
        raise ValueError(
            f"symmetry pairs two different atom orders, but all of {name} have one; "
            "make it from their molecule alone"
        )
    return pairings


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
    pairings = (_for_one_set if b is None else checked_pairings)(symmetry, "a", sets.mobile, fit)
    sets = sets.replace(target=sets.mobile) if b is None else sets
    if choose.are_numpys(sets):
        symmetric = b is None and symmetry._is_a_metric(sets.weights, sets.mask)
        return on_host.table(choose.backend_for(), sets, pairings, fit, symmetric)
    return choose.backend_for(sets).run(on_device.table, sets, pairings=pairings, fit=fit)
