"""Tells a file's format, and opens it with that format's module, which is imported only then."""

import importlib
import re
from collections.abc import Collection
from pathlib import Path
from types import ModuleType

import numpy as np

from quatjax._io.errors import Refusal, damaged
from quatjax._io.readers import Reader, no_times
from quatjax._io.staging import Scratch, Source
from quatjax._io.topology import Topology

# Each has a module of that name, with `read_frames`, `read_topology` or both.
_STRUCTURES = ("pdb", "cif", "gro", "tpr", "crd", "mol2", "sdf", "xyz")
_FRAMES = ("xtc", "trr", "dcd", "nc", "mdcrd", "rst7", "npy", *_STRUCTURES)
_TOPOLOGIES = ("psf", "prmtop", *_STRUCTURES)
_ALIASES = {
    **dict.fromkeys(("mmcif", "pdbx"), "cif"),
    **dict.fromkeys(("ncdf", "netcdf", "ncrst"), "nc"),
    **dict.fromkeys(("parm7", "prm7", "top"), "prmtop"),
    **dict.fromkeys(("inpcrd", "rst", "restrt"), "rst7"),
    **dict.fromkeys(("trj", "crdbox"), "mdcrd"),
    **dict.fromkeys(("sd", "mol"), "sdf"),
    "ent": "pdb",
    "cor": "crd",
}


def extension(path: Path) -> str:
    name = path.suffix.lower()[1:]
    return _ALIASES.get(name, name)


def known_format(name: str, known: Collection[str], what: object) -> str:
    if name not in known:
        raise Refusal(f"{what} is of an unknown type here; expected .{', .'.join(known)}")
    return name


def _by_content(name: str, source: Source) -> str:
    """AMBER's users give one extension to several formats, and CHARMM's share `.crd` with them."""
    if name not in ("crd", "mdcrd", "rst7"):
        return name
    if source.head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return "nc"
    first, second = [*source.first_lines(), "", ""][:2]
    if name == "crd" and first.startswith("*"):
        return name
    return "rst7" if re.match(r"\s*\d+(\s|$)", second) else "mdcrd"


def _open(path: Path, scratch: Scratch, known: Collection[str]) -> tuple[Source, str, ModuleType]:
    inner = Path(path.stem) if extension(path) in ("gz", "bz2") else path
    name = known_format(extension(inner), known, path)
    source = Source(path, scratch)
    name = known_format(_by_content(name, source), known, path)
    return source, name, importlib.import_module(f"{__name__}.{name}")


def open_frames(path: Path, scratch: Scratch, topology: Topology | None = None) -> Reader:
    """`topology` is for the one format that cannot be read without it."""
    source, name, module = _open(path, scratch, _FRAMES)
    with damaged(path, name):
        reader: Reader = module.read_frames(source, *([topology] if name == "mdcrd" else []))
    if not len(reader) or not reader.atom_count:
        raise Refusal(f"{path} holds no {'atoms' if len(reader) else 'frames'}")
    # Where a format demands a time, this is what programs write when they know none.
    if len(reader) > 1 and np.all(reader.times == 0):
        reader.times = no_times(len(reader))
    return reader


def open_topology(path: Path, scratch: Scratch) -> Topology:
    source, name, module = _open(path, scratch, _TOPOLOGIES)
    with damaged(path, name):
        topology: Topology = module.read_topology(source)
    if not len(topology):
        raise Refusal(f"{path} holds no atoms")
    return topology
