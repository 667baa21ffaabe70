"""SDF and MOL2 poses, `--symmetry` and `--no-fit`, against RDKit."""

import io
from pathlib import Path

import mdtraj
import numpy as np
import pytest
from MDAnalysisTests.datafiles import DCD, PSF, mol2_molecules
from numpy.testing import assert_allclose
from rdkit import Chem
from rdkit.Chem import rdMolAlign

import quatjax as qj
from tests.analysis.test_symmetry import shuffled, with_conformers, xyz_of

SMILES = "CC(C)(C)c1ccc(cc1)C(=O)Nc1cc(cc(c1)[N+](=O)[O-])C(=O)O"
DOCKING = "--ref", "crystal.sdf", "--symmetry", "--no-fit"


def one_by_one(molecule):
    return [Chem.Mol(molecule, confId=conformer.GetId()) for conformer in molecule.GetConformers()]


def write_sdf(name, molecules, **options):
    blocks = (Chem.MolToMolBlock(x, **options) + ">  <score>\n-7.1\n\n$$$$\n" for x in molecules)
    Path(name).write_text("".join(blocks))


def by_rdkit(poses, crystal, measure=rdMolAlign.CalcRMS, strip=Chem.RemoveHs):
    return [measure(strip(pose), strip(crystal)) for pose in poses]


@pytest.fixture
def docked(rng):
    crystal, *poses = one_by_one(with_conformers(Chem.MolFromSmiles(SMILES), True, 5))
    write_sdf("crystal.sdf", [shuffled(Chem.RemoveHs(crystal), rng)])
    write_sdf("poses.sdf", poses)
    return poses, crystal


def test_a_docking_run_whatever_the_orders(rmsd, docked, rng):
    poses, crystal = docked
    expected = by_rdkit(poses, crystal)
    assert_allclose(rmsd("poses.sdf", *DOCKING)[2], expected, atol=1e-3)
    fitted = by_rdkit(poses, crystal, rdMolAlign.GetBestRMS)
    assert_allclose(rmsd("poses.sdf", *DOCKING[:-1])[2], fitted, atol=1e-3)
    write_sdf("mixed.sdf", [shuffled(pose, rng) for pose in poses])
    assert_allclose(rmsd("mixed.sdf", *DOCKING)[2], expected, atol=1e-3)
    for i, pose in enumerate(poses):
        write_sdf(f"{i}.mol", [shuffled(pose if i else Chem.RemoveHs(pose), rng)])
    found = rmsd(*(f"{i}.mol" for i in range(4)), *DOCKING, notice="differ in their hydrogens")
    assert_allclose(found[2], expected, atol=1e-3)


def test_other_orders_are_never_paired_silently(rmsd, docked, rng):
    write_sdf("mixed.sdf", [shuffled(pose, rng) for pose in docked[0]])
    rmsd("mixed.sdf", notice="differing orders.*--symmetry finds the best")
    rmsd("poses.sdf", "--ref", "crystal.sdf", notice="another order.*--symmetry finds the best")
    heavy = np.concatenate([xyz_of(Chem.RemoveHs(pose)) for pose in docked[0]])
    in_place = np.sqrt(((heavy - heavy[0]) ** 2).sum(2).mean(1))
    assert_allclose(rmsd("poses.sdf", "--no-fit")[2], in_place, atol=1e-3)


def test_hydrogens_on_request(rmsd, docked):
    poses, _ = docked
    expected = by_rdkit(poses, poses[0], strip=Chem.Mol)
    assert_allclose(rmsd("poses.sdf", "--select", "all", *DOCKING[2:])[2], expected, atol=1e-3)


