"""The RMSD of a predicted ligand, after a fit of the model on the reference's pocket."""

import itertools
import math
from typing import NamedTuple

import numpy as np

import quatjax.numpy as qn
from quatjax import Alignment, symmetry
from quatjax._for_molecules import graphs
from quatjax._molecules.structure.matching import ligand_copies
from quatjax._molecules.structure.matching.correspondence import Correspondence, Structure
from quatjax._molecules.structure.matching.ligand_copies import Ligand, heavy_atoms, ligand_at
from quatjax._molecules.structure.matching.pockets import Pocket
from quatjax._molecules.structure.matching.polymers import Polymers, Positions
from quatjax._molecules.structure.measures import leaves_a_turn_open
from quatjax._molecules.structure.notices import Refusal, counted, listed
from quatjax._molecules.structure.periodic.contacts import are_near

# A model with less than this share of a pocket is said to lack it.
_MOST_OF_IT = 0.5


class _Site(NamedTuple):
    """A copy of the ligand in the reference."""

    ligand: Ligand
    xyz: np.ndarray
    equivalents: symmetry.Symmetry
    in_pocket: np.ndarray  # for each residue of the polymers


def _require_one_kind(ligands: list[Ligand], what: str) -> None:
    whole = max(ligands, key=lambda ligand: len(ligand.atoms))
    formula = ligand_copies.formula(whole.topology, whole.atoms)
    for ligand in ligands:
        is_alike = ligand_copies.formula(ligand.topology, ligand.atoms) == formula
        if not (is_alike or ligand_copies.may_be_part_of(ligand, whole.topology, whole.atoms)):
            raise Refusal(
                f"{what} takes in different molecules, {whole.name} and {ligand.name}; "
                "select the copies of one ligand"
            )


class BoundLigand:
    """The reference's side. `positions` gives its atoms where they lie beside the chains."""

    def __init__(
        self, polymers: Polymers, positions: Positions, chosen: np.ndarray, reach: float, what: str
    ) -> None:
        topology = polymers.topology
        atoms = heavy_atoms(topology, chosen)
        if not len(atoms):
            raise Refusal(f"{what} selects only hydrogens or water")
        if len(unknown := atoms[topology.element[atoms] == ""]):
            names = listed(topology.name[unknown].tolist())
            raise Refusal(f"{what}: the element of {names} is unknown, and so are the bonds")
        molecules = ligand_copies.molecules_among(topology, atoms, positions(atoms))
        ligands = [ligand_at(topology, x, positions(x)) for x in molecules]
        _require_one_kind(ligands, what)

        around = np.flatnonzero(np.isin(topology.residue, polymers.residues))
        around = heavy_atoms(topology, np.setdiff1d(around, chosen))
        xyz, self.sites = positions(around), []
        for ligand in ligands:
            pose = positions(ligand.atoms)
            is_ligand = np.arange(len(xyz) + len(pose)) >= len(xyz)
            is_near = are_near(np.concatenate([xyz, pose]), is_ligand, reach, np.zeros((3, 3)))
            in_pocket = polymers.holding(around[is_near[~is_ligand]]) & (polymers.trace >= 0)
            if in_pocket.any() and not leaves_a_turn_open(positions(polymers.trace[in_pocket])):
                equivalents = symmetry.Symmetry(graphs.symmetries(ligand.graph))
                self.sites.append(_Site(ligand, pose, equivalents, in_pocket))
        if not self.sites:
            raise Refusal(
                f"{what} has too few residues within {reach:g} Å for a fit; give a larger pocket"
            )
        in_any = np.any([site.in_pocket for site in self.sites], 0)
        self.structure = Structure(polymers, positions, polymers.trace[in_any])

    def scorer(self, model: Polymers, first_frame: Positions, method: str | None) -> "LigandScorer":
        return LigandScorer(self, model, first_frame, method)


def _least(site: _Site, fits: Alignment, poses: np.ndarray) -> float:
    """Over all fits and all `(poses, atoms, 3)`. No RMSD is below the distance of the centroids."""
    bounds = np.linalg.norm(fits.apply(poses.mean(1)) - site.xyz.mean(0), axis=-1)

    def least_of(is_tried: np.ndarray) -> float:
        fit, pose = np.nonzero(is_tried)
        moved = fits[fit].apply(poses[pose])
        return float(symmetry.rmsd(moved, site.xyz, site.equivalents, fit=False).min())

    nearest = least_of(bounds == bounds.min())
    return least_of(bounds <= max(nearest, bounds.min()))


