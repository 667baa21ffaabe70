"""Scores models against the true structure."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import quatjax.numpy as qn
from quatjax import scores
from quatjax._for_molecules import distance_scale
from quatjax._molecules.structure.matching import messages
from quatjax._molecules.structure.matching.copies import CopySearch, taken
from quatjax._molecules.structure.matching.correspondence import Correspondence, Pairs, Structure
from quatjax._molecules.structure.matching.polymers import Polymers, Positions
from quatjax._molecules.structure.notices import Refusal, counted, notify
from quatjax._molecules.structure.topology import Topology
from quatjax._system.concurrency import cached_property

if TYPE_CHECKING:
    from quatjax._molecules.structure.ligand_rmsd import BoundLigand

_CUTOFFS = (0.5, 1, 2, 4, 8)
# So many mappings of the chains, the best by a quick score, get the whole search.
_FINALISTS = 4
# US-align's d0 for a nucleic acid of fewer than so many nucleotides.
_SHORT_NUCLEIC_D0 = {12: 0.3, 16: 0.4, 20: 0.5, 24: 0.6, 30: 0.7}


class Scores(NamedTuple):
    residues: int
    rmsd: float
    tm_score: float
    gdt_ts: float
    gdt_ha: float
    chains: str
    ligand_rmsd: float
    matrix: np.ndarray  # of the TM-score's fit
    notes: tuple[str, ...]


def _d0(kinds: np.ndarray) -> float:
    """A complex takes that of most of its residues."""
    length = len(kinds)
    if 2 * (kinds == "nucleic").sum() <= length:
        return float(distance_scale(np.array(length, float)))
    steps = (d0 for limit, d0 in _SHORT_NUCLEIC_D0.items() if length < limit)
    return next(steps, 0.6 * math.sqrt(length - 0.5) - 2.5)


def scored_atoms(polymers: Polymers, chosen: np.ndarray | None) -> np.ndarray:
    """Those that lie in chains. By default C-alpha atoms, and C3' in nucleic acids."""
    if chosen is None:
        return polymers.trace[polymers.trace >= 0]
    topology = polymers.topology
    in_chains = np.isin(topology.residue[chosen], polymers.residues)
    if not in_chains.all():
        cause = (
            "only the atoms of proteins and nucleic acids can be paired by sequence, and "
            f"--select takes in {topology.describe_atom(chosen[~in_chains][0])}"
        )
        if not in_chains.any():
            raise Refusal(cause)
        notify(f"{cause}; that leaves out {counted((~in_chains).sum(), 'atom')}")
    return chosen[in_chains]


class ReferenceStructure(Structure):
    def __init__(
        self, polymers: Polymers, positions: Positions, atoms: np.ndarray, target: np.ndarray
    ) -> None:
        """`target` has the positions of the `atoms` to score."""
        super().__init__(polymers, positions, atoms)
        self.atoms, self.target, self.d0 = atoms, target, _d0(polymers.kind[self.is_chosen])

    def tm_score(self, mobile: np.ndarray) -> scores.Scored:
        options = {"length": len(self.target), "d0": self.d0, "mask": np.isfinite(mobile[..., 0])}
        return scores.tm_score(mobile, self.target, **options)

    def quick_score(self, trace: np.ndarray, places: np.ndarray) -> float:
        """The TM-score of the chosen residues after a few refits from the fit of all."""
        places = places[:, self.is_chosen[places[1]]]
        mobile, target = trace[places[0]], self.trace[places[1]]
        mask, closeness = np.isfinite(mobile + target).all(1), np.ones(len(mobile), np.float32)
        for _ in range(4 * bool(mask.any())):
            moved = qn.superpose(mobile, target, weights=closeness**2, mask=mask)
            closeness = np.nan_to_num(1 / (1 + ((moved - target) ** 2).sum(-1) / self.d0**2))
        return float(closeness.sum())


class _Pairing(NamedTuple):
    order: np.ndarray  # for each scored atom, its partner among the model's atoms that are read
    residues: int
    chains: str
    notes: tuple[str, ...]