def test_ordinary_sdf_files(rmsd, docked):
    poses, crystal = docked
    plain = Path("poses.sdf").read_text()
    write_sdf("v3000.sdf", poses, forceV3000=True)
    write_sdf("aromatic.sdf", poses, kekulize=False)
    Path("crlf.sdf").write_bytes(plain.replace("\n", "\r\n").encode())
    Path("open.sdf").write_text(plain.removesuffix("$$$$\n"))
    Path("spaced.sdf").write_text(plain.replace("$$$$\n", "$$$$\n\n").lstrip("\n"))
    # Without its charges, the nitro group's nitrogen has four bonds.
    Path("valence.sdf").write_text("".join(x for x in plain.splitlines(True) if "CHG" not in x))
    assert next(Chem.SDMolSupplier("valence.sdf")) is None
    for name in ("v3000", "aromatic", "crlf", "open", "spaced", "valence"):
        assert_allclose(rmsd(f"{name}.sdf", *DOCKING)[2], by_rdkit(poses, crystal), atol=1e-3)
    Path("cut.sdf").write_text(plain[: -len(plain) // 8])
    assert len(rmsd("cut.sdf", *DOCKING, notice="3 whole frames")[2]) == 3


def test_refusals(refused, docked):
    other = one_by_one(with_conformers(Chem.MolFromSmiles(SMILES.replace("N", "O", 1)), True, 1))
    write_sdf("other.sdf", other)
    write_sdf("screen.sdf", docked[0] + other)
    refused("rmsd other.sdf --ref crystal.sdf --symmetry", "not one molecule.*C18N1O6.*C18N2O5")
    refused("rmsd screen.sdf", "frame 0 of screen.sdf and its frame 4 are not one")
    plain = Path("poses.sdf").read_text()
    Path("joined.sdf").write_text(plain.replace("$$$$\n", "", 1))
    refused("rmsd joined.sdf", "frame 0 of joined.sdf is damaged")
    refused("rmsd poses.sdf --ref crystal.sdf --match common", "which an SDF file lacks")
    refused("rmsd run.xtc --symmetry", "--symmetry needs a topology")
    write_sdf("water.sdf", one_by_one(with_conformers(Chem.MolFromSmiles("O." * 19 + "O"), True)))
    refused("cluster water.sdf --symmetry --cutoff 1", "too many to search with a fit")


@pytest.mark.parametrize("conect", [True, False])
def test_a_ligand_in_a_pdb_file(rmsd, docked, rng, conect):
    poses, crystal = docked
    Chem.AllChem.MMFFOptimizeMolecule(crystal)
    write_sdf("crystal.sdf", [crystal])
    lines = Chem.MolToPDBBlock(shuffled(crystal, rng)).splitlines(True)
    Path("crystal.pdb").write_text("".join(x for x in lines if conect or "CONECT" not in x))
    notice = None if conect else "inferred from distances"
    found = rmsd("poses.sdf", "--ref", "crystal.pdb", *DOCKING[2:], notice=notice)[2]
    assert_allclose(found, by_rdkit(poses, crystal), atol=2e-3)
    assert rmsd("crystal.pdb", *DOCKING, notice=notice)[2] < 2e-3


def test_tables_clusters_and_sdf_output(run, docked):
    poses, _ = docked
    for options, measure in [((), rdMolAlign.GetBestRMS), (("--no-fit",), rdMolAlign.CalcRMS)]:
        run("pairwise", "poses.sdf", "--symmetry", *options, "-o", "table.npy")
        expected = [by_rdkit(poses, pose, measure) for pose in poses]
        assert_allclose(np.load("table.npy"), expected, atol=1e-3)
    turned = Chem.Mol(poses[1])
    turned.GetConformer().SetPositions(
        xyz_of(turned)[0, [2, 1, 0, *range(3, turned.GetNumAtoms())]]
    )
    write_sdf("five.sdf", [*poses, turned])
    text = run("cluster", "five.sdf", "--symmetry", "--cutoff", 0.01, "--centers", "centers.sdf")
    assert np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1)[:, 2].tolist() == [
        1,
        0,
        2,
        3,
        0,
    ]
    first, *_ = Chem.SDMolSupplier("centers.sdf", removeHs=False)
    assert Chem.MolToSmiles(first) == Chem.MolToSmiles(poses[1])
    assert_allclose(xyz_of(first), xyz_of(poses[1]), atol=1e-3)


def test_mol2_poses(rmsd):
    blocks = [
        "@<TRIPOS>MOLECULE" + x
        for x in Path(mol2_molecules).read_text().split("@<TRIPOS>MOLECULE")[1:6]
    ]
    poses = [Chem.MolFromMol2Block(block, removeHs=False) for block in blocks]
    write_sdf("crystal.sdf", [shuffled(poses[3], np.random.default_rng(0))])
    # In one pose, the first two atoms change places.
    head, atoms, bonds = (
        blocks[1].replace("@<TRIPOS>BOND\n", "@<TRIPOS>ATOM\n").split("@<TRIPOS>ATOM\n")
    )
    (one, two, *rest), other = atoms.splitlines(True), {"1": "2", "2": "1"}
    bonds, mark, tail = bonds.partition("@")
    rows = (x.split() for x in bonds.splitlines() if x.strip())
    bonds = "".join(f"{n} {other.get(i, i)} {other.get(j, j)} {kind}\n" for n, i, j, kind in rows)
    atoms = "".join([two.replace("2", "1", 1), one.replace("1", "2", 1), *rest])
    blocks[1] = f"{head}@<TRIPOS>ATOM\n{atoms}@<TRIPOS>BOND\n{bonds}{mark}{tail}"
    Path("poses.mol2").write_text("".join(blocks))
    assert_allclose(rmsd("poses.mol2", *DOCKING)[2], by_rdkit(poses, poses[3]), atol=1e-3)


@pytest.mark.parametrize("top", [PSF, "adk.gro"])
def test_side_chains_in_a_trajectory(rmsd, top):
    frames = mdtraj.load(DCD, top=PSF, stride=97)
    frames[0].save("adk.gro")
    swaps = {"PHE": ("CD1 CE1", "CD2 CE2"), "ASP": ("OD1", "OD2"), "LEU": ("CD1", "CD2")}
    flipped = frames.xyz[0].copy()
    for name, sides in swaps.items():
        a, b = (frames.topology.select(f"resname {name} and name {side}") for side in sides)
        flipped[a], flipped[b] = flipped[b], flipped[a]
    np.save("flips.npy", 10 * np.stack([frames.xyz[0], flipped, frames.xyz[1]]))
    run = "flips.npy", "--top", top
    for selection in [
        ("--select", "not element H"),
        ("--select", "backbone", "--measure", "sidechain and not element H"),
    ]:
        plain, least = rmsd(*run, *selection)[2], rmsd(*run, *selection, "--symmetry")[2]
        assert plain[1] > 0.4 and least[1] < 1e-4 and 0.95 * plain[2] < least[2] < plain[2]
    # Atoms that are not bonded to each other are still told apart by the chain between them.
    trace = *run, "--select", "name CA"
    assert_allclose(rmsd(*trace, "--symmetry"), rmsd(*trace), atol=1e-5)


def test_whole_chains_of_a_dimer_change_places(rmsd):
    one = mdtraj.load("top.pdb")
    other = mdtraj.load("run.pdb")[5]
    other.xyz += 3
    dimer = one.stack(other)
    dimer.save("dimer.pdb")
    xyz = 10 * dimer.xyz[0]
    halves, one_atom = np.roll(xyz, 95, 0), xyz.copy()
    first = dimer.topology.select("name CA")[1]
    one_atom[[first, first + 95]] = xyz[[first + 95, first]]
    np.save("dimer.npy", [xyz, halves, one_atom])
    found = rmsd("dimer.npy", "--top", "dimer.pdb", "--select", "name CA", *DOCKING[2:])[2]
    assert found[1] == 0 and found[2] > 10


def test_python_reads_poses(docked):
    with qj.io.open_trajectory("poses.sdf") as poses:
        assert_allclose(poses[:], np.concatenate([xyz_of(x) for x in docked[0]]), atol=1e-4)
