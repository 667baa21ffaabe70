"""One fit with several measures and their angles, against MDAnalysis, SciPy and plain NumPy."""

import itertools
from pathlib import Path

import gemmi
import MDAnalysis
import numpy as np
import pytest
from MDAnalysis.analysis import rms
from MDAnalysisTests.datafiles import DCD, PSF
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

import quatjax as qj
from quatjax._molecules.structure import residue_frames
from tests.molecules.cli.traces import MODEL, TRUE, Piece, command, write

DATA = Path(PSF).parent
CORE = "name CA and resnum 1:29 60:121 160:214"
DOMAINS = {
    "nmp": "name CA and resnum 30:59",
    "lid": "backbone and resnum 122:159",
    "all": "name CA",
}
MEASURES = [word for name, text in DOMAINS.items() for word in ("--measure", f"{name}: {text}")]


def values(rows, name):
    return np.array([float(row[name] or "nan") for row in rows])


def fitted(mobile, target, others):
    """Moves `others` by SciPy's fit."""
    turn = Rotation.align_vectors(target - target.mean(0), mobile - mobile.mean(0))[0]
    return turn.apply(others - mobile.mean(0)) + target.mean(0)


def distance(a, b):
    return np.sqrt(((a - b) ** 2).sum(-1).mean())


def test_named_measures_and_their_angles(capfd):
    words = "rmsd", DCD, "--top", PSF, "--select", CORE, *MEASURES, "--angles", "--plot", "a.svg"
    rows, said = command(capfd, *words)
    quantities = [f"{name}_{x}" for x in ("rmsd_angstrom", "angle_degree") for name in DOMAINS]
    assert (list(rows[0]), said) == (["frame", "time_ps", *quantities], "")
    run = MDAnalysis.Universe(PSF, DCD)
    theirs = rms.RMSD(run, select=CORE, groupselections=list(DOMAINS.values())).run().results.rmsd
    for name, right in zip(DOMAINS, theirs.T[3:]):
        assert_allclose(values(rows, f"{name}_rmsd_angstrom"), right, atol=1e-4)
        assert f">{name}<" in Path("a.svg").read_text()
    core, lid = (qj.io.open_trajectory(DCD, PSF, select=x)[[97, 0]] for x in (CORE, DOMAINS["lid"]))
    moved = fitted(*core, lid[0])
    turn = Rotation.align_vectors(lid[1] - lid[1].mean(0), moved - moved.mean(0))[0]
    assert_allclose(values(rows, "lid_angle_degree")[97], np.degrees(turn.magnitude()), atol=1e-3)


def test_repeats_are_never_dropped_in_silence(capfd, run, refused):
    first, second = ("--measure", "resnum 1:2"), ("--measure", "resnum 3:4")
    rows, _ = command(capfd, "rmsd", "run.pdb", *first, *second)
    assert list(rows[0])[2:] == ["measure1_rmsd_angstrom", "measure2_rmsd_angstrom"]
    last = run("rmsf", "run.pdb", *second)
    assert run("rmsf", "run.pdb", *first, *second, notice="only the last") == last
    run(
        "rmsd", "run.pdb", "--select", "all", "--select", "name CA", notice="--select is given more"
    )
    refused("rmsd run.pdb --measure 'a: name CA' --measure 'a: name N'", "the name a twice")
    refused("rmsd run.pdb --measure '=cmd: name CA'", "cannot head a column")


def test_a_fit_on_the_rigid_core(capfd):
    bent = TRUE + np.float32(8) * (np.arange(214) >= 170)[:, None]
    turned = Rotation.from_rotvec([0.3, 1, -2]).apply(bent)
    write("true.pdb", [Piece("A", range(214))], TRUE)
    write("bent.pdb", [Piece("A", range(214))], turned)
    words = "bent.pdb", "--ref", "true.pdb", "--core"
    rows, _ = command(capfd, "rmsd", *words)
    assert_allclose(values(rows, "rmsd_angstrom"), distance(bent, TRUE), atol=2e-3)
    command(capfd, "superpose", *words, "-o", "fitted.npy")
    assert_allclose(np.load("fitted.npy")[0], bent, atol=3e-3)


