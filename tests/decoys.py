"""Pairs of chains for the TM-score and GDT, and what the TMscore program makes of them."""

import functools
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from MDAnalysisTests import datafiles as data

from quatjax.io import open_trajectory
from tests import files
from tests.reference import rotations

KINDS = ("kinase", "ensemble", "hinge", "half unfolded", "unrelated", "noisy")


@functools.cache
def _alpha_carbons(path, top=None):
    with open_trajectory(path, top, select="protein and name CA") as run:
        return run[:]


def coil(rng, length):
    steps = rng.normal(size=(length, 3))
    steps[1:] += 0.7 * steps[:-1]
    return (3.8 * steps / np.linalg.norm(steps, axis=1, keepdims=True)).cumsum(0)


def fold(rng, length):
    """Real chains, end to end, each turned at random."""
    paths = sorted(Path(data.PDB_small).parent.glob("dssp/[1-4]????.pdb.gz"))
    chain = np.zeros((1, 3))
    while len(chain) <= length:
        real = _alpha_carbons(paths[rng.integers(len(paths))])[0][rng.integers(40) :]
        chain = np.concatenate([chain, chain[-1] + 2.2 + (real - real[0]) @ rotations(rng, 1)[0]])
    return chain[1 : length + 1]


def pair(rng, kind, length):
    """Rounded as in a PDB file. The real runs keep their own lengths."""
    if kind in ("kinase", "ensemble"):
        runs = [(data.DCD, data.PSF), (data.DCD2, data.PSF)] * (kind == "kinase")
        runs = runs or [(data.PDB_multiframe,)] * 2
        return [rng.choice(_alpha_carbons(*run)).round(3) for run in runs]
    target = fold(rng, length)
    mobile = target + rng.uniform(0.1, 4 if kind == "noisy" else 1) * rng.normal(size=target.shape)
    for joint in rng.integers(1, length, rng.integers(1, 4) * (kind == "hinge")):
        mobile[joint:] = mobile[joint] + (mobile[joint:] - mobile[joint]) @ rotations(rng, 1)[0]
    if kind == "half unfolded":
        mobile[length // 2 :] = mobile[length // 2 - 1] + coil(rng, length - length // 2)
    mobile = fold(rng, length) if kind == "unrelated" else mobile @ rotations(rng, 1)[0]
    return [np.float32((x - x.mean(0)).round(3)) for x in (mobile, target)]


def by_tmscore(mobile, target):
    """The TM-score, GDT-TS and GDT-HA."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("model.pdb", "native.pdb")]
        for path, xyz in zip(paths, (mobile, target)):
            files.pdb(path, [(" CA", *atom[1:]) for atom in files.alpha_carbons(len(xyz))], xyz)
        printed = subprocess.check_output(["TMscore", *paths], text=True)
    return [
        float(re.search(rf"^{x} *= *(\S+)", printed, re.M)[1])
        for x in ("TM-score", "GDT-TS-score", "GDT-HA-score")
    ]
