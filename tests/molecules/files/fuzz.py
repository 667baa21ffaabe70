"""Feeds arbitrary bytes to the parsers that we own. fuzz.sh runs it under libFuzzer."""

import os
import struct
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

FORMATS = ("dcd", "trr", "xtc")
# What a parser raises on purpose, or by running out of bytes. Anything else is a fault.
_MEANT = (ValueError, EOFError, struct.error)


def seeds(name):
    """Small valid files, written into the current folder."""
    import mdtraj

    from tests import files

    rng, path = np.random.default_rng(0), Path(f"seed.{name}")
    xyz = np.float32(rng.normal(size=(3, 30, 3)).cumsum(1))

    def xtc(frames):
        with mdtraj.open(str(path), "w") as file:
            file.write(frames, box=np.tile(np.eye(3), (3, 1, 1)))

    writers = {
        "dcd": [
            lambda: files.dcd(path, xyz[:, :4], cell=(30, 0, 30, 0, 0, 30)),
            lambda: files.dcd(path, xyz[:, :4], free=[1, 2], marker="q", order=">"),
            lambda: files.dcd(path, xyz, cell=(9, 2, 9, 1, 3, 9), version=35, title="cpptraj"),
        ],
        "trr": [
            lambda: files.trr(path, [(xyz[0, :3], True), (None, True), (xyz[1, :3], False)]),
            lambda: files.trr(path, [(x, False) for x in xyz[:, :2]], 8),
        ],
        "xtc": [lambda x=x: xtc(x) for x in (xyz / 10, xyz[:, :5], 500 * xyz, 9000 * xyz)],
    }
    return [write() or path.read_bytes() for write in writers[name]]


def read(name, data):
    from quatjax._molecules.files.formats import open_frames
    from quatjax._molecules.files.staging import Scratch
    from quatjax._molecules.structure.notices import Refusal

    path, scratch = Path(f"input.{name}"), Scratch()
    path.write_bytes(data)
    try:
        with warnings.catch_warnings(action="ignore"):
            reader = open_frames(path, scratch)
            for atoms in (np.arange(reader.atom_count // 2 + 1)[::3], np.arange(reader.atom_count)):
                xyz, _ = reader.read(np.arange(len(reader)), atoms)
                assert xyz.shape == (len(reader), len(atoms), 3)
        return "read"
    except Refusal as refusal:
        if not isinstance(refusal.__cause__, (*_MEANT, type(None))) and "unpack" not in str(
            refusal
        ):
            raise
        return "refused"
    finally:
        scratch.close()


if __name__ == "__main__":
    import atheris

    name, build, *options = sys.argv[1:]
    with atheris.instrument_imports(include=["quatjax"]):
        from quatjax._molecules import native
        from quatjax._molecules.files.formats import (
            dcd,  # noqa: F401
            trr,  # noqa: F401
            xtc,  # noqa: F401
        )
        from quatjax._system import extensions
    native.module = lambda: extensions.load("formats", build)
    os.chdir(tempfile.mkdtemp(prefix="quatjax-fuzz-"))
    print("Findings go to", os.getcwd())
    Path("corpus").mkdir()
    for index, seed in enumerate(seeds(name)):
        Path("corpus", str(index)).write_bytes(seed)
    atheris.Setup([sys.argv[0], "corpus", *options], lambda data: read(name, data))
    atheris.Fuzz()