def assembly(path, labels, shift, rng):
    """Writes a ring of equal chains, with a binder Z that is `shift` away from its place."""
    structure, count = gemmi.read_structure(str(DATA / "4E43.pdb")), len(labels)
    structure.setup_entities()
    chain, binder = (structure[0][x].get_polymer().first_conformer() for x in "AC")
    chain, binder, model = list(chain), list(binder), gemmi.Model(1)
    parts = [(x, chain, k, 0) for k, x in enumerate(labels)] + [("Z", binder, 0, shift)]
    for label, residues, place, error in sorted(parts, key=lambda x: x[0]):
        turn, copy = Rotation.from_rotvec([0, 0, 2 * np.pi * place / count]), gemmi.Chain(label)
        for residue in residues:
            for atom in copy.add_residue(residue):
                xyz = turn.apply(np.add(atom.pos.tolist(), [60 + error, 0, 0]))
                atom.pos = gemmi.Position(*xyz + rng.normal(0, 0.01, 3))
        model.add_chain(copy)
    written = gemmi.Structure()
    written.add_model(model)
    written.write_pdb(path)


@pytest.mark.parametrize("labels", ["BA", "CAB", "FBDACE"])
def test_one_map_of_chains_for_the_fit_and_the_measures(capfd, rng, labels):
    """The ring fits about equally well in every turn, so only the binder can tell them apart."""
    assembly("true.pdb", sorted(labels), 0, rng)
    assembly("model.pdb", labels, 7, rng)
    ring, binder, one = "name CA and not chain Z", "backbone and chain Z", "name CA and chain A"
    for name, (select, measure) in itertools.product(
        ("rmsd", "compare"), [(ring, binder), (one, binder)]
    ):
        words = (
            name,
            "model.pdb",
            "--ref",
            "true.pdb",
            "--select",
            select,
            "--measure",
            f"b: {measure}",
        )
        rows, _ = command(capfd, *words, *["--symmetry"] * (name == "rmsd"))
        assert_allclose(values(rows, "b_rmsd_angstrom"), 7, atol=0.05)
        if name == "rmsd":
            assert "gives 7.0 Å, and --symmetry" in command(capfd, *words)[1]
    words = "true.pdb", "model.pdb", "--select", ring, "--measure", binder, "--symmetry"
    for more in ((), ("--ref-frame", 0)):
        command(capfd, "pairwise", *words, *more, "-o", "table.npy")
        assert_allclose(np.load("table.npy")[0, 1], 7, atol=0.05)


def test_the_fit_decides_before_the_measure(capfd):
    """The labels put the binder in the right place by chance, but with the dimer the wrong way."""
    closed = qj.io.open_trajectory(DCD, PSF, select="name CA")[0]
    chains, binder = (TRUE, closed + np.array([70, 0, 0])), MODEL[:30] + np.array([0, 60, 0])
    swapped = fitted(np.concatenate(chains[::-1]), np.concatenate(chains), binder)
    for path, order, xyz in (("true.pdb", "AB", swapped), ("model.pdb", "BA", binder)):
        texts = []
        for label, points in (*zip(order, chains), ("Z", xyz)):
            write(path, [Piece(label, range(len(points)))], points)
            texts.append(Path(path).read_text())
        Path(path).write_text("".join(texts))
    words = "model.pdb", "--ref", "true.pdb", "--select", "chain A B", "--measure", "b: chain Z"
    for name, *more in (("rmsd", "--symmetry"), ("compare",)):
        rows, _ = command(capfd, name, *words, *more)
        assert_allclose(values(rows, "b_rmsd_angstrom"), distance(binder, swapped), atol=5e-3)


