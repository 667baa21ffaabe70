"""Measures the RMSD of a predicted ligand, after a fit of the model on the reference's pocket."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

import quatjax.numpy as qn
from quatjax import Alignment, symmetry
from quatjax._molecules.structure.binding_sites import BoundLigand, Site
from quatjax._molecules.structure.matching import ligand_copies
from quatjax._molecules.structure.matching.correspondence import Correspondence, Structure
from quatjax._molecules.structure.matching.ligand_copies import Ligand, ligand_at
from quatjax._molecules.structure.matching.pockets import Pocket
from quatjax._molecules.structure.matching.polymers import Polymers, Positions
from quatjax._molecules.structure.notices import counted

# A model with less than this share of a pocket is said to lack it.
_MOST_OF_IT = 0.5
# This gives the molecules of the file beside a model. It is called only if they are needed.
Beside = Callable[[], list[Ligand]]


class _Pose(NamedTuple):
    """Holds a molecule of the model that may stand for a copy in the reference."""

    molecule: Ligand
    xyz: np.ndarray  # (pairings, atoms, 3), in the order of the reference's atoms
    note: str


class _Result(NamedTuple):
    rmsd: float
    copy: int  # of the reference
    pose: _Pose


def _least(site: Site, fits: Alignment, poses: np.ndarray) -> float:
    """Searches all fits and poses. No RMSD is below the distance of the centroids."""
    target = site.ligand.xyz
    bounds = np.linalg.norm(fits.apply(poses.mean(1)) - target.mean(0), axis=-1)

    def least_of(is_tried: np.ndarray) -> float:
        fit, pose = np.nonzero(is_tried)
        moved = fits[fit].apply(poses[pose])
        return float(symmetry.rmsd(moved, target, site.equivalents, fit=False).min())

    nearest = least_of(bounds == bounds.min())
    return least_of(bounds <= max(nearest, bounds.min()))


def _pose(wanted: Ligand, molecule: Ligand) -> _Pose | None:
    missing = len(molecule.atoms) - len(wanted.atoms)
    if paired := ligand_copies.by_bonds(wanted, molecule):
        note = f"the reference's {wanted.name} lacks {counted(missing, 'heavy atom')} of the ligand"
        if not ligand_copies.is_named_part_of(wanted, molecule.topology, molecule.atoms):
            note += f", which is taken to be {molecule.name}"
        return _Pose(molecule, np.array(paired), note if missing else "")
    if paired := ligand_copies.by_names(wanted, molecule):
        note = (
            f"the distances in {molecule.name} show other bonds than in the reference, so its "
            "atoms are paired by their names"
        )
        return _Pose(molecule, np.array(paired), note)
    return None


def _poses(wanted: Ligand, molecules: list[Ligand], is_sure: bool) -> list[_Pose]:
    """Finds those that are the ligand for sure, or else the larger ones under any name."""

    def suits(x: Ligand) -> bool:
        if not is_sure:
            return ligand_copies.may_be_part_of(wanted, x.topology, x.atoms)
        is_whole = len(x.atoms) == len(wanted.atoms)
        return is_whole or ligand_copies.is_named_part_of(wanted, x.topology, x.atoms)

    return [pose for x in molecules if suits(x) and (pose := _pose(wanted, x))]


def _pocket_fits(
    ours: np.ndarray, theirs: np.ndarray, in_pocket: np.ndarray, pairings: list[np.ndarray]
) -> Alignment:
    mobile = np.full((len(pairings), in_pocket.sum(), 3), np.nan, np.float32)
    column = in_pocket.cumsum() - 1
    for row, places in zip(mobile, pairings):
        row[column[places[1]]] = ours[places[0]]
    return qn.align(mobile, theirs[in_pocket], mask=np.isfinite(mobile[..., 0]))


class _OneLigand:
    def __init__(
        self, bound: BoundLigand, polymers: Polymers, positions: Positions, method: str | None
    ) -> None:
        self.bound, self._polymers, self._method = bound, polymers, method
        wanted = [site.ligand for site in bound.sites]
        self.candidates = ligand_copies.candidates(polymers, positions, wanted)
        # This holds for the breaks in the backbone of the last frame.
        self._known: tuple[bytes, Correspondence] | None = None

    def _correspondence(self, trace: np.ndarray) -> Correspondence:
        breaks = self._polymers.breaks(trace).tobytes()
        if self._known is None or self._known[0] != breaks:
            model = Structure(self._polymers, lambda _: trace[self._polymers.trace >= 0])
            self._known = breaks, Correspondence(model, self.bound.structure, self._method)
        return self._known[1]

    def _poses(self, positions: Positions, beside: Beside, notes: list[str]) -> list[list[_Pose]]:
        """Gives the poses for each site."""
        topology, found = self._polymers.topology, []
        own = [ligand_at(topology, atoms, positions(atoms)) for atoms in self.candidates]
        for wanted in (site.ligand for site in self.bound.sites):
            sources = ((x, is_sure) for is_sure in (True, False) for x in (lambda: own, beside))
            found.append(next(filter(None, (_poses(wanted, x(), sure) for x, sure in sources)), []))
        if any(len(x) > 1 and x[0].molecule.topology is not topology for x in found):
            notes.append("the ligand's file holds several poses, which are all taken as copies")
        if not any(found):
            first = self.bound.sites[0].ligand
            formula = sorted(ligand_copies.formula(first.topology, first.atoms).items())
            elements = "".join(f"{symbol}{count}" for symbol, count in formula)
            differing = "has the bonds" if own or beside() else f"has the heavy atoms, {elements},"
            notes.append(f"no molecule {differing} of {first.name}, so it has no ligand RMSD")
        return found

    def results(self, positions: Positions, beside: Beside, notes: list[str]) -> list[_Result]:
        """Measures each of the model's molecules against each site, and adds to the notes."""
        if not any(poses := self._poses(positions, beside, notes)):
            return []
        trace = self._polymers.trace_at(positions)
        found, results = self._correspondence(trace), []
        for site, of_site in zip(self.bound.sites, poses):
            if of_site and (pairings := Pocket(found, site.in_pocket, trace).pairings()):
                fits = _pocket_fits(trace, found.theirs.trace, site.in_pocket, pairings)
                share = max(places.shape[1] for places in pairings) / site.in_pocket.sum()
                results += [
                    (share, _Result(_least(site, fits, x.xyz), site.copy, x)) for x in of_site
                ]
        if not results:
            notes.append("the ligand's pocket has no partner, so there is no ligand RMSD")
            return []
        most = max(share for share, _ in results)
        if most < _MOST_OF_IT:
            notes.append(f"only {most:.0%} of the ligand's pocket has a partner to fit")
        # A fit on the rim of another copy's pocket says little.
        return [result for share, result in results if share >= _MOST_OF_IT * most]


