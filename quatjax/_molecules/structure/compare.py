"""Scores models against the true structure."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import quatjax.numpy as qn
from quatjax import scores
from quatjax._for_molecules import distance_scale
from quatjax._molecules.structure.matching import messages
from quatjax._molecules.structure.matching.copies import (
    LEAST_SHARE,
    CopySearch,
    fits_about_as_well,
    taken,
)
from quatjax._molecules.structure.matching.correspondence import Correspondence, Pairs, Structure
from quatjax._molecules.structure.matching.polymers import Polymers, Positions
from quatjax._molecules.structure.notices import Refusal, counted, notify
from quatjax._system.concurrency import cached_property

if TYPE_CHECKING:
    from quatjax._molecules.structure.ligand_rmsd import Beside, LigandScorer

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
    measures: Sequence[float]
    ligands: Sequence[Sequence[float]]  # for each ligand, one value or one for each of its copies
    matrix: np.ndarray  # of the TM-score's fit
    notes: tuple[str, ...]


def _d0(kinds: np.ndarray) -> float:
    """A complex takes the d0 of the kind that most of its residues are."""
    length = len(kinds)
    if 2 * (kinds == "nucleic").sum() <= length:
        return float(distance_scale(np.array(length, float)))
    steps = (d0 for limit, d0 in _SHORT_NUCLEIC_D0.items() if length < limit)
    return next(steps, 0.6 * math.sqrt(length - 0.5) - 2.5)


def scored_atoms(polymers: Polymers, chosen: np.ndarray | None, option: str) -> np.ndarray:
    """Gives those that lie in chains. The default is C-alpha atoms, and C3' in nucleic acids."""
    if chosen is None:
        return polymers.trace[polymers.trace >= 0]
    topology = polymers.topology
    in_chains = np.isin(topology.residue[chosen], polymers.residues)
    if not in_chains.all():
        cause = (
            "only the atoms of proteins and nucleic acids can be paired by sequence, and "
            f"{option} takes in {topology.describe_atom(chosen[~in_chains][0])}"
        )
        if not in_chains.any():
            raise Refusal(cause)
        notify(f"{cause}; that leaves out {counted((~in_chains).sum(), 'atom')}")
    return chosen[in_chains]


class Part(NamedTuple):
    """Holds some atoms of the reference, and where they are."""

    option: str
    atoms: np.ndarray
    xyz: np.ndarray


class ReferenceStructure(Structure):
    """`atoms` lists those to score, and then those of each measure."""

    def __init__(
        self, polymers: Polymers, positions: Positions, scored: Part, measures: Sequence[Part]
    ) -> None:
        self.atoms = np.concatenate([x.atoms for x in (scored, *measures)])
        super().__init__(polymers, positions, self.atoms)
        self.scored, self.target, self.measures = scored, scored.xyz, measures
        self.is_scored = polymers.holding(scored.atoms)
        self.d0 = _d0(polymers.kind[self.is_scored])
        self._cuts = np.cumsum([len(x.atoms) for x in (scored, *measures)])[:-1]

    def split(self, values: np.ndarray, axis: int) -> list[np.ndarray]:
        """Splits what follows `atoms` into the scored part and each measure's."""
        return np.split(values, self._cuts, axis)

    def rmsds(self, mobile: np.ndarray) -> np.ndarray:
        """Gives the RMSD of the least-squares fit, and then that of each measure after it."""
        scored, *measured = self.split(mobile, -2)
        fit = qn.align(scored, self.target, mask=np.isfinite(scored[..., 0]))
        found = (
            qn.rmsd(fit.apply(xyz), part.xyz, mask=np.isfinite(xyz[..., 0]), fit=False)
            for xyz, part in zip(measured, self.measures)
        )
        return np.stack([fit.rmsd, *found], -1)

    def tm_score(self, mobile: np.ndarray) -> scores.Scored:
        mobile = mobile[..., : len(self.target), :]
        options = {"length": len(self.target), "d0": self.d0, "mask": np.isfinite(mobile[..., 0])}
        return scores.tm_score(mobile, self.target, **options)

    def quick_score(self, trace: np.ndarray, places: np.ndarray) -> float:
        """Estimates the TM-score after a few refits from the fit of all."""
        places = places[:, self.is_scored[places[1]]]
        mobile, target = trace[places[0]], self.trace[places[1]]
        mask, closeness = np.isfinite(mobile + target).all(1), np.ones(len(mobile), np.float32)
        for _ in range(4 * bool(mask.any())):
            moved = qn.superpose(mobile, target, weights=closeness**2, mask=mask)
            closeness = np.nan_to_num(1 / (1 + ((moved - target) ** 2).sum(-1) / self.d0**2))
        return float(closeness.sum())


class _Pairing(NamedTuple):
    order: (
        np.ndarray
    )  # for each atom of the reference, its partner among the model's atoms that are read
    residues: int
    chains: str
    notes: tuple[str, ...]


