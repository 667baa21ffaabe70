"""Pairs of structures that are hard to match, through every way into the matcher."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from MDAnalysisTests.datafiles import DCD, PSF
from numpy.testing import assert_allclose

import quatjax as qj
from tests.molecules.cli.traces import MODEL, NAMES, TRUE, Piece, command, write
from tests.reference import Reference

ALL = np.arange(214)
WHOLE = [Piece("A", ALL)]
DIMER = [*WHOLE, Piece("B", ALL, copy=1)]
TANDEM = NAMES[:107] * 2


def changed(every, name="TRP"):
    return [name if i % every == 3 else x for i, x in enumerate(NAMES)]


def redesigned(share):
    rng = np.random.default_rng(1)
    return [x if rng.random() < share else str(rng.choice(NAMES)) for x in NAMES]


def renumbered(residues, **more):
    return Piece("A", residues, range(1, 300), **more)


LOOPS = np.r_[:37, 39:70, 76:78, 90:121, 135:214]
# The model, the reference, and what has to be said. Every residue of the reference has a partner.
PAIRS = {
    "a TER at a missing loop": (WHOLE, [Piece("A", ALL[:99]), Piece("A", ALL[105:])], ""),
    "a fusion's numbers": (WHOLE, [Piece("A", ALL, ALL + 900 * (ALL // 50 == 2))], ""),
    "numbers that wrap": ([Piece("A", ALL, (ALL + 9900) % 10000)], WHOLE, ""),
    "Kabat's gaps": (WHOLE, [Piece("A", ALL[5:], ALL + 3 * (ALL // 30))], ""),
    "short stretches": ([Piece("A", ALL, ALL + 501)], [Piece("A", LOOPS)], ""),
    "short stretches, renumbered": (WHOLE, [renumbered(LOOPS)], ""),
    "two chains as one": (
        [Piece("A", np.r_[120:214, :120], np.r_[1:95, 301:421])],
        [Piece("A", ALL[:120]), Piece("B", ALL[120:])],
        "",
    ),
    "one chain as two": ([Piece("X", ALL[90:]), Piece("Y", ALL[:90])], WHOLE, ""),
    "copies under one label": ([*WHOLE, Piece("A", ALL, ALL + 401, copy=1)], DIMER, ""),
    "copies in different parts": (
        DIMER,
        [Piece("A", ALL[:100]), Piece("B", ALL[115:], copy=1)],
        "",
    ),
    "paralogues": (
        [Piece("A", ALL, names=changed(12), copy=1), Piece("B", ALL)],
        [*WHOLE, Piece("B", ALL[:180], names=changed(12), copy=1)],
        "",
    ),
    "near copies": (
        [Piece("A", ALL, names=changed(90), copy=1), Piece("B", ALL)],
        [*WHOLE, Piece("B", ALL, names=changed(90), copy=1)],
        "",
    ),
    "a tandem's second half": (
        [Piece("A", ALL, names=TANDEM)],
        [Piece("A", ALL[107:], names=TANDEM)],
        "",
    ),
    "modified residues": (
        WHOLE,
        [Piece("A", ALL, names=[{"MET": "MSE", "CYS": "XYZ"}.get(x, x) for x in NAMES])],
        "",
    ),
    "a redesign": ([Piece("A", ALL, ALL + 7, redesigned(0.3))], WHOLE, "only 3.%.* by order"),
    "a backbone": ([Piece("A", ALL, names=["GLY"] * 214)], [Piece("A", LOOPS[4:])], "by number"),
    "unknown residues": (
        WHOLE,
        [Piece("A", ALL, names=NAMES[:150] + ["UNK"] * 40 + NAMES[190:])],
        "40 residues have no sequence",
    ),
    "a homologue": (
        WHOLE,
        [renumbered(np.r_[:100, 110:214], names=changed(4, "ALA"))],
        "by aligning",
    ),
}


def expected(model, reference):
    mobile, target = write("model.pdb", model, MODEL), write("ref.pdb", reference, TRUE)
    pairs = np.array([(mobile[key], point) for key, point in target.items()])
    return len(target), float(Reference(pairs[:, 0], pairs[:, 1]).rmsd)


@pytest.mark.parametrize("name", PAIRS)
def test_every_entry_point_finds_the_true_pairs(capfd, name):
    model, reference, said = PAIRS[name]
    count, rmsd = expected(model, reference)
    (row,), notes = command(capfd, "compare", "model.pdb", "--ref", "ref.pdb")
    assert re.search(said, notes) and bool(said) == bool(notes), notes
    assert int(row["residues"]) == count
    found = [row["rmsd_angstrom"]]
    for words in (["model.pdb", "--ref", "ref.pdb"], ["ref.pdb", "--ref", "model.pdb"]):
        for more in ([], ["--match", "common"]):
            found.append(command(capfd, "rmsd", *words, *more)[0][0]["rmsd_angstrom"])
    found.append(command(capfd, "rmsd", "ref.pdb", "model.pdb")[0][1]["rmsd_angstrom"])
    paths = "ref.pdb", "model.pdb"
    with warnings.catch_warnings(action="ignore"), qj.io.open_trajectory(paths) as frames:
        found.append(qj.numpy.rmsd(frames[1], frames[0]))
    assert_allclose(np.array(found, float), rmsd, atol=1e-3)


def test_the_fit_places_a_repeat_whose_numbers_say_nothing(capfd):
    half = Piece("A", ALL[107:], ALL + 1001, TANDEM)
    _, rmsd = expected([Piece("A", ALL, names=TANDEM)], [half])
    (row,), notes = command(capfd, "compare", "model.pdb", "--ref", "ref.pdb")
    assert_allclose(float(row["rmsd_angstrom"]), rmsd, atol=1e-3)
    assert "several ways" in notes


def test_a_loop_is_not_borrowed_from_another_copy(capfd):
    short = np.r_[:100, 125:214]
    write("model.pdb", [Piece("A", short), Piece("B", ALL[30:], copy=1)], TRUE)
    write("ref.pdb", [Piece("A", ALL[:180]), Piece("B", short[30:], copy=1)], TRUE)
    (row,), _ = command(capfd, "compare", "model.pdb", "--ref", "ref.pdb")
    assert row["chains"] == "A:A B:B" and float(row["rmsd_angstrom"]) < 1e-3


def test_no_score_depends_on_the_order_of_the_files(capfd):
    write("ref.pdb", WHOLE, TRUE)
    write("a.pdb", [renumbered(LOOPS)], TRUE)
    write("b.pdb", [renumbered(LOOPS)], 0.1 * TRUE)
    rows = [
        command(capfd, "compare", *x, "--ref", "ref.pdb")[0]
        for x in (["a.pdb", "b.pdb"], ["b.pdb", "a.pdb"])
    ]
    assert rows[0] == rows[1][::-1] and float(rows[0][0]["rmsd_angstrom"]) < 1e-3


def test_a_different_protein_is_refused_unless_the_way_is_given(capfd):
    write("ref.pdb", WHOLE, TRUE)
    write("model.pdb", [Piece("A", ALL[10:200], names=NAMES[::-1])], TRUE)
    with pytest.raises(AssertionError, match="--match"):
        command(capfd, "compare", "model.pdb", "--ref", "ref.pdb")
    for way, rmsd in (("number", 0), ("order", Reference(TRUE[10:200], TRUE[:190]).rmsd)):
        (row,), _ = command(capfd, "compare", "model.pdb", "--ref", "ref.pdb", "--match", way)
        assert_allclose(float(row["rmsd_angstrom"]), float(rmsd), atol=1e-3)


def test_the_advice_for_one_copy_of_two_works(capfd):
    write("ref.pdb", DIMER, TRUE), write("model.pdb", WHOLE, TRUE)
    words = "compare", "model.pdb", "model.pdb", "--ref", "ref.pdb"
    rows, notes = command(capfd, *words)
    assert "and 1 more" in notes and "1 to 214 of chain B, so no score can exceed 0.500" in notes
    assert float(rows[0]["tm_score"]) == 0.5
    rows, notes = command(capfd, *words, "--select", notes.split('"')[1])
    assert float(rows[0]["tm_score"]) == 1 and not notes


@pytest.mark.parametrize(("length", "d0"), [(11, 0.3), (19, 0.5), (29, 0.7), (76, 2.7135)])
def test_nucleic_acids_have_their_own_d0(capfd, rng, length, d0):
    strand = [Piece("A", ALL[:length], names=rng.choice(list("ACGU"), 214), atom=" C3'")]
    write("model.pdb", strand, MODEL), write("ref.pdb", strand, TRUE)
    (row,), _ = command(capfd, "compare", "model.pdb", "--ref", "ref.pdb")
    score = qj.scores.tm_score(MODEL[:length], TRUE[:length], d0=d0).score
    assert_allclose(float(row["tm_score"]), score, atol=1e-4)


def test_a_chain_in_nanometres_is_noticed():
    with pytest.warns(UserWarning, match="nanometres"):
        qj.scores.tm_score(MODEL / 10, TRUE / 10)


def test_a_fit_on_a_line_leaves_the_measure_arbitrary(rmsd):
    write("ref.pdb", WHOLE, TRUE)
    rmsd("ref.pdb", "--select", "resnum 1 100", "--measure", "all", notice="arbitrary")
    rmsd("ref.pdb", "--select", "resnum 1 50 100", "--measure", "all")


@pytest.mark.parametrize("cuts", [(0, 10, 35, 0), (35, 0, 0, 10), (10, 35, 10, 35), (35, 35, 0, 0)])
def test_a_dimer_under_one_label_without_its_ends(capfd, cuts):
    whole = [Piece(label, range(214), copy=copy) for copy, label in enumerate("AB")]
    write("true.pdb", whole, TRUE)
    first, second = range(cuts[0], 214 - cuts[1]), range(cuts[2], 214 - cuts[3])
    numbers = np.arange(len(first) + len(second)) + 1
    pieces = (
        Piece("A", first, numbers[: len(first)]),
        Piece("A", second, numbers[len(first) :], copy=1),
    )
    write("model.pdb", pieces, TRUE)
    Path("model.pdb").write_text(Path("model.pdb").read_text().replace("TER\n", ""))
    (row,), _ = command(capfd, "compare", "model.pdb", "--ref", "true.pdb")
    assert (int(row["residues"]), round(float(row["rmsd_angstrom"]), 2)) == (len(numbers), 0)


def test_of_spare_copies_the_best_score_counts(capfd):
    """The second copy has the higher RMSD, because of a loose tail, and yet the higher TM-score."""
    tailed, outward = TRUE.copy(), TRUE[-16] - TRUE.mean(0)
    tailed[-15:] = TRUE[-16] + 3.5 * np.arange(1, 16)[:, None] * outward / np.linalg.norm(outward)
    halfway = qj.io.open_trajectory(DCD, PSF, select="name CA")[45]
    for name, label, xyz in (
        ("true", "A", TRUE),
        ("first", "A", halfway + 90),
        ("second", "B", tailed),
    ):
        write(f"{name}.pdb", [Piece(label, range(214))], xyz)
    Path("both.pdb").write_text(Path("first.pdb").read_text() + Path("second.pdb").read_text())
    (both, alone), _ = command(capfd, "compare", "both.pdb", "second.pdb", "--ref", "true.pdb")
    assert (both["tm_score"], both["chains"]) == (alone["tm_score"], "B:A")


def test_every_residue_that_is_paired_wrongly_is_named(rng):
    """Both sides are renumbered, and lack loops that overlap."""
    wrong = 0
    for middle in rng.integers(20, 190, 60):
        starts, lengths = middle + rng.integers(-10, 10, 2), rng.integers(2, 16, 2)
        kept = [np.delete(np.arange(214), np.s_[a : a + n]) for a, n in zip(starts, lengths)]
        for name, residues in zip("ab", kept):
            write(f"{name}.pdb", [Piece("A", residues, np.arange(len(residues)) + 1)], TRUE)
        with warnings.catch_warnings(record=True, action="always") as said:
            ours, theirs = qj.io.pair(*map(qj.io.open_trajectory, ("a.pdb", "b.pdb")))
        guesses = (
            re.search(r"(?:^|taken for )residues ([\d, to]+) of", str(x.message)) for x in said
        )
        spans = [span.split(" to ") for x in guesses if x for span in x[1].split(", ")]
        for number in ours[kept[0][ours] != kept[1][theirs]] + 1:
            assert any(int(span[0]) <= number <= int(span[-1]) for span in spans)
            wrong += 1
    assert wrong