class LigandScorer:
    """For the models that have one topology. `atoms` are those of them that it needs."""

    def __init__(
        self, bound: BoundLigand, polymers: Polymers, positions: Positions, method: str | None
    ) -> None:
        self._bound, self._polymers, self._method = bound, polymers, method
        wanted = [site.ligand for site in bound.sites]
        self._candidates = ligand_copies.candidates(polymers, positions, wanted)
        self.atoms = np.concatenate([np.empty(0, np.int64), *self._candidates])
        # For the breaks in the backbone of the last frame.
        self._known: tuple[bytes, Correspondence] | None = None

    def _correspondence(self, trace: np.ndarray) -> Correspondence:
        breaks = self._polymers.breaks(trace).tobytes()
        if self._known is None or self._known[0] != breaks:
            model = Structure(self._polymers, lambda _: trace[self._polymers.trace >= 0])
            self._known = breaks, Correspondence(model, self._bound.structure, self._method)
        return self._known[1]

    def _poses(self, positions: Positions) -> tuple[list[list[np.ndarray]], list[str]]:
        """For each site, the atoms of every copy that go with its own; and what was guessed."""
        topology, sites = self._polymers.topology, self._bound.sites
        copies = [ligand_at(topology, atoms, positions(atoms)) for atoms in self._candidates]
        poses: list[list[np.ndarray]] = [[] for _ in sites]
        notes = []
        for (site, found), copy in itertools.product(zip(sites, poses), copies):
            is_part = ligand_copies.may_be_part_of(site.ligand, topology, copy.atoms)
            if not is_part and len(copy.atoms) != len(site.ligand.atoms):
                continue
            if paired := ligand_copies.by_bonds(site.ligand, copy):
                missing = counted(len(copy.atoms) - len(site.ligand.atoms), "heavy atom")
                notes += [
                    f"the reference's {site.ligand.name} lacks {missing} of the ligand"
                ] * is_part
            elif paired := ligand_copies.by_names(site.ligand, copy):
                notes.append(
                    f"the distances in {copy.name} show other bonds than in the reference, so its "
                    "atoms are paired by their names"
                )
            found += paired
        return poses, notes

    def rmsd(self, positions: Positions) -> tuple[float, list[str]]:
        """Of one frame, or NaN, and what the user should know about it."""
        sites, (poses, notes) = self._bound.sites, self._poses(positions)
        if not any(poses):
            elements = "".join(f"{x}{n}" for x, n in sorted(_formula(sites[0]).items()))
            differing = "has the bonds" if self._candidates else f"has the heavy atoms, {elements},"
            return math.nan, [
                f"no molecule {differing} of {sites[0].ligand.name}, so it has no ligand RMSD"
            ]
        trace = self._polymers.trace_at(positions)
        found, results = self._correspondence(trace), []
        for site, atoms in zip(sites, poses):
            if atoms and (pairings := Pocket(found, site.in_pocket, trace).pairings()):
                fits = _pocket_fits(trace, found.theirs.trace, site.in_pocket, pairings)
                share = max(places.shape[1] for places in pairings) / site.in_pocket.sum()
                results.append((share, _least(site, fits, np.array(list(map(positions, atoms))))))
        if not results:
            return math.nan, ["the ligand's pocket has no partner, so there is no ligand RMSD"]
        most = max(share for share, _ in results)
        if most < _MOST_OF_IT:
            notes.append(f"only {most:.0%} of the ligand's pocket has a partner to fit")
        # A fit on the rim of another copy's pocket says little.
        return min(value for share, value in results if share >= _MOST_OF_IT * most), notes


def _formula(site: _Site) -> dict[str, int]:
    return ligand_copies.formula(site.ligand.topology, site.ligand.atoms)


def _pocket_fits(
    ours: np.ndarray, theirs: np.ndarray, in_pocket: np.ndarray, pairings: list[np.ndarray]
) -> Alignment:
    mobile = np.full((len(pairings), in_pocket.sum(), 3), np.nan, np.float32)
    column = in_pocket.cumsum() - 1
    for row, places in zip(mobile, pairings):
        row[column[places[1]]] = ours[places[0]]
    return qn.align(mobile, theirs[in_pocket], mask=np.isfinite(mobile[..., 0]))
