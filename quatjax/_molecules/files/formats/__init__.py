"""Tells a file's format, and opens it with that format's module, which is imported only then."""

import contextlib
import itertools
import os
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from types import ModuleType

import numpy as np

from quatjax._molecules.files.errors import OUR_OWN, damaged
from quatjax._molecules.files.readers import Reader, no_times
from quatjax._molecules.files.staging import Scratch, Source
from quatjax._molecules.structure.notices import Refusal, listed, notify
from quatjax._molecules.structure.topology import Topology
from quatjax._system.concurrency import ONE_AT_A_TIME
from quatjax._system.extras import imported

# Each has a module of that name, with `read_frames`, `read_topology` or both.
_STRUCTURES = ("pdb", "cif", "gro", "tpr", "crd", "mol2", "sdf", "xyz", "pdbqt", "h5")
_TRAJECTORIES = ("xtc", "trr", "dcd", "nc", "mdcrd", "rst7", "h5md", "npy")
# The module `others` reads these.
_OTHER_STRUCTURES = tuple("pqr arc lammpstrj data gsd dms mmtf gms fhiaims config history".split())
_OTHERS = ("tng", "coor", "trc", "trz", *_OTHER_STRUCTURES)
_FRAMES = (*_TRAJECTORIES, *_STRUCTURES, *_OTHERS)
_TOPOLOGIES = ("psf", "prmtop", *_STRUCTURES, *_OTHER_STRUCTURES)
_IN_FOLDERS = ("pdb", "cif", "gro", "mol2", "sdf", "xyz", "pdbqt", "pqr", "mmtf")
_ALIASES = {
    **dict.fromkeys(("mmcif", "pdbx"), "cif"),
    **dict.fromkeys(("ncdf", "netcdf", "ncrst"), "nc"),
    **dict.fromkeys(("parm7", "prm7", "top"), "prmtop"),
    **dict.fromkeys(("inpcrd", "rst", "restrt"), "rst7"),
    **dict.fromkeys(("trj", "crdbox"), "mdcrd"),
    **dict.fromkeys(("sd", "mol"), "sdf"),
    **dict.fromkeys(("lammpsdump", "dump"), "lammpstrj"),
    **dict.fromkeys(("ent", "pdb1", "xpdb"), "pdb"),
    **{"cor": "crd", "txyz": "arc", "namdbin": "coor", "hdf5": "h5", "lmp": "data"},
    **{"in": "fhiaims", "lammps": "dcd", "extxyz": "xyz"},
}
MOLECULES = ("sdf", "mol2")
_PACKED = ("gz", "bz2", "xz")


def extension(path: Path) -> str:
    name = path.suffix.lower()[1:]
    return _ALIASES.get(name, name)


def known_format(name: str, known: Collection[str], what: object) -> str:
    if name not in known:
        raise Refusal(f"{what} is of an unknown type here; expected .{', .'.join(known)}")
    return name


def named_format(path: Path) -> str:
    """DL_POLY's files have a name and no extension, and LAMMPS's often have it in front."""
    inner = Path(path.stem) if extension(path) in _PACKED else path
    first = inner.name.partition(".")[0].lower()
    if extension(inner) not in (*_FRAMES, *_TOPOLOGIES):
        if first in ("config", "history") and not inner.suffix:
            return first
        if first in ("dump", "data") and extension(inner) not in ("csv", "txt"):
            return _ALIASES.get(first, first)
    return extension(inner)


def _by_content(name: str, source: Source) -> str:
    """Where several formats go by one extension."""
    if name == "coor" and b"\0" not in source.head:
        return "pdb"
    if name == "dcd" and source.head.startswith(b"ITEM:"):
        return "lammpstrj"
    if name == "xyz" and _is_tinker(source.first_lines()):
        return "arc"
    if name not in ("crd", "mdcrd", "rst7"):
        return name
    if source.head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return "nc"
    first, second = [*source.first_lines(), "", ""][:2]
    if name == "crd" and first.startswith("*"):
        return name
    return "rst7" if re.match(r"\s*\d+(\s|$)", second) else "mdcrd"


def _is_tinker(lines: list[str]) -> bool:
    """Its atoms are numbered, and follow the count or a box."""
    atom = r"\s*%d\s+[A-Za-z]\S*(\s+-?\d*\.\d+){3}\s+\d+"
    return any(
        re.match(atom % 1, a) and re.match(atom % 2, b) for a, b in itertools.pairwise(lines[1:4])
    )


def _open(path: Path, scratch: Scratch, known: Collection[str]) -> tuple[Source, str, ModuleType]:
    if path.is_dir():
        raise Refusal(f"{path} is a folder, where one file is expected")
    if not path.suffix and not path.exists():
        raise Refusal(f"{path}: No such file or folder")
    name = known_format(named_format(path), known, path)
    source = Source(path, scratch)
    name = known_format(_by_content(name, source), known, path)
    module = "others" if name in _OTHERS else name
    return source, name, imported(f"{__name__}.{module}")


