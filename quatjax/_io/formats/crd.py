"""CHARMM's coordinate cards, through MDAnalysis."""

from quatjax._io.formats.by_mdanalysis import parsed_topology
from quatjax._io.readers import InMemory, Reader, frames_of
from quatjax._io.staging import Source
from quatjax._system.extras import require


def read_frames(source: Source) -> Reader:
    copy = source.copy_of(source.lines())
    with require("MDAnalysis.coordinates.CRD").CRDReader(copy) as file:
        frames = frames_of(file.ts.positions[None])
    return InMemory(source.path, frames, topology=parsed_topology(copy, "CRDParser"))
