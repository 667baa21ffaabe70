"""Opens a run's files, and finds its topology among them."""

from collections.abc import Sequence
from pathlib import Path

from quatjax._molecules.files import poses
from quatjax._molecules.files.atom_order import AtomOrder, Means, Origin
from quatjax._molecules.files.formats import is_structure_file, open_frames, open_topology
from quatjax._molecules.files.readers import Reader
from quatjax._molecules.files.staging import Scratch
from quatjax._molecules.files.trajectory import Files, Wording
from quatjax._molecules.structure.notices import notify
from quatjax._molecules.structure.topology import Topology


def holds_poses(reader: Reader) -> bool:
    return reader.annotations is not None


def notice_reordered(topology: Topology | None, remedy: str) -> None:
    if topology and topology.chemistry and topology.chemistry.reordered:
        notify(
            "the poses list their atoms in differing orders, so they are paired by their bonds, "
            f"and equivalent atoms in any one way; {remedy} finds the best"
        )


def notice_several_models(reference: Reader, option: str, alternative: str = "") -> None:
    if len(reference) > 1:
        notify(
            f"the reference {reference.path} has {len(reference)} models, and the first is used; "
            f"{option} chooses one{alternative}"
        )


def as_one_run(
    readers: Sequence[Reader],
    topology: Topology | None,
    origin: Origin,
    wording: Wording,
    means: Means = None,
) -> Files:
    parts = [part for reader in readers for part in reader.parts()]
    if topology is not None:
        parts = list(map(AtomOrder(topology, origin, means, wording.by_bonds).ordered, parts))
    return Files(parts, topology, origin.path, wording)


def by_itself(reader: Reader, means: Means = None) -> Files:
    origin = Origin(reader.path, reader.parts()[0])
    return as_one_run([reader], reader.topology, origin, Wording(), means)


def open_files(
    paths: Sequence[Path],
    top: Path | None,
    scratch: Scratch,
    wording: Wording,
    reference_path: Path | None = None,
    means: Means = None,
) -> tuple[Files, Reader | None]:
    """Opens the run and the reference. Without `top`, the first file with a topology gives it."""
    topology = open_topology(top, scratch) if top else None
    reference = open_frames(reference_path, scratch, topology) if reference_path else None
    fallback = reference.topology if topology is None and reference is not None else topology
    readers = [open_frames(path, scratch, fallback) for path in paths]
    if len(readers) > 1 and all(map(holds_poses, readers)):
        readers = poses.with_one_topology(readers)
    if top is None:
        described = (x for x in (*readers, reference) if x is not None and x.has_topology())
        first = next(described, readers[0])
        topology, origin = first.topology, Origin(first.path, first.parts()[0])
    else:
        has_positions = means == "bonds" and is_structure_file(top)
        origin = Origin(top, open_frames(top, scratch).parts()[0] if has_positions else None)
    return as_one_run(readers, topology, origin, wording, means), reference
