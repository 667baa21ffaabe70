"""Changes small PDB, mmCIF and PSF files and selections at random, and checks what is made of them.

Ours must read or refuse each, alike with and without the native code. Where gemmi or MDAnalysis
reads it too, the two must agree. `python -m tests.molecules.files.mutations pdb 100000` runs many.
"""

import collections
import functools
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import gemmi
import MDAnalysis
import numpy as np
from MDAnalysisTests import datafiles
from numpy.testing import assert_allclose

from quatjax._molecules import native
from quatjax._molecules.files.formats import open_frames, open_topology
from quatjax._molecules.files.staging import Scratch
from quatjax._molecules.structure.notices import Refusal
from quatjax._molecules.structure.selection import select

_PIECES = [
    *" \t\n.-+#'\"?;_019eEAx(",
    "(2)",
    "loop_",
    "\r\n",
    "é",
    "\0",
    "TER\n",
    "END\n",
    "1e9",
    "nan",
]
_WORDS = """name resname resnum resid index chain element mass and or not within of to ( ) protein
backbone water all CA N ALA A 1 3 50 2:9 4-7 - 1.5 -2 H* 'C.' =~ == < != Protein 'CA' 5A AND 1e9"""


@functools.cache
def _structure():
    structure = gemmi.read_structure(str(Path(datafiles.PSF).with_name("1hvr.pdb")))
    for chain in structure[0]:
        del chain[2:]
    structure.remove_hydrogens()
    structure.setup_entities()
    return structure


@functools.cache
def original(name):
    if name == "pdb":
        return _structure().make_pdb_string(gemmi.PdbWriteOptions(minimal=True))
    if name == "cif":
        groups = gemmi.MmcifOutputGroups(False, atoms=True, block_name=True, group_pdb=True)
        return _structure().make_mmcif_document(groups).as_string()
    lines = Path(datafiles.PSF).read_text().partition("!NATOM\n")[2].splitlines(True)[:8]
    head = "PSF\n\n       1 !NTITLE\n REMARKS x\n\n       8 !NATOM\n"
    return f"{head}{''.join(lines)}\n       2 !NBOND: bonds\n{1:8}{2:8}{1:8}{5:8}\n\n"


def mutated(text, rng):
    for _ in range(rng.integers(1, 4)):
        at, piece, kind = (
            rng.integers(len(text) + 1),
            _PIECES[rng.integers(len(_PIECES))],
            rng.random(),
        )
        if kind < 0.45:
            text = text[:at] + piece + text[at + len(piece) :]
        elif kind < 0.7:
            text = text[:at] + piece + text[at:]
        elif kind < 0.9:
            text = text[:at] + text[at + rng.integers(1, 4) :]
        else:
            lines = text.splitlines(True) or [""]
            lines.insert(rng.integers(len(lines)), lines[rng.integers(len(lines))])
            text = "".join(lines)
    return text


def _unless_refused(read):
    try:
        return read()
    except Refusal as refusal:
        # A parser raises these on purpose, and gemmi the last.
        assert isinstance(refusal.__cause__, ValueError | EOFError | RuntimeError | None), refusal
        return None


def _atoms(path):
    part = open_frames(path, Scratch()).parts()[0]
    xyz = part.read(np.zeros(1, np.int64), np.arange(part.atom_count)).xyz[0]
    if not np.isfinite(xyz).all():
        return None
    return list(zip(part.topology.name.tolist(), xyz.round(3).astype(str).tolist()))


def _check_structure(path):
    ours = _unless_refused(lambda: _atoms(path))
    with mock.patch.object(native, "module", lambda: None):
        assert _unless_refused(lambda: _atoms(path)) == ours
    # gemmi ends a line at a zero, and counts a PDB file's columns in bytes and not in letters.
    if ours and (b"\0" in (text := path.read_bytes()) or not text.isascii()):
        return "read"
    try:
        model = gemmi.read_structure(str(path))[0]
        theirs = [(x.atom.name, x.atom.pos.tolist(), x.atom.has_altloc()) for x in model.all()]
    except (ValueError, RuntimeError, IndexError):
        return "refused" if ours is None else "read"
    if ours is None or not theirs:
        return "refused" if ours is None else "read"
    with np.errstate(over="ignore"):
        known = collections.Counter(tuple(np.float32(x[1]).round(3).astype(str)) for x in theirs)
    assert not collections.Counter(tuple(xyz) for _, xyz in ours) - known
    if not any(has_another for *_, has_another in theirs):
        assert sorted(name for name, _ in ours) == sorted(name for name, *_ in theirs)
    return "compared"


def _check_psf(path):
    if (ours := _unless_refused(lambda: open_topology(path, Scratch()))) is None:
        return "refused"
    try:
        theirs = MDAnalysis.Universe(path, to_guess=()).atoms
    except Exception:
        return "read"
    # MDAnalysis goes by columns, and cuts whatever is out of them.
    pairs = zip(path.read_text().splitlines()[6:14], original("psf").splitlines()[6:14])
    if any(re.sub(r"\S", "x", a) != re.sub(r"\S", "x", b) or not a.isascii() for a, b in pairs):
        return "read"
    assert ours.name.tolist() == theirs.names.tolist()
    assert ours.residue_name.tolist() == theirs.resnames.tolist()
    assert_allclose(ours.mass, theirs.masses, rtol=1e-6)
    return "compared"


@functools.cache
def _topology():
    reader = open_frames(Path(datafiles.PDB_helix), Scratch())
    return reader.topology, reader.read(np.zeros(1, np.int64), np.arange(reader.atom_count))


def _check_selection(rng):
    """A number or a keyword that makes no difference to a list must be spoken of."""
    topology, frame = _topology()
    words = list(rng.choice(_WORDS.split(), rng.integers(1, 7)))
    words[0] = rng.choice(["name", "resnum", "index", words[0]])
    words[1:2] = [rng.choice(["CA" if words[0] == "name" else "3", *words[1:2]])]
    text = " ".join(words) if rng.random() < 0.8 else mutated(" ".join(words), rng)
    with warnings.catch_warnings(record=True, action="always") as said:
        if (
            chosen := _unless_refused(lambda: select(topology, text, "x", True, lambda: frame))
        ) is None:
            return "refused"
    first, *values = text.split()
    is_a_list = re.fullmatch(r"[\w.+-]+", "".join(values)) and not {"and", "or", "to"} & set(values)
    if first in ("name", "resnum", "index") and is_a_list and len(chosen) and not said:
        for value in (x for x in values if not re.search("[A-Z]", x)):
            assert len(select(topology, f"{first} {value}", "x", False))
        return "compared"
    return "read"


def outcomes(name, count, seed=0):
    """In the current folder, where a file that fails stays."""
    rng, found, path = np.random.default_rng(seed), collections.Counter(), Path(f"mutant.{name}")
    with warnings.catch_warnings(action="ignore"):
        for _ in range(count):
            if name == "selection":
                found[_check_selection(rng)] += 1
                continue
            path.write_bytes(mutated(original(name), rng).encode())
            found[_check_psf(path) if name == "psf" else _check_structure(path)] += 1
    return found


if __name__ == "__main__":
    os.chdir(tempfile.mkdtemp(prefix="quatjax-fuzz-"))
    print("Findings go to", os.getcwd())
    print(dict(outcomes(sys.argv[1], *map(int, sys.argv[2:]))))
