"""Opens a run's files, and finds its topology among them."""

from collections.abc import Sequence
from pathlib import Path

from quatjax._io import poses
from quatjax._io.errors import notify
from quatjax._io.formats import open_frames, open_topology
from quatjax._io.readers import Reader
from quatjax._io.staging import Scratch
from quatjax._io.topology import Topology
from quatjax._io.trajectory import Files, Wording


def holds_poses(reader: Reader) -> bool:
    return reader.topology is not None and reader.topology.chemistry is not None


def notice_reordered(topology: Topology | None, remedy: str) -> None:
    if topology and topology.chemistry and topology.chemistry.reordered:
        notify(
            "the poses list their atoms in differing orders, so they are paired by their bonds, "
            f"and equivalent atoms in any one way; {remedy} finds the best"
        )


def open_files(
    paths: Sequence[Path],
    top: Path | None,
    scratch: Scratch,
    wording: Wording,
    reference_path: Path | None = None,
) -> tuple[Files, Reader | None]:
    """The run, and the reference. Without `top`, the first file with a topology gives it."""
    topology = open_topology(top, scratch) if top else None
    reference = open_frames(reference_path, scratch, topology) if reference_path else None
    fallback = reference.topology if topology is None and reference is not None else topology
    readers = [open_frames(path, scratch, fallback) for path in paths]
    if len(readers) > 1 and all(map(holds_poses, readers)):
        readers = poses.with_one_topology(readers)
    if top is None:
        described = (x for x in (*readers, reference) if x is not None and x.topology is not None)
        first = next(described, readers[0])
        topology, top = first.topology, first.path
    return Files(readers, topology, top, wording), reference