@contextlib.contextmanager
def _reading(path: Path, name: str) -> Iterator[None]:
    with contextlib.nullcontext() if name in OUR_OWN else ONE_AT_A_TIME, damaged(path, name):
        yield


def is_structure_file(path: Path) -> bool:
    return named_format(path) in _IN_FOLDERS


def has_extension_of_a_format(path: Path) -> bool:
    """`.data` is LAMMPS's, but as often that of any table."""
    inner = Path(path.stem) if extension(path) in _PACKED else path
    return extension(inner) in (*_FRAMES, *_TOPOLOGIES) and inner.suffix.lower() != ".data"


def _natural_key(path: Path) -> list[int | str]:
    parts = re.split(r"(\d+)", path.name.lower())
    return [*(int(part) if i % 2 else part for i, part in enumerate(parts)), 0, path.name]


def _folders(top: Path, skipped: Path | None) -> Iterator[tuple[Path, list[Path]]]:
    """Yields a folder and then those below it, with their files. It enters each one only once."""
    seen = {skipped.resolve()} - {top.resolve()} if skipped else set()
    for name, below, files in os.walk(top, followlinks=True):
        folder = Path(name)
        if folder.resolve() in seen:
            below.clear()
            continue
        seen.add(folder.resolve())
        visible = (Path(x) for x in below if not x.startswith("."))
        below[:] = map(str, sorted(visible, key=_natural_key))
        yield folder, sorted((folder / x for x in files if x[0] != "."), key=_natural_key)


def _structures_in(top: Path, recursive: bool, option: str, skipped: Path | None) -> list[Path]:
    # Unlike `os.walk`, this raises an error for a folder that cannot be read.
    os.scandir(top).close()
    folders = _folders(top, skipped)
    inside = [x for _, files in itertools.islice(folders, None if recursive else 1) for x in files]
    found = list(filter(is_structure_file, inside))
    deeper = next((x for x, files in folders if any(map(is_structure_file, files))), None)
    advice = f"{option} also reads the structures in its subfolders, such as {deeper}"
    if not found:
        lack = f"the folder {top} has no .{', .'.join(_IN_FOLDERS)} files"
        raise Refusal(f"{lack}; {advice}" if deeper else lack)
    if deeper:
        notify(f"only the files that lie directly in {top} are read; {advice}")
    if others := [x.name for x in inside if named_format(x) in _TRAJECTORIES[:-1]]:
        notify(f"a folder gives only its structure files, and so not {listed(sorted(others))}")
    return found


def files_in(
    paths: Iterable[Path], recursive: bool, option: str, skipped: Path | None = None
) -> list[Path]:
    """Replaces each folder by its structure files, with model_2 before model_10.

    `option` is how the user asks for `recursive`, and `skipped` is a folder of our own output.
    """
    return [
        file
        for path in paths
        for file in (_structures_in(path, recursive, option, skipped) if path.is_dir() else [path])
    ]


def open_frames(path: Path, scratch: Scratch, topology: Topology | None = None) -> Reader:
    """`topology` is for the one format that cannot be read without it."""
    source, name, module = _open(path, scratch, _FRAMES)
    with _reading(path, name):
        if name in _OTHERS:
            reader: Reader = module.read_frames(source, name)
        else:
            reader = module.read_frames(source, *([topology] if name == "mdcrd" else []))
    if not len(reader) or (reader.labels is None and not reader.atom_count):
        raise Refusal(f"{path} holds no {'atoms' if len(reader) else 'frames'}")
    # Where a format demands a time, this is what programs write when they know none.
    is_untimed = len(reader) > 1 and np.all(reader.times == 0)
    for part in (reader, *reader.parts()):
        part.source, part.times = source, no_times(len(part)) if is_untimed else part.times
    return reader


def open_molecules(path: Path, scratch: Scratch) -> list[tuple[Topology, np.ndarray]]:
    """Reads each molecule of an SDF or MOL2 file by itself, so that they may all differ."""
    source, name, module = _open(path, scratch, MOLECULES)
    with _reading(path, name):
        found: list[tuple[Topology, np.ndarray]] = module.read_molecules(source)[0]
    if not found:
        raise Refusal(f"{path} holds no molecules")
    return found


def without_extensions(path: Path) -> Path:
    return (path.with_suffix("") if extension(path) in _PACKED else path).with_suffix("")


def open_topology(path: Path, scratch: Scratch) -> Topology:
    source, name, module = _open(path, scratch, _TOPOLOGIES)
    with _reading(path, name):
        if name in _OTHERS:
            topology: Topology | None = module.read_topology(source, name)
        elif hasattr(module, "read_topology"):
            topology = module.read_topology(source)
        else:
            topology = module.read_frames(source).topology
    if not topology:
        raise Refusal(f"{path} holds no {'topology' if topology is None else 'atoms'}")
    return topology
