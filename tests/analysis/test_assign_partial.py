"""`assign` where each side has points of its own, against every order and a search over anchors."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from rdkit import Chem
from rdkit.Chem import rdDistGeom
from scipy.optimize import linear_sum_assignment

import quatjax.numpy as qn
from benchmarks.shapes import irregular
from tests.analysis.test_assign import by_svd, search  # noqa: F401
from tests.reference import rotations

pytestmark = pytest.mark.usefixtures("search")


@pytest.fixture
def trials(request):
    return 30 if request.getfixturevalue("search") == "native" else 2


def rmsd_of(order, mobile, target, mobile_mask, mask):
    return by_svd(mobile[order], target, None, mobile_mask[order] & mask)


@pytest.mark.parametrize(("columns", "rows", "block"), [(6, 4, 1), (5, 5, 4), (5, 3, 9), (9, 3, 3)])
@pytest.mark.parametrize("fit", [True, False])
def test_few_orders_are_all_tried(rng, columns, rows, block, fit):
    places = np.arange(columns * block).reshape(-1, block)
    every = places[list(itertools.permutations(range(columns), rows))].reshape(-1, rows * block)
    for _ in range(5):
        mobile, target = (rng.normal(size=(n * block, 3)) for n in (columns, rows))
        mobile_mask, mask = (
            (rng.random(len(x)) < 0.6) | (np.arange(len(x)) % block == 0) for x in (mobile, target)
        )
        weights = rng.uniform(0.5, 2, len(target))
        mobile[~mobile_mask], target[~mask] = np.nan, np.nan
        order = qn.assign(
            mobile,
            target,
            block=block,
            weights=weights,
            mask=mask,
            mobile_mask=mobile_mask,
            fit=fit,
        )
        found, others = (
            qn.rmsd(mobile[x], target, weights=weights, mask=mobile_mask[x] & mask, fit=fit)
            for x in (order, every)
        )
        assert_allclose(found, others.min(), atol=1e-9)


def by_anchors(mobile, target, mobile_mask, mask):
    """Fits each chain on each, pairs the rest by their distances, and keeps the least RMSD."""
    both, best = mobile_mask[None] & mask[:, None], np.inf
    rows, columns = np.flatnonzero(mask.any(1)), np.flatnonzero(mobile_mask.any(1))
    fits = qn.align(mobile[None], target[:, None], mask=both)
    for i, j in np.argwhere(both.sum(-1) >= 3):
        table = qn.rmsd(fits[i, j].apply(mobile)[None], target[:, None], mask=both, fit=False)
        table = np.where(both.any(-1), table**2 * mask.sum(1)[:, None], 1e9)
        i, j = (
            x[k]
            for x, k in zip((rows, columns), linear_sum_assignment(table[np.ix_(rows, columns)]))
        )
        best = min(
            best,
            qn.rmsd(mobile[j].reshape(-1, 3), target[i].reshape(-1, 3), mask=both[i, j].ravel()),
        )
    return best


@pytest.mark.parametrize("chains", [4, 9, 24])
@pytest.mark.parametrize("noise", [0, 2, 15])
@pytest.mark.exhaustive(chains=24)
def test_it_never_loses_to_a_search_over_anchor_chains(rng, trials, chains, noise):
    """The prediction is cropped. The true structure has unresolved ends, and lacks a chain."""
    for _ in range(max(1, trials // chains)):
        true = irregular(rng, 20, 3.8) @ rotations(rng, chains) + 25 * rng.normal(
            size=(chains, 1, 3)
        )
        kept = rng.permutation(chains)[: rng.integers(2, chains + 1)]
        predicted = true[kept] + noise * (
            rng.normal(size=(len(kept), 1, 3)) + 0.2 * rng.normal(size=(len(kept), 20, 3))
        )
        predicted = predicted @ rotations(rng, 1) + 50
        resolved, cropped = (
            np.arange(20) >= rng.integers(12, size=(n, 1)) for n in (chains, len(kept))
        )
        resolved[rng.integers(chains)] = False
        flat = true.reshape(-1, 3), predicted.reshape(-1, 3), resolved.ravel(), cropped.ravel()
        order = qn.assign(*flat[:2], block=20, mobile_mask=flat[2], mask=flat[3])
        assert len(set(order)) == len(order) == 20 * len(kept)
        assert rmsd_of(order, *flat) <= by_anchors(true, predicted, resolved, cropped) + 1e-7


def test_an_unresolved_chain_leaves_its_predicted_partner_in_the_search(rng):
    true = 5 * rng.normal(size=(4, 30, 3)) + 20 * rng.normal(size=(4, 1, 3))
    predicted, true, mask = (
        np.roll(true, 1, 0).reshape(-1, 3),
        true.reshape(-1, 3),
        np.arange(120) < 90,
    )
    order = qn.assign(predicted, true, block=30, mask=mask, mobile_mask=np.ones(120, bool))
    assert_array_equal(order, np.roll(np.arange(120), -30))
    with pytest.warns(RuntimeWarning, match="wholly masked.*mobile_mask"):
        assert_array_equal(qn.assign(predicted, true, block=30, mask=mask)[90:], range(90, 120))


@pytest.mark.parametrize(("markers", "seen"), [(6, 5), (12, 5), (30, 29), (64, 20)])
@pytest.mark.parametrize("is_padded", [False, True])
def test_hidden_markers(rng, trials, markers, seen, is_padded):
    for _ in range(trials):
        model, chosen = irregular(rng, markers), rng.permutation(markers)[:seen]
        view = model[chosen] @ rotations(rng, 1)[0] + 30 + 0.02 * rng.normal(size=(seen, 3))
        if is_padded:
            padded, exists = np.pad(view, ((0, markers - seen), (0, 0))), np.arange(markers) < seen
            assert_array_equal(qn.assign(padded, model, mobile_mask=exists)[chosen], range(seen))
        else:
            assert_array_equal(qn.assign(model, view), chosen)


def test_a_local_search_starts_where_the_points_lie(rng):
    model, chosen = irregular(rng, 200), np.arange(200)[:150:2]
    view = model[chosen] + 0.05 * rng.normal(size=(75, 3))
    assert_array_equal(qn.assign(model, view, search="local"), chosen)
    with pytest.raises(ValueError, match=r'at most 64.*search="local"'):
        qn.assign(model, view)


def test_labels_blanks_and_bad_items(rng):
    mobile, labels = rng.normal(size=(3, 7, 3)), [0, 0, 0, 1, 1, 2, 9]
    target, exists = mobile[:, [4, 2, 0, 1, 3, 5]].copy(), np.array([1, 1, 1, 0, 1, 1, 0], bool)
    mobile[:, ~exists], mobile[1, 0], target[2, 0] = np.nan, np.nan, np.inf
    options = {"target_labels": [1, 0, 0, 0, 1, 2], "mobile_mask": exists, "mask": np.arange(6) < 5}
    assert_array_equal(
        qn.assign(mobile, target, labels, **options), [[4, 2, 0, 1, 3, 5], range(6), range(6)]
    )
    for call, message in (
        (lambda: qn.assign(target, mobile), "exchange the two sets"),
        (lambda: qn.assign(mobile, target, labels), "needs target_labels"),
        (lambda: qn.assign(mobile, target, labels, target_labels=[1] * 6), "at least as common"),
        (lambda: qn.assign(mobile, target, mobile_mask=exists[:6]), "mobile_mask has N = 6"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.parametrize("smiles", ["CC(N)C(=O)NCC(=O)O", "CCCCCCO", "CC(C)Cc1ccc(cc1)C(C)C(=O)O"])
@pytest.mark.exhaustive(smiles=["CCCCCCO", "CC(C)Cc1ccc(cc1)C(C)C(=O)O"])
def test_real_conformers_give_one_rmsd_in_both_directions(trials, smiles):
    molecule = Chem.AddHs(Chem.MolFromSmiles(smiles))
    rdDistGeom.EmbedMultipleConfs(molecule, min(trials, 10), randomSeed=1)
    elements = [atom.GetSymbol() for atom in molecule.GetAtoms()]
    x = np.array([conformer.GetPositions() for conformer in molecule.GetConformers()])
    table = by_svd(x[:, None], x, qn.assign(x[:, None], x, elements))
    assert_allclose(table, table.T, atol=1e-9)
