"""The least RMSD over pairings, against RDKit, spyrmsd and lists of all pairings."""

import functools
import itertools
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import rdkit
from MDAnalysisTests.datafiles import DCD, PSF
from numpy.testing import assert_allclose, assert_array_equal
from rdkit import Chem
from rdkit.Chem import AllChem, rdMolAlign
from spyrmsd.molecule import Molecule
from spyrmsd.rmsd import rmsdwrapper

import quatjax as qj
from quatjax import symmetry as qs
from quatjax._analysis.symmetry import fitted, on_host
from quatjax._backends.native import library
from tests.reference import Reference, rotations

CONTRIB = Path(rdkit.__file__).parent / "Contrib"
SHIPPED = CONTRIB / "PBF/testData/egfr.sdf", CONTRIB / "Fastcluster/testdata/cdk2.sdf"
SPECIAL = {
    "carboxylates": "[O-]C(=O)c1ccc(cc1)CC(=O)O",
    "nitro groups": "[O-][N+](=O)c1cc(cc(c1)[N+](=O)[O-])[N+]([O-])=O",
    "amidine and sulfonate": "NC(=[NH2+])c1ccc(cc1)S(=O)(=O)[O-]",
    "cubane": "C12C3C4C1C5C2C3C45",
    "adamantane": "C1C2CC3CC1CC(C2)C3",
    "tert-butyl and CF3": "CC(C)(C)c1cc(cc(c1)C(F)(F)F)C(F)(F)F",
    "fragments": "CO.CO.CO.O.O",
    "five waters": "O.O.O.O.O",
    "rings that refinement confuses": "C1CC1.C1CC1.C1CCCCC1",
    "one atom": "[Cl-]",
}


def with_conformers(molecule, hydrogens, count=3):
    molecule = Chem.AddHs(molecule)
    assert len(AllChem.EmbedMultipleConfs(molecule, count, randomSeed=1)) == count
    rng = np.random.default_rng(0)
    for conformer in molecule.GetConformers():
        xyz = conformer.GetPositions()
        conformer.SetPositions(xyz + 0.2 * rng.normal(size=xyz.shape))
    return molecule if hydrogens else Chem.RemoveAllHs(molecule)


def shuffled(molecule, rng):
    return Chem.RenumberAtoms(molecule, rng.permutation(molecule.GetNumAtoms()).tolist())


def xyz_of(molecule):
    return np.array([conformer.GetPositions() for conformer in molecule.GetConformers()])


def assert_as_rdkit(target, rng):
    mobile = shuffled(target, rng)
    symmetry, x, y = qs.from_rdkit(mobile, target), xyz_of(mobile), xyz_of(target)
    if symmetry.count > 20_000:
        return False
    for fit, theirs in ((False, rdMolAlign.CalcRMS), (True, rdMolAlign.GetBestRMS)):
        expected = [theirs(Chem.Mol(mobile), target, i, 0) for i in range(len(x))]
        assert_allclose(qs.rmsd(x, y[0], symmetry, fit=fit), expected, atol=1e-6)
        order = qs.match(x, y[0], symmetry, fit=fit)
        ordered = np.take_along_axis(x, order[..., None], 1)
        assert_allclose(qj.numpy.rmsd(ordered, y[0], fit=fit), expected, atol=1e-6)
    table = qs.pairwise_rmsd(y, symmetry=qs.from_rdkit(target))
    expected = rdMolAlign.GetAllConformerBestRMS(Chem.Mol(target))
    assert_allclose(table[np.tril_indices(len(y), -1)], expected, atol=1e-6)
    assert_array_equal(table, table.T)
    return True


@pytest.fixture(params=["listed", "searched"])
def method(request, monkeypatch):
    if request.param == "searched":
        monkeypatch.setattr("quatjax._analysis.symmetry.molecules._MOST_LISTED", 0)
        monkeypatch.setattr(on_host, "MOST_LISTED", 0)
        monkeypatch.setattr(on_host, "_MOST_IN_A_TABLE", 1)


@pytest.mark.parametrize("name", SPECIAL)
def test_special_groups(method, rng, name):
    heavy, whole = (with_conformers(Chem.MolFromSmiles(SPECIAL[name]), h) for h in (False, True))
    assert assert_as_rdkit(heavy, rng)
    assert_as_rdkit(whole, rng)


