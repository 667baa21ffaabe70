"""Reads CHARMM's coordinate cards, through MDAnalysis."""

from quatjax._molecules.files.formats.by_mdanalysis import parsed_topology
from quatjax._molecules.files.readers import InMemory, Reader, frames_of
from quatjax._molecules.files.staging import Source
from quatjax._system.extras import require


def read_frames(source: Source) -> Reader:
    copy = source.copy_of(source.lines())
    with require("MDAnalysis.coordinates.CRD").CRDReader(copy) as file:
        frames = frames_of(file.ts.positions[None])
    return InMemory(source.path, frames, topology=parsed_topology(copy, "CRDParser"))
