"""Finds the ligands of a comparison: in the reference, in files of molecules, and beside models."""

import functools
import os
from pathlib import Path

import numpy as np

from quatjax._molecules.files.chosen_atoms import ChosenAtoms
from quatjax._molecules.files.formats import (
    MOLECULES,
    named_format,
    open_molecules,
    without_extensions,
)
from quatjax._molecules.files.reference_atoms import Selection, frame_of
from quatjax._molecules.files.staging import Scratch
from quatjax._molecules.files.trajectory import Files
from quatjax._molecules.structure.binding_sites import BoundLigand, selected_copies
from quatjax._molecules.structure.ligand_rmsd import LigandScorer
from quatjax._molecules.structure.matching.ligand_copies import Ligand, heavy_atoms, ligand_at
from quatjax._molecules.structure.matching.polymers import Polymers, Positions
from quatjax._molecules.structure.notices import Refusal


def _holds_molecules(path: Path) -> bool:
    return named_format(path) in MOLECULES


def _ligands_in(path: Path, scratch: Scratch) -> list[Ligand]:
    molecules, found = open_molecules(path, scratch), []
    for number, (topology, xyz) in enumerate(molecules):
        name = path.name + f", molecule {number}" * (len(molecules) > 1)
        if len(atoms := heavy_atoms(topology, np.arange(len(topology)))):
            found.append(ligand_at(topology, atoms, xyz[atoms].astype(np.float32), name))
    if not found:
        raise Refusal(f"{path} holds only hydrogens or water")
    return found


def _molecule_files(folder: Path) -> dict[Path, Path]:
    """Lists them by their stems. An SDF file sorts after a MOL2 file, and so is preferred."""
    return {without_extensions(x): x for x in sorted(folder.iterdir()) if _holds_molecules(x)}


class ReferenceLigands:
    def __init__(
        self, files: Files, polymers: Polymers, frame: int, whole: bool, scratch: Scratch
    ) -> None:
        self._files, self._polymers, self._frame, self._whole = files, polymers, frame, whole
        self._by_stem = functools.cache(_molecule_files)
        self._read = functools.lru_cache(1)(functools.partial(_ligands_in, scratch=scratch))
        self._own_files: set[Path] = set()
        self.bound: list[BoundLigand] = []

    def _positions(self, chosen: np.ndarray) -> Positions:
        """Reads the chains and the `chosen` atoms at once, so that a box cannot part them."""
        polymers = self._polymers
        in_chains = np.flatnonzero(np.isin(polymers.topology.residue, polymers.residues))
        atoms = np.union1d(in_chains, chosen)
        reader = ChosenAtoms(self._files, atoms, in_chains, self._whole)
        xyz = frame_of(reader, Selection(atoms, atoms), self._frame).fitted
        return lambda some: xyz[np.searchsorted(atoms, some)]

    def add(self, option: str, text: str, reach: float) -> None:
        """`text` is a selection, or the name of a file."""
        files, path, what = self._files, Path(text), f"{option} {text!r}"
        if _holds_molecules(path) or (path.suffix and os.path.isfile(path)):
            self._own_files.add(path.resolve())
            positions = self._positions(np.empty(0, np.int64))
            copies = [[ligand] for ligand in self._read(path)]
        else:
            chosen = files.select(option, text, whole=self._whole)
            positions, shifts = self._positions(chosen), files.shifts_to_locations(self._frame)
            copies = selected_copies(self._polymers.topology, positions, chosen, shifts, what)
        self.bound.append(BoundLigand(self._polymers, positions, copies, reach, what))

    def scorer(
        self, each_copy: bool, model: Polymers, first_frame: Positions, method: str | None
    ) -> LigandScorer:
        return LigandScorer(self.bound, each_copy, model, first_frame, method)

    def models_among(self, paths: list[Path]) -> list[Path]:
        """Leaves out the files that only hold the ligand of a model or of the reference."""
        stems = {without_extensions(x) for x in paths if not _holds_molecules(x)}

        def is_a_ligand(path: Path) -> bool:
            return without_extensions(path) in stems or path.resolve() in self._own_files

        return [x for x in paths if not (_holds_molecules(x) and is_a_ligand(x))]

    def beside(self, path: Path, model: int, models: int) -> list[Ligand]:
        """Where a file has as many models as there are molecules beside it, each takes its own."""
        beside = self._by_stem(path.parent).get(without_extensions(path), path)
        found = [] if beside == path else self._read(beside)
        return found[model : model + 1] if len(found) == models else found