@pytest.mark.parametrize("step", [25, pytest.param(2, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("hydrogens", [False, True])
def test_shipped_molecules(rng, hydrogens, step):
    molecules = [x for path in SHIPPED for x in Chem.SDMolSupplier(str(path))][::step]
    compared = [assert_as_rdkit(with_conformers(x, hydrogens), rng) for x in molecules]
    assert np.mean(compared) > 0.8


@pytest.mark.parametrize("name", list(SPECIAL)[:6])
def test_without_bond_orders(rng, name):
    target = with_conformers(Chem.MolFromSmiles(SPECIAL[name]), False)
    mobile = shuffled(Chem.Mol(target, confId=1), rng)
    symmetry = qs.from_rdkit(mobile, target, bond_orders=False)
    for fit in (False, True):
        (expected,) = rmsdwrapper(*map(Molecule.from_rdkit, (target, mobile)), minimize=fit)
        found = qs.rmsd(xyz_of(mobile)[0], xyz_of(target)[0], symmetry, fit=fit)
        assert_allclose(found, expected, atol=1e-6)


def test_counts_of_random_graphs(rng):
    for _ in range(60):
        size = int(rng.integers(1, 8))
        links = np.triu(rng.random((size, size)) < rng.random(), 1)
        links, labels = links | links.T, rng.random(size) < 0.2
        orders = np.array(list(itertools.permutations(range(size))))
        kept = (links[orders[:, :, None], orders[:, None]] == links).all((1, 2))
        orders = orders[kept & (labels[orders] == labels).all(1)]
        symmetry = qs.from_bonds(labels, np.argwhere(links))
        assert symmetry.count == len(orders)
        assert_array_equal(np.unique(symmetry._pairings.orders, axis=0), orders)


def nested():
    """A tert-butyl group and a methyl group on one atom: 7,776 pairings."""
    return qs.from_rdkit(Chem.AddHs(Chem.MolFromSmiles("CC(C)(C)OC")))


def brute(mobile, target, symmetry, fit, weights):
    copies = np.float64(mobile)[symmetry._pairings.orders]
    if fit:
        return Reference(copies, target, weights).rmsd.min()
    return np.sqrt(np.average(((copies - target) ** 2).sum(-1), 1, weights)).min()


@pytest.mark.parametrize("fit", [False, True])
def test_unrelated_points_with_unequal_weights(rng, fit):
    """Nothing holds the rotation here, so the bounds are at their weakest."""
    symmetry = nested()
    mobile, target = np.float32(rng.normal(size=(2, 6, 18, 3)) + 50)
    weights, mask = np.float32(rng.uniform(0.1, 2, (6, 18))), rng.random((6, 18)) < 0.8
    expected = [
        brute(*item[:2], symmetry, fit, item[2]) for item in zip(mobile, target, weights * mask)
    ]
    target[~mask] = np.nan
    found = qs.rmsd(mobile, target, symmetry, fit=fit, weights=weights, mask=mask)
    assert found.dtype == np.float32
    assert_allclose(found, np.float64(expected), rtol=1e-5)


@pytest.mark.parametrize("fit", [False, True])
def test_bad_padded_and_degenerate_items(method, rng, fit):
    symmetry = qs.from_swaps(9, [[[0, 1], [1, 0]], [[2, 3, 4], [3, 4, 2], [4, 2, 3]]])
    target = rng.normal(size=(9, 3)) * np.ones((4, 1, 1))
    mobile, mask = target[:, [1, 0, 3, 4, 2, 5, 6, 7, 8]], np.ones((4, 9), bool)
    mobile[0, 6], mobile[1, 1], mask[1, 0], mask[2] = np.nan, np.nan, False, False
    mobile[3] = target[3] = 1
    found = qs.rmsd(mobile, target, symmetry, fit=fit, mask=mask)
    assert_allclose(found, [np.nan, 0, 0, 0], atol=1e-12)
    assert qs.match(mobile[:0], target[0], symmetry, fit=fit).shape == (0, 9)
    assert qs.rmsd(mobile[:0], target[:0], symmetry, fit=fit).shape == (0,)


def test_every_side_chain_of_a_protein(rng):
    with qj.io.open_trajectory(DCD, PSF) as run:
        target, elements = np.float64(run[0]), run.atoms.element
        symmetry = qs.from_bonds(elements, run._chosen.files.topology.bonds)
    assert symmetry.count > 10**200
    order = qs.match(rng.normal(size=target.shape), target, symmetry, fit=False)
    assert (order != np.arange(len(order))).sum() > 500
    assert qs.rmsd(target[order], target, symmetry, fit=False) == 0

    # With a fit, the flips of rings and carboxylates.
    pairs = [[[i, j], [j, i]] for i, j in enumerate(order) if order[j] == i < j][:200]
    swaps, mobile = qs.from_swaps(len(target), pairs), target + 0.05 * rng.normal(size=target.shape)
    scrambled = mobile[qs.match(rng.normal(size=target.shape), target, swaps, fit=False)]
    found = qs.rmsd(scrambled @ rotations(rng, 1)[0], target, swaps)
    assert_allclose(found, qj.numpy.rmsd(mobile, target), rtol=1e-10)


@pytest.mark.parametrize("fit", [False, True])
@pytest.mark.parametrize("smiles", ["c1ccccc1O", "CC(C)(C)OC", "O.O.O.O.O"])
def test_in_jax(rng, smiles, fit):
    symmetry = qs.from_rdkit(Chem.AddHs(Chem.MolFromSmiles(smiles)))
    mobile, target = np.float32(rng.normal(size=(2, 3, symmetry.size, 3)))
    order = qs.match(mobile, target[0], symmetry, fit=fit)
    match, rmsd = (functools.partial(f, fit=fit) for f in (qs.match, qs.rmsd))
    mapped = jax.jit(jax.vmap(match, (0, None, None)))(mobile, target[0], symmetry)
    assert_array_equal(mapped, order)
    found = jax.value_and_grad(lambda x: rmsd(x, target[0], symmetry).sum())(mobile)
    rows = np.arange(3)[:, None]
    right = jax.value_and_grad(lambda x: qj.rmsd(x[rows, order], target[0], fit=fit).sum())(mobile)
    for result, expected in zip(found, right):
        assert_allclose(result, expected, atol=1e-5)


def test_tables_of_two_sets_and_in_jax(rng):
    symmetry = qs.from_swaps(5, [[[0, 1, 2], [1, 2, 0]]])
    a, b = np.float32(rng.normal(size=(2, 4, 5, 3)))
    for other, fit in ((b[:3], True), (None, True), (b, False)):
        expected = qs.rmsd(a[:, None], a if other is None else other, symmetry, fit=fit)
        for given in (a, jax.numpy.asarray(a)):
            table = qs.pairwise_rmsd(given, other, symmetry=symmetry, fit=fit)
            assert type(table) is type(given)
            assert_allclose(table, expected, atol=1e-5)


def test_numpy_input_never_imports_jax():
    code = (
        "import sys, numpy as np; from quatjax import cluster, symmetry as s\n"
        "x = np.random.default_rng(0).random((9, 6, 3)); y = s.from_bonds('CCCCCN', [])\n"
        "s.rmsd(x, x[0], y), s.match(x, x[0], y, fit=False), cluster.gromos(x, 1, symmetry=y)\n"
        "assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_without_the_native_kernels(rng, monkeypatch):
    symmetry = pickle.loads(pickle.dumps(nested()))
    mobile, target = rng.normal(size=(2, 3, 18, 3))
    expected = qs.match(mobile, target, symmetry)
    monkeypatch.setattr(library, "builds", lambda: None)
    assert_array_equal(qs.match(mobile, target, symmetry), expected)


@pytest.mark.parametrize(
    ("mobile", "target", "message"),
    [
        ("CCO", "CCN", "mobile has the atoms C2O1, and target C2N1"),
        ("CCO", "COC", "isomers: mobile has 1 C bonded to C, and target 0"),
        ("Cc1ccccc1CC", "Cc1cccc(c1)CC", "joined in other places"),
        ("C=CCO", "CC=CO", "other bond orders.*bond_orders=False"),
    ],
)
def test_molecules_that_differ(mobile, target, message):
    with pytest.raises(ValueError, match=message):
        qs.from_rdkit(*map(Chem.MolFromSmiles, (mobile, target)))


def test_refusals(monkeypatch):
    ethanol, x = Chem.MolFromSmiles("CCO"), np.random.default_rng(0).random((2, 18, 3))
    monkeypatch.setattr(fitted, "_MOST_FITS_UNDER_WAY", 100)
    two_orders = qs.from_rdkit(ethanol, Chem.MolFromSmiles("OCC"))
    for call, error, message in (
        (lambda: qs.from_rdkit(Chem.AddHs(ethanol), ethanol), ValueError, "only their hydrogens"),
        (lambda: qs.from_rdkit(None), TypeError, "cannot read"),
        (lambda: qs.from_bonds("CC", [(1, 2)]), ValueError, "the index 2"),
        (lambda: qs.from_swaps(4, [[[0, 1], [1, 2]]]), ValueError, "differing or repeated"),
        (lambda: qs.from_swaps(4, [[0, 1]]), ValueError, r"such as \[\[3, 4\]"),
        (lambda: qs.from_swaps(4, [[[0, 1], [1, 0]]] * 2), ValueError, "both move atom 0"),
        (
            lambda: qs.rmsd(*x, qs.from_rdkit(ethanol)),
            ValueError,
            "18 atoms, but symmetry is for 3",
        ),
        (
            lambda: qs.rmsd(*x, qs.from_bonds("O" * 18, [])),
            ValueError,
            "1e16 pairings.*without a fit",
        ),
        (lambda: qs.rmsd(*x, nested()), ValueError, "7,776 pairings are too many"),
        (lambda: qs.pairwise_rmsd(x[:, :3], symmetry=two_orders), ValueError, "two different"),
    ):
        with pytest.raises(error, match=message):
            call()