class _Matched:
    """Holds a correspondence, and what follows from each choice among its copies."""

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
        is_paired, *of_measures = reference.split(is_paired, 0)
        for part, has_partner in zip(reference.measures, of_measures):
            if not has_partner.all():
                lacking = np.unique(reference.topology.residue[part.atoms[~has_partner]])
                yield (
                    f"{part.option} uses {has_partner.sum()} of its {len(part.atoms)} atoms, since "
                    f"some of residues {messages.ranges(reference.topology, lacking)} have no "
                    "partner"
                )
        if not is_paired.all():
            residue = reference.topology.residue[reference.scored.atoms]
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
        if not len(scored := reference.scored.atoms[reference.split(order, 0)[0] >= 0]):
            raise Refusal("it has none of the atoms to score")
        names = zip(found.ours.polymers.name[places[0]], reference.polymers.name[places[1]])
        return _Pairing(
            order,
            len(set(reference.topology.residue[scored].tolist())),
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
        """Holds the pairing if no position has a say in it."""
        pairs = self.found.by_label
        if self._copies.is_needed or any(map(self.found.freedoms, pairs)):
            return None
        return self._pairing(pairs, self.found.places(pairs))

    def _scorable(self, maps: list[Pairs], trace: np.ndarray) -> list[_Pairing]:
        """A map may pair only the measured chains, where the model lacks a copy."""
        is_scored = self._reference.is_scored
        usable = [x for x in dict.fromkeys(maps) if any(is_scored[b.places].any() for _, b in x)]
        return [self._in_frame(pairs, trace) for pairs in usable or maps[:1]]

    def _by_measures(self, pairings: list[_Pairing], xyz: np.ndarray) -> _Pairing:
        """The measures choose among the maps that fit about as well as the first one does."""
        reference, orders = self._reference, np.array([x.order for x in pairings])
        fit, *measures = reference.rmsds(taken(xyz, orders)).T
        counts = [(x >= 0).sum(1) for x in reference.split(orders, 1)]
        is_allowed = fits_about_as_well(fit, fit[0]) & (counts[0] >= LEAST_SHARE * counts[0][0])
        is_allowed &= sum(counts[1:]) >= LEAST_SHARE * np.sum(counts[1:], 0)[is_allowed].max(
            initial=0
        )
        squares = np.where(is_allowed, np.nansum(np.square(measures), 0), np.inf)
        return pairings[int(np.argmax(squares <= squares.min() + 1e-6))]

    def best_pairing(self, xyz: np.ndarray, trace: np.ndarray) -> _Pairing:
        found, reference, copies = self.found, self._reference, self._copies
        maps: list[Pairs] = []
        if copies.is_needed and (copies.has_spares or reference.measures):
            maps = copies.candidates(reference.is_scored, trace, reference.trace)
        elif copies.is_needed:
            maps = copies.by_position(trace, reference.trace)
        ranked = sorted(maps, key=lambda x: -reference.quick_score(trace, found.places(x, trace)))
        pairings = self._scorable([found.by_label, *ranked[:_FINALISTS]], trace)
        tm_scores = reference.tm_score(taken(xyz, np.array([x.order for x in pairings]))).score
        # A symmetric assembly has several equally good mappings, of which the labels' comes first.
        best = pairings[int(np.argmax(tm_scores >= np.nanmax(tm_scores) - 1e-5))]
        if reference.measures and maps:
            return self._by_measures([best, *self._scorable(maps, trace)], xyz)
        return best


class Scorer:
    """Serves the models that have one topology. `atoms` are those that have to be read."""

    def __init__(
        self,
        reference: ReferenceStructure,
        polymers: Polymers,
        ligands: "LigandScorer | None",
        method: str | None,
    ) -> None:
        self._reference, self._polymers, self._method = reference, polymers, method
        self._ligands, topology = ligands, polymers.topology
        in_chains = np.flatnonzero(np.isin(topology.residue, self._polymers.residues))
        if not len(in_chains):
            raise Refusal("it has no chain of a protein or a nucleic acid")
        is_trace = np.isin(reference.atoms, reference.polymers.trace).all()
        trace = self._polymers.trace
        self.fitted = trace[trace >= 0] if is_trace and (trace >= 0).any() else in_chains
        self.atoms = np.union1d(self.fitted, ligands.atoms) if ligands else self.fitted
        self._trace = np.where(trace < 0, -1, np.searchsorted(self.atoms, trace))
        # These are the last correspondence, and the breaks in the backbone that it was made for.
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

    def _of_ligands(self, xyz: np.ndarray, beside: "Beside") -> tuple[list[list[float]], list[str]]:
        if self._ligands is None:
            return [], []
        return self._ligands.rmsds(lambda atoms: xyz[np.searchsorted(self.atoms, atoms)], beside)

    def scores(self, frames: np.ndarray, besides: Iterator["Beside"]) -> Iterator[Scores]:
        """It takes one of `besides` for each frame."""
        reference, pairings = self._reference, list(map(self._pairing, frames))
        mobile = np.array([taken(xyz, x.order) for xyz, x in zip(frames, pairings)])
        rmsds, best, target = reference.rmsds(mobile), reference.tm_score(mobile), reference.target
        mobile, matrices = mobile[:, : len(target)], best.fit.matrix
        mask = np.isfinite(mobile[..., 0])
        shares = scores.gdt(mobile, target, _CUTOFFS, length=len(target), mask=mask).score
        # A fit that is good for one cutoff holds those points within the next too.
        shares = np.maximum.accumulate(shares.astype(float), -1)
        for row, (_, residues, chains, notes) in enumerate(pairings):
            gdt_ts, gdt_ha = shares[row, 1:].mean(), shares[row, :-1].mean()
            ligands, of_ligands = self._of_ligands(frames[row], next(besides))
            rmsd, *measures = rmsds[row].tolist()
            numbers, parts = (rmsd, best.score[row], gdt_ts, gdt_ha), (measures, ligands)
            yield Scores(residues, *numbers, chains, *parts, matrices[row], (*notes, *of_ligands))