def test_a_binder_has_the_lrmsd_of_dockq(rng):
    """DockQ fits the receptor's N, CA, C and O, and then measures those of the other chain."""
    true, model = (gemmi.read_structure(str(DATA / "4E43.pdb")) for _ in range(2))
    for x in model[0].all():
        x.atom.pos += gemmi.Position(*rng.normal(2 * (x.chain.name == "C"), 0.5, 3))
    model.write_pdb("model.pdb")
    true.write_pdb("true.pdb")
    receptor, binder = (f"protein and name N CA C O and chain {x}" for x in ("A B", "C"))
    xyz = [
        [qj.io.open_trajectory(x, select=y)[0] for x in ("model.pdb", "true.pdb")]
        for y in (receptor, binder)
    ]
    (row,) = qj.io.compare("model.pdb", "true.pdb", select=receptor, measure={"l": binder})
    assert_allclose(row.l_rmsd_angstrom, distance(fitted(*xyz[0], xyz[1][0]), xyz[1][1]), atol=1e-4)


@pytest.mark.parametrize("at_once", [1 << 19, 300])
def test_the_angular_spread(capfd, monkeypatch, at_once):
    monkeypatch.setattr(residue_frames, "_AT_ONCE", at_once)
    monkeypatch.setattr("quatjax._molecules.files.chosen_atoms._CHUNK_BYTES", 1 << 18)
    words = "rmsf", DCD, "--top", PSF, "--select", "name CA", "--ref-frame", 0, "--by-residue"
    rows, _ = command(capfd, *words, "--angles", "--plot", "spread.png")
    run = qj.io.open_trajectory(DCD, PSF, select="backbone")
    indices = qj.io.backbone(run)
    xyz = np.float64(run[:][:, indices])
    xyz = np.array([fitted(x[:, 1], xyz[0, :, 1], x.reshape(-1, 3)) for x in xyz]).reshape(
        xyz.shape
    )
    for residue in (0, 44, 149, 213):
        n, ca, c = xyz[:, residue].swapaxes(0, 1)
        x, z = c - ca, np.cross(c - ca, n - ca)
        axes = np.stack([x, np.cross(z, x), z], -1)
        frames = Rotation.from_matrix(axes / np.linalg.norm(axes, axis=1, keepdims=True))
        best = minimize(
            lambda v, frames=frames: np.mean((Rotation.from_rotvec(v) * frames).magnitude() ** 2),
            frames.mean().inv().as_rotvec(),
        )
        assert_allclose(float(rows[residue]["spread_degree"]), np.degrees(best.fun**0.5), atol=2e-3)


def test_incomplete_residues_have_no_frame(capfd):
    lines = Path("run.pdb").read_text().splitlines(keepends=True)
    Path("cut.pdb").write_text("".join(x for x in lines if x[12:26] != " N   ARG A   2"))
    run = qj.io.open_trajectory("cut.pdb")
    atoms = run.atoms[qj.io.backbone(run)]
    assert (atoms.name == ["N", "CA", "C"]).all()
    assert atoms.number.tolist() == [[x] * 3 for x in (1, 3, 4)]
    rows, _ = command(capfd, "rmsf", "cut.pdb", "--select", "name CA", "--by-residue", "--angles")
    assert np.isnan(values(rows, "spread_degree")).tolist() == [False, True, False, False, True]
    with pytest.raises(ValueError, match='select="backbone"'):
        qj.io.backbone(qj.io.open_trajectory("cut.pdb", select="name CA"))


def test_replicas_whose_clocks_differ(run):
    longer, shorter = DATA / "adk_dims2.dcd", DATA / "adk_gbis_tmd-fast1_NAMD.dcd"
    run("rmsd", longer, DCD, "--top", PSF)
    run("rmsd", DCD, shorter, "--top", PSF, "--begin", 20, notice=f"no frame of .*{shorter.name}")
