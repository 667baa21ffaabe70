"""Puts the frames that list their own atoms in the order of the run's topology."""

import contextlib
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from quatjax._for_molecules import Mismatch
from quatjax._molecules.files.readers import Frames, OwnColumns, Reader
from quatjax._molecules.structure.bond_graphs import BondGraph
from quatjax._molecules.structure.matching.atoms import Partners
from quatjax._molecules.structure.matching.listed import (
    all_of,
    first_other_element,
    pair_by_element,
)
from quatjax._molecules.structure.matching.polymers import Positions
from quatjax._molecules.structure.notices import Refusal, notify, unnoticed
from quatjax._molecules.structure.topology import Topology
from quatjax._system.concurrency import cached_property

# Unasked, the bonds are compared only for molecules of up to so many atoms.
_SMALL_MOLECULE = 300


class _View(Reader):
    def __init__(self, reader: Reader, topology: Topology) -> None:
        self.path, self.times, self.first_frame = reader.path, reader.times, reader.first_frame
        self.topology, self.atom_count, self._reader = topology, len(topology), reader
        self.annotations, self.is_an_index = reader.annotations, reader.is_an_index

    def _in_order(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        distinct, places = np.unique(atoms, return_inverse=True)
        xyz, boxes = self._reader.read(frames, distinct)
        return Frames(xyz.take(places, 1), boxes)


class Reordered(_View):
    def __init__(
        self, reader: Reader, topology: Topology, given: Topology, found: Partners
    ) -> None:
        super().__init__(reader, topology)
        self.given_topology, self.partners = given, found

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        """An absent atom lies on a neighbour, so that a molecule can be made whole through it."""
        present = np.flatnonzero(self.partners.atoms >= 0)
        nearest = present[np.maximum(np.searchsorted(present, atoms, "right") - 1, 0)]
        return self._in_order(frames, self.partners.atoms[nearest])

    def own_columns(self, frame: int, atoms: np.ndarray) -> OwnColumns | None:
        return self._reader.own_columns(frame, self.partners.atoms[atoms])

    def shifts_to_locations(self, frame: int) -> list[np.ndarray]:
        return [x[self.partners.atoms] for x in self._reader.shifts_to_locations(frame)]


class _ByGeometry(_View):
    """Each frame has an order of its own, which only its bonds show."""

    def __init__(self, reader: Reader, order: "AtomOrder") -> None:
        super().__init__(reader, order.topology)
        self._order = order

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        parts = [
            self._in_order(frame, self._order.by_bonds(self._reader, frame)[atoms])
            for frame in frames[:, None]
        ]
        return Frames(*map(np.concatenate, zip(*parts)))

    def own_columns(self, frame: int, atoms: np.ndarray) -> OwnColumns | None:
        order = self._order.by_bonds(self._reader, np.array([frame]))
        return self._reader.own_columns(frame, order[atoms])


def first_positions(reader: Reader) -> Positions:
    return lambda atoms: reader.read(np.zeros(1, np.int64), atoms).xyz[0]


def _graph(reader: Reader, frame: np.ndarray) -> BondGraph:
    assert reader.topology is not None
    atoms = np.arange(reader.atom_count)
    return BondGraph(reader.topology, atoms, lambda chosen: reader.read(frame, chosen).xyz[0])


# What may pair the atoms of two frames, beside their names.
Means = Literal["bonds", "elements"] | None


class Origin(NamedTuple):
    path: Path
    reader: Reader | None  # if the topology's file has positions


class AtomOrder:
    def __init__(self, topology: Topology, origin: Origin, means: Means, flag: str) -> None:
        """`flag` is how the user asks for the bonds as the `means`."""
        self.topology, self._origin = topology, origin
        self._may_use_bonds, self._by_element = means == "bonds", means == "elements"
        self._flag = flag
        self._known: dict[bytes | None, tuple[Topology, Partners]] = {}

    @cached_property
    def _graph(self) -> BondGraph | None:
        if self._origin.reader is not None:
            return _graph(self._origin.reader, np.zeros(1, np.int64))
        if not self.topology.has_all_bonds:
            return None
        atoms = np.arange(len(self.topology))
        return BondGraph(self.topology, atoms, lambda chosen: np.empty((0, 3)))

    def by_bonds(self, reader: Reader, frame: np.ndarray) -> np.ndarray:
        assert self._graph is not None and reader.topology is not None
        try:
            with unnoticed():
                return self._graph.partners_in(_graph(reader, frame))[0]
        except Mismatch as error:
            is_alike = reader.atom_count == len(self.topology)
            if (
                is_alike
                and first_other_element(all_of(self.topology), all_of(reader.topology)) is None
            ):
                notify(f"frames of {reader.path} have other bonds, and are paired as listed")
                return np.arange(reader.atom_count)
            where = f"frame {reader.first_frame + frame[0]} of {reader.path}"
            raise Refusal(
                f"{where} and {self._origin.path} are not one molecule: {error}"
            ) from None

    def _can_use_bonds(self, given: Topology) -> bool:
        are_known = (given.element != "").all() and (self.topology.element != "").all()
        return bool(are_known) and self._graph is not None

    def _without_names(self, reader: Reader, given: Topology) -> Reader:
        if len(given) != len(self.topology):
            return reader
        is_small = len(given) <= _SMALL_MOLECULE
        atom = first_other_element(all_of(self.topology), all_of(given))
        if (self._may_use_bonds and (is_small or atom is not None)) and self._can_use_bonds(given):
            return _ByGeometry(reader, self)
        if atom is not None:
            raise Refusal(
                f"frame {reader.first_frame} of {reader.path} lists its atoms in another order "
                f"than {self._origin.path}: atom {atom} is {given.name[atom]}, not "
                f"{self.topology.name[atom]}; {self._flag} pairs them by their bonds"
            )
        if is_small and self._can_use_bonds(given):
            self._notice_other_bonds(reader)
        return reader

    def _notice_other_bonds(self, reader: Reader) -> None:
        """Equal elements may still have changed places. A few frames are looked at."""
        assert self._graph is not None
        frames = np.unique(np.linspace(0, len(reader) - 1, 20).astype(np.int64))
        for frame in frames[reader is self._origin.reader :, None]:
            with contextlib.suppress(Mismatch), unnoticed():
                order, _ = self._graph.partners_in(_graph(reader, frame))
                if (np.diff(order) < 0).any():
                    break
        else:
            return
        notify(
            f"by its bonds, frame {reader.first_frame + frame[0]} of {reader.path} lists its atoms "
            f"in another order than {self._origin.path}; {self._flag} pairs them by those"
        )

    def _is_a_ligand(self, given: Topology) -> bool:
        """Its atoms' names are often no more than their numbers, or their elements."""
        both = given, self.topology
        is_alone = all(len(x.residue_starts) == 2 and not x.is_polymer[0] for x in both)
        return is_alone and len(given) == len(self.topology)

    def _alike_in_elements(self, reader: Reader, given: Topology) -> Reader | None:
        """It gives None where the names have to decide: in a molecule, or between unequal
        structures.
        """
        are_named = given.has_names and self.topology.has_names
        if are_named and (given.is_polymer.any() or len(given) != len(self.topology)):
            return None
        names = self._origin.path, f"frame {reader.first_frame} of {reader.path}"
        atoms = pair_by_element(all_of(self.topology), all_of(given), names)
        if np.array_equal(atoms, np.arange(len(given))):
            return reader
        return Reordered(reader, self.topology, given, Partners(atoms, np.zeros(len(atoms), bool)))

    def ordered(self, reader: Reader) -> Reader:
        first = self._origin.reader
        has_first_labels = reader.labels is not None and first and reader.labels == first.labels
        if has_first_labels or not reader.has_topology():
            return reader
        if reader.labels is None or reader.labels not in self._known:
            given = reader.topology
            assert given is not None
            if given is self.topology and (given.has_names or given.chemistry):
                return reader
            if self._by_element and (alike := self._alike_in_elements(reader, given)):
                return alike
            if not (given.has_names and self.topology.has_names):
                return self._without_names(reader, given)
            if self._is_a_ligand(given):
                has_repeats = len(set(given.name.tolist())) < len(given)
                if has_repeats or (self._may_use_bonds and self._can_use_bonds(given)):
                    return self._without_names(reader, given)
            # Its import would be a noticeable part of a small job.
            from quatjax._molecules.structure.matching import frames

            ours = None if first is None else first_positions(first)
            found = frames.partners(self.topology, given, ours, first_positions(reader))
            self._known[reader.labels] = given, found
        given, found = self._known[reader.labels]
        if np.array_equal(found.atoms, np.arange(len(given))) and not found.guessed.any():
            return reader
        if (found.atoms < 0).all():
            raise Refusal(
                f"{reader.path} has none of the atoms of {self._origin.path}: it starts with "
                f"{given.describe_atom(0)}, not {self.topology.describe_atom(0)}"
            )
        return Reordered(reader, self.topology, given, found)