class _Matched:
    """A correspondence, and what follows from each choice among its copies."""

    def __init__(
        self, found: Correspondence, reference: ReferenceStructure, read: np.ndarray
    ) -> None:
        self.found, self._reference, self._read = found, reference, read
        if not found.molecules:
            raise Refusal(
                "none of its chains has the sequence, the length or the numbers of a chain of the "
                "reference; --match pairs them all the same, and to compare different proteins by "
                "their shape, use TM-align"
            )
        self._copies = CopySearch(found)
        self._pairings: dict[tuple[Pairs, bytes], _Pairing] = {}

    def _left_out(self, pairs: Pairs, is_paired: np.ndarray) -> Iterator[str]:
        reference = self._reference
        if not is_paired.all():
            residue = reference.topology.residue[reference.atoms]
            absent = np.setdiff1d(residue, residue[is_paired])
            partly = np.intersect1d(residue[~is_paired], residue[is_paired])
            parts = [f"residues {messages.ranges(reference.topology, absent)}"] * bool(len(absent))
            if len(partly):
                parts.append(
                    f"some atoms of residues {messages.ranges(reference.topology, partly)}"
                )
            yield (
                f"the reference has no partner for {' and '.join(parts)}, so no score can exceed "
                f"{is_paired.mean():.3f}{messages.advice_on_copies(self.found, pairs)}"
            )

    def _pairing(self, pairs: Pairs, places: np.ndarray) -> _Pairing:
        found, reference = self.found, self._reference
        partners = found.atoms(places).atoms[self._read]
        order = np.full(len(reference.topology) + 1, -1)
        order[partners] = np.arange(len(partners))
        order = order[reference.atoms]
        if (order < 0).all():
            raise Refusal("it has none of the atoms to score")
        names = zip(found.ours.polymers.name[places[0]], reference.polymers.name[places[1]])
        return _Pairing(
            order,
            len(set(reference.topology.residue[reference.atoms[order >= 0]].tolist())),
            " ".join(f"{a}:{b}" for a, b in dict.fromkeys(names)),
            (*messages.guesses(found, pairs, by_fit=True), *self._left_out(pairs, order >= 0)),
        )

    def _in_frame(self, pairs: Pairs, trace: np.ndarray) -> _Pairing:
        places = self.found.places(pairs, trace)
        if (key := (pairs, places.tobytes())) not in self._pairings:
            self._pairings[key] = self._pairing(pairs, places)
        return self._pairings[key]

    @cached_property
    def only_pairing(self) -> _Pairing | None:
        """Where no position has a say."""
        pairs = self.found.by_label
        if self._copies.is_needed or any(map(self.found.freedoms, pairs)):
            return None
        return self._pairing(pairs, self.found.places(pairs))

    def best_pairing(self, xyz: np.ndarray, trace: np.ndarray) -> _Pairing:
        found, reference = self.found, self._reference
        ranked = sorted(
            self._copies.by_position(trace) if self._copies.is_needed else (),
            key=lambda pairs: -reference.quick_score(trace, found.places(pairs, trace)),
        )
        finalists = dict.fromkeys([found.by_label, *ranked[:_FINALISTS]])
        pairings = [self._in_frame(pairs, trace) for pairs in finalists]
        tm_scores = reference.tm_score(taken(xyz, np.array([x.order for x in pairings]))).score
        # A symmetric assembly has several equally good mappings, of which the labels' comes first.
        return pairings[int(np.argmax(tm_scores >= np.nanmax(tm_scores) - 1e-5))]


class Scorer:
    """For the models that have one topology. `atoms` are those that have to be read."""

    def __init__(
        self,
        reference: ReferenceStructure,
        ligand: "BoundLigand | None",
        topology: Topology,
        first_frame: Positions,
        method: str | None,
    ) -> None:
        self._reference, self._polymers, self._method = reference, Polymers(topology), method
        in_chains = np.flatnonzero(np.isin(topology.residue, self._polymers.residues))
        if not len(in_chains):
            raise Refusal("it has no chain of a protein or a nucleic acid")
        is_trace = np.isin(reference.atoms, reference.polymers.trace).all()
        trace = self._polymers.trace
        self.fitted = trace[trace >= 0] if is_trace and (trace >= 0).any() else in_chains
        self._ligand = ligand.scorer(self._polymers, first_frame, method) if ligand else None
        self.atoms = np.union1d(self.fitted, self._ligand.atoms) if self._ligand else self.fitted
        self._trace = np.where(trace < 0, -1, np.searchsorted(self.atoms, trace))
        # The last correspondence, and the breaks in the backbone of the frame that it was made for.
        self._matched: _Matched | None = None
        self._breaks = np.empty(0, bool)

    def _match(self, trace: np.ndarray) -> _Matched:
        model = Structure(self._polymers, lambda _: trace[self._trace >= 0])
        found = Correspondence(model, self._reference, self._method)
        self._matched = _Matched(found, self._reference, self.atoms)
        self._breaks = self._polymers.breaks(trace)
        return self._matched

    def _pairing(self, xyz: np.ndarray) -> _Pairing:
        matched = self._matched
        if matched and matched.only_pairing and not matched.found.ours.showed_breaks:
            return matched.only_pairing
        trace = taken(xyz, self._trace)
        matched = matched or self._match(trace)
        pairing = matched.only_pairing or matched.best_pairing(xyz, trace)
        # No model's score may depend on the breaks of one that came before it.
        if (
            matched.found.ours.showed_breaks
            and (self._polymers.breaks(trace) != self._breaks).any()
        ):
            matched = self._match(trace)
            pairing = matched.only_pairing or matched.best_pairing(xyz, trace)
        return pairing

    def _ligand_rmsd(self, xyz: np.ndarray) -> tuple[float, list[str]]:
        if self._ligand is None:
            return math.nan, []
        return self._ligand.rmsd(lambda atoms: xyz[np.searchsorted(self.atoms, atoms)])

    def scores(self, frames: np.ndarray) -> Iterator[Scores]:
        target, pairings = self._reference.target, list(map(self._pairing, frames))
        mobile = np.array([taken(xyz, x.order) for xyz, x in zip(frames, pairings)])
        mask = np.isfinite(mobile[..., 0])
        rmsd, best = qn.rmsd(mobile, target, mask=mask), self._reference.tm_score(mobile)
        matrices = best.fit.matrix
        shares = scores.gdt(mobile, target, _CUTOFFS, length=len(target), mask=mask).score
        # A fit that is good for one cutoff holds those points within the next too.
        shares = np.maximum.accumulate(shares.astype(float), -1)
        for row, (_, residues, chains, notes) in enumerate(pairings):
            gdt_ts, gdt_ha = shares[row, 1:].mean(), shares[row, :-1].mean()
            ligand_rmsd, of_ligand = self._ligand_rmsd(frames[row])
            numbers = rmsd[row], best.score[row], gdt_ts, gdt_ha
            yield Scores(
                residues, *numbers, chains, ligand_rmsd, matrices[row], (*notes, *of_ligand)
            )
