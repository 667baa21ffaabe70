"""`compare --ligand`, against a fit of the pocket by NumPy's SVD and then spyrmsd."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from spyrmsd import graph, rmsd

import quatjax as qj
from tests.molecules.cli.test_real_entries import DATA, read, write
from tests.molecules.cli.traces import command
from tests.reference import rotations

NUMBERS = {"C": 6, "N": 7, "O": 8, "Fe": 26}


def positions(residue):
    return np.array([xyz for _, xyz in residue[1].values()])


def shaken(chains, rng, noise):
    """Each residue moves as a whole."""
    return [
        [
            (name, {k: (element, xyz + shift) for k, (element, xyz) in atoms.items()})
            for (name, atoms), shift in zip(chain, noise * rng.normal(size=(len(chain), 3)))
        ]
        for chain in chains
    ]


def as_predicted(residue, rng):
    """With another name, and its atoms in another order and merely numbered."""
    atoms = [list(residue[1].values())[i] for i in rng.permutation(len(residue[1]))]
    return "LIG", {
        f"{element.upper()}{i}": (element, xyz) for i, (element, xyz) in enumerate(atoms)
    }


def by_svd_and_spyrmsd(model, pose, chains, ligand, reach=10):
    """The chains go together in order, and None stands for a residue that is missing."""
    target = positions(ligand)
    pairs = [
        (a[1]["CA"][1], b[1]["CA"][1])
        for ours, theirs in zip(model, chains)
        for a, b in zip(ours, theirs)
        if a and b and np.linalg.norm(positions(b)[:, None] - target, axis=-1).min() <= reach
    ]
    x, y = map(np.array, zip(*pairs))
    u, _, vt = np.linalg.svd((x - x.mean(0)).T @ (y - y.mean(0)))
    moved = (positions(pose) - x.mean(0)) @ (u * [1, 1, np.linalg.det(u @ vt)]) @ vt + y.mean(0)
    numbers = [np.array([NUMBERS[e] for e, _ in x[1].values()]) for x in (ligand, pose)]
    bonds = list(map(graph.adjacency_matrix_from_atomic_coordinates, numbers, (target, moved)))
    return rmsd.symmrmsd(target, moved, *numbers, *bonds)


def ligand_rmsd(capfd, *words):
    rows, said = command(capfd, "compare", *words)
    assert list(rows[0])[-2:] == ["chains", "ligand_rmsd_angstrom"]
    return [float(row["ligand_rmsd_angstrom"] or "nan") for row in rows], said


@pytest.fixture
def protease():
    """HIV protease, a dimer of equal chains, with an inhibitor between them."""
    *chains, (ligand,) = read("1hvr.pdb", "XK2")
    return chains, ligand


@pytest.mark.parametrize("reach", [10, 5])
def test_other_names_missing_residues_and_swapped_chains(capfd, rng, protease, reach):
    chains, ligand = protease
    crystal = [[None if 45 <= i < 52 else x for i, x in enumerate(chains[0])], chains[1]]
    write("crystal.cif", [*([x for x in chain if x] for chain in crystal), [ligand]])
    *model, (pose,) = shaken([*chains, [ligand]], rng, 0.4)
    pose = as_predicted(pose, rng)
    write("model.cif", [[pose], *model[::-1]], rotations(rng, 1)[0])
    expected = min(
        by_svd_and_spyrmsd(x, pose, crystal, ligand, reach) for x in (model, model[::-1])
    )
    words = "model.cif", "--ref", "crystal.cif", "--ligand", "resname XK2", "--pocket", reach
    assert_allclose(ligand_rmsd(capfd, *words)[0], expected, atol=2e-3)
    table = qj.io.compare("model.cif", "crystal.cif", ligand="resname XK2", pocket=reach)
    assert_allclose(table.ligand_rmsd_angstrom, expected, atol=2e-3)


def test_the_entry_itself_as_the_reference(capfd, rng, protease):
    """It is a PDB file with hydrogens and CONECT records, and the model has neither."""
    chains, ligand = protease
    write("model.cif", [*chains, [as_predicted(ligand, rng)]], rotations(rng, 1)[0])
    found, _ = ligand_rmsd(
        capfd, "model.cif", "--ref", DATA / "1hvr.pdb", "--ligand", "resname XK2"
    )
    assert_allclose(found, 0, atol=2e-3)


def test_copies_on_both_sides(capfd, rng):
    """The crystal has two cytochromes of nine haems each, and the model one with two."""
    entry = read("19hc.pdb.gz", "HEM")
    chains, haems = entry[:2], [haem for (haem,) in entry[2:]]
    model, *poses = shaken([chains[1], [haems[11]], [haems[14]]], rng, 0.3)
    write("model.cif", [model, *poses], rotations(rng, 1)[0])
    expected = min(
        by_svd_and_spyrmsd([model], pose, chains[1:], haems[index])
        for (pose,), index in zip(poses, (11, 14))
    )
    words = "model.cif", "--ref", DATA / "19hc.pdb.gz", "--ligand", "resname HEM"
    assert_allclose(ligand_rmsd(capfd, *words)[0], expected, atol=2e-3)


def test_a_pocket_between_many_copies(capfd, rng, protease):
    chains, ligand = protease

    def placed(chain, shift):
        return [(n, {k: (e, xyz + shift) for k, (e, xyz) in atoms.items()}) for n, atoms in chain]

    write("crystal.cif", [*chains, [ligand]])
    *model, (pose,) = shaken([*chains, [ligand]], rng, 0.3)
    others = [placed(x, [80 * i, 0, 0]) for i in range(1, 12) for x in model]
    write("model.cif", [*others[:9], model[1], *others[9:], model[0], [pose]])
    expected = min(by_svd_and_spyrmsd(x, pose, chains, ligand) for x in (model, model[::-1]))
    with pytest.MonkeyPatch.context() as patch:
        for most in (720, 100):
            patch.setattr("quatjax._molecules.structure.matching.pockets._MOST_PAIRINGS", most)
            words = "model.cif", "--ref", "crystal.cif", "--ligand", "resname XK2"
            assert_allclose(ligand_rmsd(capfd, *words)[0], expected, atol=2e-3)


def test_a_model_without_the_ligand(capfd, protease):
    chains, (name, atoms) = protease
    write("crystal.cif", [*chains, [(name, atoms)]])
    write("apo.cif", chains)
    # The same atoms, with an oxygen and a carbon exchanged.
    isomer = atoms | {"O1": ("O", atoms["C25"][1]), "C25": ("C", atoms["O1"][1])}
    write("isomer.cif", [*chains, [("LIG", {f"X{i}": x for i, x in enumerate(isomer.values())})]])
    words = (
        "apo.cif",
        "isomer.cif",
        "crystal.cif",
        "--ref",
        "crystal.cif",
        "--ligand",
        "resname XK2",
    )
    found, said = ligand_rmsd(capfd, *words)
    assert_allclose(found, [np.nan, np.nan, 0], atol=1e-4)
    assert "in apo.cif, no molecule has the heavy atoms, C41N2O3, of XK2" in said
    assert "in isomer.cif, no molecule has the bonds of XK2" in said


def test_unresolved_atoms_a_distorted_pose_and_several_residues(capfd, protease):
    chains, (name, atoms) = protease
    write("crystal.cif", [*chains, [(name, atoms)]])
    write("partial.cif", [*chains, [(name, {k: x for k, x in atoms.items() if k != "O4"})]])
    write("bent.cif", [*chains, [(name, atoms | {"O4": ("O", atoms["O4"][1] + [0, 0, 4])})]])
    halves = [dict(itertools.islice(atoms.items(), *part)) for part in ((20,), (20, None))]
    write("halves.cif", [*chains, list(zip(("AAA", "BBB"), halves))])
    for model, crystal, expected, note in (
        ("crystal.cif", "partial.cif", 0, "lacks 1 heavy atom of the ligand"),
        ("bent.cif", "crystal.cif", 4 / 46**0.5, "paired by their names"),
        ("halves.cif", "crystal.cif", 0, ""),
        ("crystal.cif", "halves.cif", 0, ""),
    ):
        found, said = ligand_rmsd(capfd, model, "--ref", crystal, "--ligand", "chain C")
        assert_allclose(found, expected, atol=2e-3)
        assert note in said and bool(note) == bool(said)


def test_a_peptide_as_the_ligand(capfd, rng):
    chains = read("mmcif/3PWP.cif.gz")
    write("crystal.cif", chains)
    lifted = [
        (n, {k: (e, np.add(xyz, [0, 0.6, 0.8])) for k, (e, xyz) in x.items()}) for n, x in chains[2]
    ]
    write("model.cif", [*chains[:2], *chains[3:], lifted], rotations(rng, 1)[0])
    found, _ = ligand_rmsd(capfd, "model.cif", "--ref", "crystal.cif", "--ligand", "chain C")
    assert_allclose(found, 1, atol=2e-3)


def test_refusals(refused):
    entry = DATA / "19hc.pdb.gz"
    both = f"compare {entry} --ref {entry}"
    refused(f"{both} --ligand 'resname HEM ACT'", "takes in different molecules")
    refused(f"{both} --ligand water", "only hydrogens or water")
    refused(f"{both} --ligand 'resname HEM' --pocket 0.5", "too few residues within 0.5 Å")
