"""The least RMSD over equivalent atoms, beside RDKit and spyrmsd."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import rdkit
from rdkit import Chem
from rdkit.Chem import rdDistGeom, rdMolAlign
from spyrmsd.molecule import Molecule
from spyrmsd.rmsd import rmsdwrapper, symmrmsd

from benchmarks.harness import RACE_HEADER, Table, check, once, race, timed
from benchmarks.workloads import rotations
from quatjax import symmetry
from quatjax._system.threads import thread_count

_EGFR = Path(rdkit.__file__).parent / "Contrib/PBF/testData/egfr.sdf"
_DRUG_LIKE = {
    4: "CC(C)Cc1ccc(cc1)C(C)C(=O)NCCOc1cccnc1C",
    16: "CC(C)Cc1ccc(cc1)C(C)C(=O)Nc1ccc(cc1)CC(=O)[O-]",
    216: "CC(C)(C)OC(=O)NCc1c(cc(nc1)C(F)(F)F)C(F)(F)F",
}


def _positions(molecule: Any) -> np.ndarray:
    return np.array([conformer.GetPositions() for conformer in molecule.GetConformers()])


def _all_pairs(count: int) -> list[str]:
    molecule = Chem.AddHs(Chem.MolFromSmiles(_DRUG_LIKE[count]))
    rdDistGeom.EmbedMultipleConfs(molecule, 300, randomSeed=1, numThreads=thread_count())
    molecule = Chem.RemoveHs(molecule)
    check("pairings", symmetry.from_rdkit(molecule).count, count, 0)

    def ours() -> np.ndarray:
        return symmetry.pairwise_rmsd(_positions(molecule), symmetry=symmetry.from_rdkit(molecule))

    theirs = functools.partial(rdMolAlign.GetAllConformerBestRMS, molecule, thread_count())
    check("pairwise_rmsd", ours()[np.tril_indices(300, -1)], theirs(), 1e-5)
    job = f"all pairs of 300 conformers, {count} pairings"
    seconds, peer = timed(ours, theirs, repeats=3 if count > 100 else 12)
    return race(job, "RDKit `GetAllConformerBestRMS`", seconds, peer, 25)


def _posed(molecule: Any, count: int, rng: np.random.Generator) -> Any:
    """With its atoms shuffled, and turned and jittered copies as its conformers."""
    posed = Chem.RenumberAtoms(molecule, rng.permutation(molecule.GetNumAtoms()).tolist())
    (xyz,) = _positions(posed)
    posed.RemoveAllConformers()
    for turn in rotations(rng, count):
        conformer = Chem.Conformer(len(xyz))
        moved = (xyz - xyz.mean(0)) @ turn + xyz.mean(0) + 0.3 * rng.normal(size=xyz.shape)
        conformer.SetPositions(np.ascontiguousarray(moved))
        posed.AddConformer(conformer, assignId=True)
    return posed


def _in_place(poses: Any, crystal: Any, bond_orders: bool = True) -> np.ndarray:
    pairings = symmetry.from_rdkit(poses, crystal, bond_orders=bond_orders)
    return symmetry.rmsd(_positions(poses), _positions(crystal)[0], pairings, fit=False)


def _by_spyrmsd(poses: Any, crystal: Any) -> list[float]:
    """Its fastest way, from arrays, which matches the graphs once for all poses."""
    elements = ([atom.GetAtomicNum() for atom in x.GetAtoms()] for x in (crystal, poses))
    bonds = map(Chem.GetAdjacencyMatrix, (crystal, poses))
    return symmrmsd(
        _positions(crystal)[0], list(_positions(poses)), *map(np.array, elements), *bonds
    )


def _by_spyrmsd_molecules(poses: Any, crystal: Any) -> list[float]:
    """The way that its manual shows."""
    each = (Chem.Mol(poses, confId=conformer.GetId()) for conformer in poses.GetConformers())
    return rmsdwrapper(
        Molecule.from_rdkit(crystal), list(map(Molecule.from_rdkit, each)), strip=False
    )


def _docking() -> list[list[str]]:
    rng = np.random.default_rng(0)
    runs = [(_posed(x, 10, rng), x) for x in Chem.SDMolSupplier(str(_EGFR))]
    jobs = (
        lambda: [_in_place(*run) for run in runs],
        lambda: [[rdMolAlign.CalcRMS(*run, prbId=i) for i in range(10)] for run in runs],
        lambda: [_in_place(*run, bond_orders=False) for run in runs],
        lambda: [_by_spyrmsd(*run) for run in runs],
        lambda: [_by_spyrmsd_molecules(*run) for run in runs],
    )
    check("rmsd", jobs[0](), jobs[1](), 1e-9)
    check("rmsd without bond orders", jobs[2](), jobs[3](), 1e-9)
    check("spyrmsd", jobs[3](), jobs[4](), 1e-9)
    times = timed(*jobs, repeats=8)
    job = f"10 poses of each of {len(runs)} molecules"
    return [
        race(job, "RDKit `CalcRMS`", times[0], times[1], 1),
        race(f"{job}, no bond orders", "spyrmsd `symmrmsd`", times[2], times[3]),
        race(f"{job}, no bond orders", "spyrmsd `rmsdwrapper`", times[2], times[4], 5),
    ]


def _with_hydrogens() -> list[str]:
    molecules = Chem.SDMolSupplier(str(_EGFR), removeHs=False)
    counts = {molecule: symmetry.from_rdkit(molecule).count for molecule in molecules}
    crystal = min((x for x in counts if counts[x] > 10**6), key=counts.__getitem__)
    pose = _posed(crystal, 1, np.random.default_rng(0))
    # RDKit's default limit would give the best of a truncated list.
    peer, expected = once(lambda: rdMolAlign.CalcRMS(pose, crystal, maxMatches=counts[crystal]))
    check("rmsd", _in_place(pose, crystal), expected, 1e-9)
    (ours,) = timed(lambda: _in_place(pose, crystal))
    job = f"one pose with hydrogens, {counts[crystal]:,} pairings"
    return race(job, "RDKit `CalcRMS`", ours, peer, 100)


def tables() -> Iterator[Table]:
    yield Table(
        "Symmetry",
        "From RDKit's molecules to the values, in float64, with the graph matching. Conformers are "
        "fitted. Poses are measured in place, and are of the molecules in RDKit's egfr.sdf.",
        RACE_HEADER,
        [*map(_all_pairs, _DRUG_LIKE), *_docking(), _with_hydrogens()],
    )