class LigandScorer:
    """Serves the models that have one topology. `atoms` are those of them that it needs."""

    def __init__(
        self,
        ligands: Sequence[BoundLigand],
        each_copy: bool,
        polymers: Polymers,
        first_frame: Positions,
        method: str | None,
    ) -> None:
        self._ligands = [_OneLigand(x, polymers, first_frame, method) for x in ligands]
        self._each_copy = each_copy
        needed = (atoms for x in self._ligands for atoms in x.candidates)
        self.atoms = np.concatenate([np.empty(0, np.int64), *needed])

    def rmsds(self, positions: Positions, beside: Beside) -> tuple[list[list[float]], list[str]]:
        """Gives a value for each ligand of one frame, or for each of its copies, and the notes.

        The best pairs of copies are taken first, so that no molecule of the model serves twice.
        """
        notes: list[str] = []
        results = [x.results(positions, beside, notes) for x in self._ligands]
        values = [
            [math.nan] * (len(x.bound.names) if self._each_copy else 1) for x in self._ligands
        ]
        used: set[tuple[str, int]] = set()
        ranked = sorted(
            ((x, i) for i, some in enumerate(results) for x in some), key=lambda x: x[0].rmsd
        )
        for (rmsd, copy, pose), ligand in ranked:
            molecule, row = pose.molecule, copy if self._each_copy else 0
            origin = "" if molecule.topology.chemistry is None else molecule.name
            atoms = {(origin, atom) for atom in molecule.atoms.tolist()}
            if math.isnan(values[ligand][row]) and not (self._each_copy and atoms & used):
                values[ligand][row], used = rmsd, used | atoms
                notes += [pose.note] * bool(pose.note)
        for scorer, found, of_ligand in zip(self._ligands, results, values):
            if left := [name for name, x in zip(scorer.bound.names, of_ligand) if math.isnan(x)]:
                notes += [f"no molecule or pocket is left for {'; '.join(left)}"] * bool(found)
        return values, notes
